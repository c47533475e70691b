"""Whole days in ticks of 30 s, on physics that the product does not share."""

import numpy as np
import pytest

from tests.agents.steer.street import (
    BATTERY,
    BOILER,
    CAR,
    PUMP,
    TICK,
    TICKS,
    Lags,
    bill,
    changes,
    live_through,
    most,
    starts,
    travel_kw,
)

pytestmark = pytest.mark.slow
EVERYTHING = {"all": (6, [BATTERY, CAR, PUMP, BOILER])}
DEPARTURE = round(6.75 * 3600 / TICK)
LAGS = [Lags(1, 1, 1), Lags(2, 2, 2), Lags(2, 0, 2), Lags(0, 2, 2)]


@pytest.fixture(scope="module")
def without_lag():
    return live_through(Lags())


@pytest.mark.parametrize("lags", LAGS, ids=str)
def test_lag_costs_little_and_no_device_chatters(without_lag, lags):
    street = live_through(lags)
    assert bill(street) < 1.03 * bill(without_lag)
    assert travel_kw(street) < 1.5 * travel_kw(without_lag)
    assert most(street, BATTERY, changes) < TICKS / 10
    assert max(most(street, key, starts) for key in (CAR, PUMP, BOILER)) <= 12


@pytest.mark.parametrize("lags", LAGS[2:], ids=str)
def test_on_a_smooth_day_the_loop_makes_no_waves_of_its_own(lags):
    # Three batteries of 5 kW that each fill and empty twice move by 120 kW at the very most.
    assert travel_kw(live_through(lags, rough=False)) < 120


def test_a_loop_that_followed_every_reading_would_swing(monkeypatch):
    monkeypatch.setattr("agents.steer.steadiness._ECHO_TICKS", 1)
    monkeypatch.setattr("agents.steer.steadiness._FOLLOWING", 1.0)
    assert travel_kw(live_through(LAGS[2], rough=False, days=1)) > 500


PRICES = {
    "dear": lambda tick: 15.0,
    "paid to take": lambda tick: -15.0,
    "wild": lambda tick: np.random.default_rng(tick).uniform(-1, 2),
    "cheap by day alone": lambda tick: 0.0 if 900 < tick < 2000 else 5.0,
}


@pytest.mark.parametrize("price", PRICES.values(), ids=PRICES)
@pytest.mark.parametrize(
    ("grid", "lags"),
    [({"connection_limit_kw": 8}, LAGS[2]), ({"peak_price_per_kw": 5, "peak_so_far_kw": 8}, LAGS[3])],
    ids=["connection", "peak"],
)
def test_duties_hold_whatever_the_price(price, grid, lags):
    home = live_through(lags, price=price, grid=grid, homes=EVERYTHING)["all"]
    assert home.series(CAR, "level")[DEPARTURE] > 45 - 0.1
    indoor_c = home.series(PUMP, "level")
    assert 20 - 0.2 < min(indoor_c) <= max(indoor_c) < 22 + 0.2
    assert home.series(BOILER, "level")[-1] == pytest.approx(6, abs=0.1)
    # A kettle can only be answered after it has shown, so the limit is on means of a quarter of an hour.
    assert np.reshape(home.log["meter"], (-1, 30)).mean(axis=1).max() < 8 * 1.03
    assert max(starts(home.series(key, "command")) for key in (CAR, PUMP, BOILER)) <= 24 * 3


def test_the_market_beats_steering_alone_even_on_shared_meters(without_lag):
    assert bill(without_lag) < bill(live_through(Lags(), together=False))
