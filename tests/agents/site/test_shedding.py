"""Outages and envelopes that a site cannot bridge. Sites buy at 0.30 and sell at 0.10."""

import pytest

from tests.agents.site.building import clear_tables, hourly, in_a_row, refusal, saving, site, warnings_of

OUTAGE = {"inflow_limit_kw": hourly(20, h10_14=0), "outflow_limit_kw": hourly(20, h10_14=0)}
BATTERY = {"capacity_kwh": 5, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}


def near(expected):
    return pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("slot_minutes", [60, 15])
def test_a_home_without_a_store_pays_for_the_hours_that_it_has_power(solve, slot_minutes):
    assert solve(site(load=2, grid=OUTAGE), slot_minutes=slot_minutes)[0] == near(20 * 2 * 0.3)


def test_the_warning_names_what_is_left_out():
    assert warnings_of(site(load=2, grid=OUTAGE)) == (
        "home.toml: grid: inflow_limit_kw leaves no room for 8 kWh of fixed load in the slots "
        "10:00 to 13:00, so the plan and its costs do without that"
    )


def test_a_battery_is_filled_beforehand_and_serves_until_it_is_empty(solve):
    tables = site(load=2, grid=OUTAGE, batteries=BATTERY)
    cost, schedule = solve(tables)
    assert schedule["batteries"]["it"]["energy_kwh"][9:14] == near([5, 3, 1, 0, 0])
    assert cost == near((40 + 5) * 0.3)
    assert "3 kWh of fixed load in the slots 12:00 to 13:00" in warnings_of(tables)


def test_a_site_that_can_bridge_it_sheds_nothing():
    assert warnings_of(site(load=1, grid=OUTAGE, batteries=BATTERY)) == ""


def test_an_envelope_below_the_load_leaves_the_rest_of_it(solve):
    _, schedule = solve(site(load=5, grid={"inflow_limit_kw": hourly(20, h18=4.2)}))
    assert schedule["import_kw"][17:20] == near([5, 4.2, 5])


def test_a_flexible_loads_least_power_gives_way_and_its_energy_moves(solve):
    pump = {"preferred_kw": 1, "min_kw": 0.5, "max_kw": 3, "discomfort": 0.01}
    power_kw = solve(site(grid=OUTAGE, flexible_loads=pump))[1]["flexible_loads"]["it"]
    assert power_kw == near([1.2] * 10 + [0] * 4 + [1.2] * 10)


def test_a_net_meters_feed_in_is_cut_to_a_cap(solve):
    tables = site(load=hourly(0, h10_14=-5), grid={"outflow_limit_kw": hourly(20, h11_13=3)})
    assert solve(tables)[0] == near(-(5 + 3 + 3 + 5) * 0.1)
    assert "outflow_limit_kw leaves no room for 4 kWh of fixed output" in warnings_of(tables)


def test_an_engine_that_must_run_is_throttled_to_the_sites_own_load(solve):
    engine = {"min_kw": 5, "max_kw": 5, "fuel_per_kwh": 0.05}
    _, schedule = solve(site(load=2, grid=OUTAGE, generators=engine))
    assert schedule["generators"]["it"]["output_kw"] == near(hourly(5, h10_14=2))
    slow = engine | {"ramp_kw_per_hour": 1}
    assert "Check generators['it'].min_kw" in refusal(site(load=2, grid=OUTAGE, generators=slow))


def test_a_battery_stores_what_it_can_of_a_surplus_and_burns_none(solve):
    lossy = BATTERY | {"capacity_kwh": 4, "charge_efficiency": 0.8}
    tables = site(load=hourly(1, h10_14=-3), grid=OUTAGE, batteries=lossy)
    assert solve(tables)[1]["batteries"]["it"]["discharge_kw"][10:14] == near([0] * 4)
    assert "no room for 7 kWh of fixed output" in warnings_of(tables)  # 5 of the 12 go in


@pytest.mark.parametrize("load", [hourly(2, h18=30), 2000])
def test_a_load_that_is_too_large_outside_the_outage_is_still_refused(load):
    assert "kW more than the site can supply" in refusal(site(load=load, grid=OUTAGE))


def test_it_trades_for_the_rest_of_the_day():
    central, _ = clear_tables({"home": site(load=2, grid=OUTAGE), "farm": site(sun=2)})
    assert saving(central) == near(20 * 2 * 0.2)


def test_a_site_looks_past_midnight_into_an_outage_that_it_cannot_bridge():
    night = [{"hours": "00:00-04:00", "days": "Wed", "value": 0}, {"value": 20}]
    tables = site(load=2, grid={"inflow_limit_kw": night}, batteries=BATTERY)
    tuesday, wednesday = in_a_row(tables | {"planning": {"look_ahead": True}}, "2016-04-12", 2)
    assert tuesday.model.schedule(tuesday.alone.x)["batteries"]["it"]["energy_kwh"][-1] == near(5)
    assert (
        "no room for 3 kWh of fixed load in the slots 02:00 to 03:00"
        in wednesday.site.remarks(wednesday.model.day)[0]
    )
