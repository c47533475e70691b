"""Equipment on real days, on a plan and steered. Forecasts are perfect, and the values are worked by hand."""

import numpy as np
import pandas as pd
import pytest

from tests.agents.site.building import hourly, site
from tests.agents.site.random_sites import random_equipment
from tests.agents.site.test_equipment import BATTERY, CAR, NIGHT, ROOM, SPREAD, TANK, WEEKEND, dryer
from tests.agents.site.test_wishes import HOUSE, LOSSY
from tests.gridpact.replays.test_replay import replay
from tests.gridpact.replays.test_steering import LIVE

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("market", [None, LIVE], ids=["planned", "steered"])]


def lived(tables, market, days=1, neighbour=None):
    """From a Friday on. Also returns the home's slots."""
    idle = site(grid=tables["grid"])
    sites = {"home": tables, "other": neighbour or idle, "third": idle}
    done = replay(sites, "2026-06-05", f"2026-06-{4 + days:02}", market)
    assert done.bad_days.empty
    return done.costs, done.slots[done.slots["member"] == "home"]


def test_no_more_passes_an_inverter_than_its_rating_and_the_battery_takes_the_rest(market):
    # Of 9 kW at noon, 3 are sold and 5 stored, which cover 3 kW of the load in each of two hours at most.
    tables = site(
        sun=hourly(0, h12=9), load=hourly(0, h18=9, h19=2), batteries=BATTERY, inverters={"max_kw": 3}
    )
    costs, slots = lived(tables, market)
    assert slots["meter_kw"].iloc[[12, 18]].tolist() == pytest.approx([-3, 6], abs=0.01)
    assert costs[["factory", "hindsight"]].tolist() == pytest.approx([6 * 0.3 - 3 * 0.1] * 2, abs=0.01)


def test_a_battery_is_emptied_for_what_the_inverter_will_clip(market):
    # Of each noon's 9 kW, 3 are sold and 5 stored. The first day's 5 must be sold before the second noon.
    battery = BATTERY | {"capacity_kwh": 5}
    _, slots = lived(site(sun=hourly(0, h12=9), batteries=battery, inverters={"max_kw": 3}), market, 2)
    assert slots["curtailed_kw"].sum() == pytest.approx(2 * 1, abs=0.1)


def test_a_house_is_heated_ahead_of_an_outage(market):
    # It needs 4/3 kW, and would lose 1.5 °C in these three hours. Afterwards it has nothing to make up.
    tables = site(grid={"inflow_limit_kw": hourly(20, h17_20=0)}, heat_pumps=HOUSE | {"initial_c": 20})
    meter_kw = lived(tables, market)[1]["meter_kw"]
    assert meter_kw.iloc[17:].tolist() == pytest.approx([0] * 3 + [4 / 3] * 4, abs=0.01)


def test_a_site_with_no_fixed_load_uses_its_night_rate_from_the_first_day(market):
    grid = {"buy_price": hourly(0.3, h0_6=0.1), "sell_price": 0}
    costs, _ = lived(site(grid=grid, flexible_loads=dryer()), market, 2)
    assert costs[["alone", "community"]].tolist() == pytest.approx([2 * 4 * 0.1] * 2, abs=0.01)


@pytest.mark.parametrize(("ban", "cost"), [("charges_from_grid", 0.35), ("discharges_to_grid", 0.1)])
def test_a_battery_keeps_its_ban(market, ban, cost):
    # The sun's 2 kWh serve the load. The third costs 0.35 then, or 0.10 if it may be stored at night.
    tables = site(grid=SPREAD, sun=hourly(0, h12=2), load=hourly(0, h18=3), batteries=BATTERY | {ban: False})
    costs, slots = lived(tables, market)
    if ban == "charges_from_grid":
        assert (slots["battery_kw"] <= np.array(hourly(0, h12=2)) + 1e-6).all()
    else:
        assert (-slots["battery_kw"] <= np.array(hourly(0, h18=3)) + 1e-6).all()
    assert costs["hindsight"] == pytest.approx(cost, abs=0.01)
    assert slots["meter_kw"].iloc[18] < 1.01


def test_a_battery_above_its_top_waits_to_be_used_and_is_then_charged_no_higher(market):
    battery = BATTERY | {"initial_kwh": 9.4, "max_kwh": 8}
    _, slots = lived(site(load=0.5, sun=hourly(0, h0=3, h10_16=4), batteries=battery), market)
    assert slots["battery_kw"].iloc[0] < 1e-6
    assert not ((slots["battery_kw"] > 1e-6) & (slots["battery_kwh"] > 8 + 1e-6)).any()


