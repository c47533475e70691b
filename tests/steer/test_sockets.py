"""The live market over real sockets."""

import time
from operator import attrgetter

import pytest

from common.system.live_prices import load_live_prices
from tests.pilot.pilot import until
from tests.steer.market import HOUSE, MIDNIGHT, bid_of, in_the_clear
from tests.steer.sockets import Wired


@pytest.fixture
def wired(tmp_path):
    with Wired(tmp_path) as running:
        running.start(HOUSE, *running.names)
        running.until_priced(4)
        yield running


def is_right(outcomes, tick):
    heard = {name: outcome for name, outcome in outcomes.items() if outcome}
    due = in_the_clear([bid_of(name, tick) for name in heard])
    figures = attrgetter("price_per_kwh", "rest_kw_per_kwh")
    return all(figures(outcome) == pytest.approx(figures(due)) for outcome in heard.values())


def test_every_member_hears_the_price_and_the_house_keeps_it(wired):
    outcomes = wired.step()
    assert all(outcomes.values()) and is_right(outcomes, wired.now)
    for party in (HOUSE, "m0"):
        until(
            lambda party=party: (
                getattr(load_live_prices(wired.folder / party, "2026-06-02"), "last_tick", 0) == wired.now
            )
        )


def test_a_member_that_stops_costs_the_others_at_most_a_tick(wired):
    wired.stop("m0")
    wired.step()
    outcomes = wired.step()
    assert len(outcomes) == 3 and all(outcomes.values()) and is_right(outcomes, wired.now)


def test_a_member_without_a_bid_does_not_keep_the_others_waiting_and_comes_back(wired):
    wired.without_bid.add("m1")
    wired.step()
    assert [name for name, outcome in wired.step().items() if not outcome] == ["m1"]
    wired.without_bid.clear()
    wired.until_priced(4)


def test_without_a_house_ticks_go_on_by_the_clock_and_prices_return_with_it(wired):
    wired.stop(HOUSE)
    for _ in range(3):
        assert not any(wired.step().values())
    assert "house" in wired.links["m0"].trouble
    wired.start(HOUSE)
    wired.until_priced(4)


def test_prices_return_after_the_clock_is_set_back(wired):
    wired.now -= 7200
    wired.until_priced(4)


def test_it_keeps_up_with_a_clock_that_runs_a_hundred_times_too_fast(tmp_path):
    began = time.monotonic()
    with Wired(tmp_path, clock=lambda: MIDNIGHT + 100 * (time.monotonic() - began)) as wired:
        wired.start(HOUSE, *wired.names)
        until(lambda: wired.ticker and wired.ticker.status.priced_ticks >= 4)
    assert all(tick % 30 == 0 for tick in wired.outcomes)
    whole = [
        (outcomes, tick)
        for tick, outcomes in wired.outcomes.items()
        if sum(map(bool, outcomes.values())) == 4
    ]
    assert whole and all(is_right(*each) for each in whole)
