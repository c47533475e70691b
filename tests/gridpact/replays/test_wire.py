"""Limits on the wire and peak windows over several days. Sites buy at 0.30 and sell at 0.10."""

import json

import pytest

import gridpact
from tests.agents.site.building import hourly, site
from tests.gridpact.communities import community
from tests.gridpact.replays.test_replay import BATTERY, replay
from tests.gridpact.replays.test_steering import LIVE

WEEKDAY_EVENINGS = [{"hours": "16:00-20:00", "days": "Mon-Fri", "value": 10}, {"value": 0}]
FRIDAY, MONDAY = "2026-06-05", "2026-06-08"
either_market = pytest.mark.parametrize("market", [{}, LIVE], ids=["planned", "steered"])


@either_market
@pytest.mark.slow
def test_a_replay_keeps_to_a_feed_in_cap_and_an_outage(market):
    # For two hours the line is dead and the battery gives the 2 kW. At noon, 6 kW may leave.
    wire = {"inflow_limit_kw": hourly(20, h8_10=0), "outflow_limit_kw": hourly(6, h8_10=0)}
    home = site(load=2, sun=hourly(0, h11_15=15), batteries=BATTERY | {"initial_kwh": 5}, grid=wire)
    done = replay({"a": home, "b": site(load=10, sun=hourly(0, h8_10=20))}, FRIDAY, FRIDAY, market)
    meter_kw = done.slots[done.slots["member"] == "a"]["meter_kw"].to_numpy()
    assert meter_kw[8:10] == pytest.approx([0, 0], abs=1e-4)
    assert meter_kw[11:15].min() == pytest.approx(-6, abs=1e-4)


@pytest.mark.slow
def test_sites_that_steer_alone_ignore_the_communitys_transformer():
    # Each car takes its 12 kWh at 0.10. Within its 2 kW of the transformer, it would have to start at 0.30.
    stay = {"arrive": "00:00", "depart": "12:00", "arrival_kwh": 20, "departure_kwh": 32}
    car = {"capacity_kwh": 60, "charge_kw": 11, "stays": [stay]}
    home = site(vehicles=car, grid={"buy_price": hourly(0.3, h9_12=0.1), "sell_price": 0})
    done = replay({"a": home, "b": home}, FRIDAY, FRIDAY, LIVE | {"transformer": {"inflow_limit_kw": 4}})
    assert done.costs[["alone", "hindsight"]].tolist() == pytest.approx([2.4, 12 * 0.1 + 12 * 0.3], abs=0.05)


def test_a_windows_peak_is_billed_once_in_every_cost_and_outlasts_the_weekend():
    # The nights' 8 kW and the weekend are free. Friday's 3 kW cost 30, and cover Monday's.
    shop = site(load=hourly(1, h2=8, h17=3), grid={"peak_price_per_kw": WEEKDAY_EVENINGS})
    assert replay({"shop": shop}, FRIDAY, MONDAY).costs.tolist() == pytest.approx([4 * 9.9 + 30] * 5)


@pytest.mark.slow
def test_a_study_bills_each_window_once_a_month():
    prices = [WEEKDAY_EVENINGS[0], {"value": 4}]
    shop = site(load=hourly(1, h2=8, h17=3), grid={"peak_price_per_kw": prices})
    done = gridpact.run_study(community({"shop": shop}), "2026-05-29", "2026-06-02", workers=1)
    assert done.members.loc["shop", "cost_alone"] == pytest.approx(5 * 9.9 + 2 * (3 * 10 + 8 * 4))


@either_market
@pytest.mark.slow
def test_a_battery_is_kept_for_the_window_and_charges_freely_outside_it(market):
    # The window takes 6 kWh, of which the battery has 2. The rest is 1 kW in each of its four hours.
    battery = BATTERY | {"capacity_kwh": 2, "wear_per_kwh": 0.01}
    shop = site(load=hourly(1, h2=8, h17=3), batteries=battery, grid={"peak_price_per_kw": WEEKDAY_EVENINGS})
    meter_kw = replay({"shop": shop}, FRIDAY, FRIDAY, market).slots["meter_kw"]
    assert meter_kw[16:20].max() == pytest.approx(1, abs=0.05) and meter_kw[2] >= 8 - 1e-6


def test_a_study_counts_the_days_on_which_trades_passed_a_limit_in_one_warning(tmp_path):
    sun = [
        {"hours": "11:00-14:00", "days": "Sat", "value": 9},
        {"hours": "11:00-14:00", "value": 10},
        {"value": 0},
    ]
    sites = {"a": site(sun=sun, grid={"export_limit_kw": 6}), "b": site(load=10)}
    gridpact.run_study(community(sites), FRIDAY, "2026-06-06", workers=1, out=tmp_path)
    (warning,) = json.loads((tmp_path / "summary.json").read_text())["warnings"]
    assert warning["days"] == 2 and "rename it to outflow_limit_kw" in warning["text"]


@pytest.mark.slow
def test_a_study_that_looks_past_midnight_carries_the_sun_into_the_night():
    # From the second day on, 8 of the roof's 15 kWh serve the night, and trading gains 0.20 on the other 7.
    home = site(load=hourly(0, h0_8=1), sun=hourly(0, h10_15=3), batteries=BATTERY)
    sites = {"a": home | {"planning": {"look_ahead": True}}, "b": site(load=1)}
    done = gridpact.run_study(community(sites), FRIDAY, MONDAY, workers=1)
    assert done.members["saving"].sum() == pytest.approx(4 * 1.4, abs=0.01)


@either_market
@pytest.mark.slow
def test_a_load_that_went_on_through_an_outage_is_in_every_cost_of_a_replay(market):
    home = site(load=2, grid={"inflow_limit_kw": hourly(20, h8_10=0)})
    assert replay({"home": home}, FRIDAY, FRIDAY, market).costs.tolist() == pytest.approx([24 * 2 * 0.3] * 5)