def test_no_energy_is_burnt_for_a_final_level(market):
    costs, slots = lived(site(load=0.2, grid={"export_limit_kw": 0}, batteries=LOSSY), market)
    assert slots["battery_kwh"].iloc[-1] == pytest.approx(10 - 4.8 / 0.95, abs=0.01)
    assert costs.tolist() == pytest.approx([0] * 5, abs=0.01)


def test_a_cold_house_takes_what_the_fuse_leaves_and_no_more(market):
    _, slots = lived(site(load=0.5, grid={"import_limit_kw": 3}, heat_pumps=HOUSE), market)
    assert slots["meter_kw"].iloc[:2].tolist() == pytest.approx([3, 3], abs=1e-3)
    assert slots["meter_kw"].max() < 3 + 1e-6


def test_a_tank_is_heated_on_a_neighbours_sun(market):
    _, slots = lived(site(heat_pumps=TANK), market, 3, site(sun=hourly(0, h11_15=3)))
    assert slots["shared_kw"].iloc[-24:].sum() > 3 / 3  # the draw, at least


def test_cooling_holds_the_band_for_the_heat_that_leaks_in(market):
    costs, _ = lived(site(heat_pumps=ROOM | {"cop": 3}), market)
    assert costs.tolist() == pytest.approx([24 * 0.3] * 5, rel=0.05)


def test_a_charger_never_runs_below_its_least_power(market):
    car = CAR | {"min_charge_kw": 4.14, "stays": [NIGHT]}
    _, slots = lived(site(vehicles=car), market, 2, site(sun=0.9))
    drawn_kw = slots["meter_kw"][slots["meter_kw"] > 1e-3]
    assert drawn_kw.min() >= 4.14 - 1e-6 and drawn_kw.sum() >= 2 * 6 - 1e-3


def test_an_appliance_runs_once_a_day_and_in_one_go(market):
    tables = site(grid={"buy_price": hourly(0.3, h3=0.1, h14=0.1)}, flexible_loads=dryer())
    costs, slots = lived(tables, market, 2)
    for day in slots["meter_kw"].to_numpy().reshape(2, 24):
        assert np.trim_zeros(day.round(6)).tolist() == [2, 2]
    assert costs.tolist() == pytest.approx([2.4, 2.4, 1.6, 1.6, 1.6], abs=1e-3)


def test_a_car_is_charged_once_in_a_weekend(market):
    tables = site(grid={"buy_price": hourly(0.3, h12_16=0.15)}, vehicles=CAR | {"stays": [WEEKEND]})
    costs, slots = lived(tables, market, 4)
    assert 30 - 1e-3 <= slots["meter_kw"].sum() <= 40 + 1e-3
    assert costs[["factory", "hindsight"]].tolist() == pytest.approx([30 * 0.3, 30 * 0.15], abs=0.01)
    assert slots["meter_kw"][slots["start"].dt.hour.isin(range(12, 16))].sum() > 0.9 * 30


def test_a_weekend_is_planned_on_forecasts_that_reach_to_its_end(market):
    # The roof gives 16 kWh on each day, so the car need buy nothing.
    hours = pd.date_range("2026-05-01", "2026-06-12", freq="h", tz="Europe/Berlin")
    sun = pd.Series(np.array(hourly(0, h10_14=4))[hours.hour], hours)
    _, slots = lived(site(sun=sun, vehicles=CAR | {"stays": [WEEKEND]}), market, 4)
    assert slots["meter_kw"].clip(lower=0).sum() < 0.1 * 30


@pytest.mark.parametrize("seed", range(2))
def test_random_homes_have_no_bad_day_and_keep_to_their_fuses(market, seed):
    rng = np.random.default_rng(seed)
    sites = {name: random_equipment(rng) for name in "abc"}
    for tables in sites.values():
        tables["grid"]["inflow_limit_kw"] = tables["grid"]["import_limit_kw"]
    done = replay(sites, "2026-06-05", "2026-06-07", market)
    assert done.bad_days.empty
    for name, meter_kw in done.slots.groupby("member")["meter_kw"]:
        # Nothing stops an appliance that has started, and it draws up to 2 kW.
        unstoppable_kw = 2 * ("flexible_loads" in sites[name])
        assert meter_kw.max() <= sites[name]["grid"]["inflow_limit_kw"] + unstoppable_kw + 1e-6
