"""Days on which not every wish can be met. The site buys at 0.30 and sells at 0.10."""

import math

import numpy as np
import pytest

from tests.agents.site.audit import cycling_kw
from tests.agents.site.building import (
    SHORT_DAY,
    clear_tables,
    hourly,
    in_a_row,
    prepare,
    refusal,
    saving,
    site,
    warnings_of,
)

HOUSE = {"max_kw": 3, "cop": 3, "outdoor_c": 0, "heat_loss_kw_per_c": 0.2, "heat_capacity_kwh_per_c": 8}
HOUSE |= {"min_c": 20, "max_c": 22, "initial_c": 19}
KEPT = math.exp(-0.025)
NIGHT = {"arrive": "18:00", "depart": "06:00", "arrival_kwh": 20, "departure_kwh": 50}
CAR = {"capacity_kwh": 60, "charge_kw": 3.7, "stays": [NIGHT]}
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 10}
LOSSY = BATTERY | {"final_kwh": 2, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def near(expected):
    return pytest.approx(expected, abs=2e-3)


def shown(schedule, kind, key):
    return schedule[kind]["it"][key]


def test_cold_house_behind_a_small_fuse_gets_all_that_the_fuse_leaves(solve):
    # 2.5 kW head for 37.5 °C.
    tables = site(load=0.5, grid={"import_limit_kw": 3}, heat_pumps=HOUSE)
    indoor_c = shown(solve(tables)[1], "heat_pumps", "indoor_c")
    assert indoor_c[:3] == near([37.5 - 18.5 * KEPT, 37.5 - 18.5 * KEPT**2, 20])
    assert (
        "own supply" in (text := warnings_of(tables))
        and "0.54 °C colder than asked in the slots 00:00 to 01:00" in text
    )


def test_house_is_warmed_to_its_top_before_an_outage_that_is_too_long(solve):
    tables = site(grid={"import_limit_kw": hourly(9, h10_16=0)}, heat_pumps=HOUSE | {"initial_c": 20})
    indoor_c = shown(solve(tables)[1], "heat_pumps", "indoor_c")
    assert indoor_c[9:16] == near(22 * KEPT ** np.arange(7))


def test_hot_house_behind_a_small_fuse_is_cooled_with_what_there_is(solve):
    # 0.5 kW take out 1.5 kW of heat, and head for 35 − 7.5 °C.
    unit = HOUSE | {"cop": None, "cooling_cop": 3, "outdoor_c": 35, "initial_c": 22}
    tables = site(load=0.5, grid={"import_limit_kw": 1}, heat_pumps=unit)
    assert shown(solve(tables)[1], "heat_pumps", "indoor_c")[-1] == near(27.5 - 5.5 * KEPT**24)
    assert "warmer than asked" in warnings_of(tables)


def test_warmth_comes_before_a_car_and_a_car_before_a_batterys_final_level(solve):
    # Of 3 kW, holding 20 °C takes 4/3. The car gets the rest for six hours, and all of the battery.
    grid = {"import_limit_kw": hourly(4 / 3, h0_6=3)}
    assets = {"vehicles": CAR | {"initial_kwh": 20, "charge_kw": 11}, "batteries": BATTERY}
    _, schedule = solve(site(grid=grid, heat_pumps=HOUSE | {"initial_c": 20}, **assets))
    assert shown(schedule, "heat_pumps", "indoor_c") == near([20] * 24)
    assert shown(schedule, "vehicles", "energy_kwh")[5] == near(20 + 6 * 5 / 3 + 10)
    assert shown(schedule, "batteries", "energy_kwh")[-1] == near(0)


@pytest.mark.parametrize(("limit_kw", "level_kwh"), [(50, 27 + 6 * 3.7), (4, 27 + 6 * 3)])
@pytest.mark.parametrize("reported", [False, True])
def test_car_short_of_its_target_charges_flat_out(solve, tmp_path, limit_kw, level_kwh, reported):
    (tmp_path / "car.csv").write_text("time,percent\n2016-04-11T23:00,45\n")
    car = CAR | {"initial_kwh": {"file": "car.csv"} if reported else 27}
    tables = site(load=1, grid={"import_limit_kw": limit_kw}, vehicles=car)
    assert shown(solve(tables, folder=tmp_path)[1], "vehicles", "energy_kwh")[5] == near(level_kwh)
    text = warnings_of(tables, folder=tmp_path)
    assert "stays[1] needs 50 kWh at 06:00" in text and f"reach only {level_kwh:g} kWh" in text


def test_car_that_a_whole_night_cannot_fill_starts_on_arrival(solve):
    tables = site(grid={"import_limit_kw": 2}, vehicles=CAR)
    _, schedule = solve(tables)
    assert shown(schedule, "vehicles", "charge_kw") == near(hourly(2, h6_18=0))
    assert "reach only 44 kWh" in warnings_of(tables)


def test_car_that_leaves_short_is_short_after_its_trip_and_makes_that_up(solve):
    stays = [
        {"arrive": "08:00", "depart": "10:00", "arrival_kwh": 20, "departure_kwh": 40},
        {"arrive": "12:00", "depart": "23:00", "arrival_kwh": 25, "departure_kwh": 30},
    ]
    assert solve(site(vehicles=CAR | {"stays": stays}))[0] == near((30 + 15 - 20) * 0.3)


def test_car_above_its_level_for_midnight_keeps_what_it_has(solve):
    tables = site(vehicles=CAR | {"charge_kw": 11, "stays": [NIGHT | {"midnight_kwh": 10}]})
    assert shown(solve(tables)[1], "vehicles", "energy_kwh")[-1] == near(20)
    assert "needs 10 kWh at midnight, but may have up to 20 kWh" in warnings_of(tables)


@pytest.mark.parametrize(
    ("keys", "options", "kwh", "message"),
    [
        ({"energy_kwh": 50}, {}, 48, "energy_kwh asks for 50 kWh, but max_kw allows only 48 kWh"),
        ({"energy_kwh": 48}, {"date": SHORT_DAY}, 46, "max_kw allows only 46 kWh"),
        ({"min_kw": 1.5}, {}, 36, "asks for 24 kWh, but min_kw already takes 36 kWh"),
        ({"max_kw": 9, "energy_kwh": 99}, {}, 72, "own supply leaves only 72 kWh"),
    ],
)
def test_flexible_load_gets_as_near_to_its_energy_as_it_can(solve, keys, options, kwh, message):
    load = {"preferred_kw": 1, "max_kw": 2, "discomfort": 0} | keys
    tables = site(grid={"import_limit_kw": 3}, flexible_loads=load)
    assert solve(tables, **options)[0] == near(0.3 * kwh)
    assert message in warnings_of(tables, **options)


@pytest.mark.parametrize(
    ("tables", "level_kwh"),
    [
        (site(batteries=BATTERY | {"initial_kwh": 0, "final_kwh": 10, "charge_kw": 0.25}), 6),
        (site(load=1, grid={"import_limit_kw": hourly(9, h20_24=0)}, batteries=BATTERY), 6),
        (
            site(
                sun=hourly(0, h12=3),
                batteries=BATTERY | {"initial_kwh": 0, "final_kwh": 9, "charges_from_grid": False},
            ),
            3,
        ),
    ],
)
def test_battery_ends_as_high_as_it_can(solve, tables, level_kwh):
    assert shown(solve(tables)[1], "batteries", "energy_kwh")[-1] == near(level_kwh)
    assert f"reach only {level_kwh} kWh" in warnings_of(tables)


@pytest.mark.parametrize(
    ("grid", "keys", "others", "level_kwh"),
    [
        ({"export_limit_kw": 0}, {}, {}, 10 - 4.8 / 0.95),
        ({"export_limit_kw": 0}, {"charge_efficiency": 1, "discharge_efficiency": 1}, {}, 10 - 4.8),
        ({"sell_price": -0.05}, {}, {}, 10 - 4.8 / 0.95),
        ({"sell_price": -0.05}, {"charge_efficiency": 1, "discharge_efficiency": 1}, {}, 10 - 4.8),
        ({}, {"discharges_to_grid": False}, {}, 10 - 4.8 / 0.95),
        ({"export_limit_kw": 0}, {"final_kwh": 6}, {"sun": hourly(0, h6_18=1)}, 10 - 2.4 / 0.95),
    ],
)
def test_final_level_is_not_reached_by_throwing_energy_away(solve, grid, keys, others, level_kwh):
    tables = site(load=0.2, grid=grid, batteries=LOSSY | keys, **others)
    cost, schedule = solve(tables)
    assert (cost, shown(schedule, "batteries", "energy_kwh")[-1]) == near((0, level_kwh))
    assert shown(schedule, "batteries", "charge_kw") == near([0] * 24)
    assert "has no use for the rest" in warnings_of(tables)


def test_battery_may_still_sell_down_to_its_final_level_to_a_neighbour():
    seller = site(load=0.2, grid={"export_limit_kw": 0}, batteries=LOSSY)
    central, _ = clear_tables({"seller": seller, "buyer": site(load=1)})
    assert saving(central) == near((8 * 0.95 - 4.8) * 0.3)
    assert cycling_kw(central.members["seller"].schedule) < 1e-6


@pytest.mark.parametrize("size", [{"capacity_kwh": 8}, {"max_kwh": 8}])
def test_battery_above_its_top_is_not_charged_until_it_is_below(solve, size):
    tables = site(load=1, batteries=BATTERY | {"initial_kwh": 9.4} | size)
    assert solve(tables)[0] == near((24 - 1.4) * 0.3)
    assert "starts at 9.4 kWh, above its top of 8 kWh" in warnings_of(tables)
    # It gives 2 kWh by 02:00, but may take back only the 0.6 that fill it to 8 again.
    cheap = tables | {"grid": tables["grid"] | {"buy_price": hourly(0.3, h2=0.2), "sell_price": 0}}
    cost, schedule = solve(cheap)
    assert shown(schedule, "batteries", "energy_kwh")[1:3] == near([7.4, 8])
    assert cost == near(21 * 0.3 + 1.6 * 0.2)


@pytest.mark.parametrize(("reading", "level_kwh"), [("percent\n{},100.4", 10), ("kwh\n{},-0.02", 0)])
def test_reported_level_just_outside_the_battery_is_taken(solve, tmp_path, reading, level_kwh):
    (tmp_path / "level.csv").write_text("time," + reading.format("2016-04-11T23:00"))
    _, schedule = solve(
        site(load=1, batteries=BATTERY | {"initial_kwh": {"file": "level.csv"}}), folder=tmp_path
    )
    assert shown(schedule, "batteries", "energy_kwh")[-1] == near(level_kwh)


def test_car_that_drives_more_than_the_site_can_give_it_is_never_refused():
    # It uses 30 kWh a day and gets 24, so by the fifth day it would come home with less than nothing.
    days = in_a_row(site(grid={"import_limit_kw": 2}, vehicles=CAR), "2016-04-12", 6)
    assert [each.cost_alone for each in days] == near([24 * 0.3] * 6)


def test_looking_ahead_survives_a_wish_that_cannot_be_met():
    # The fuse leaves the house cold on both days, and still the car takes the evening's sun for the morning.
    assets = {"vehicles": CAR | {"charge_kw": 11}, "heat_pumps": HOUSE}
    tables = site(grid={"import_limit_kw": 1}, sun=hourly(0, h18_21=14), **assets)
    prepared = prepare(tables | {"planning": {"look_ahead": True}})
    assert shown(prepared.model.schedule(prepared.alone.x), "vehicles", "energy_kwh")[-1] >= 50 - 6 * 1


def test_standby_draw_on_a_plant_is_read_as_zero():
    roof = site(sun=hourly(-0.002, h10_15=3))
    central, _ = clear_tables({"a": roof, "b": site(load=1)})
    assert saving(central) == near(5 * 0.2)
    assert "renewables['roof'].available_kw: is a little below zero" in warnings_of(roof)
    assert "scale = -1" in refusal(site(sun=hourly(0, h10_15=-3)))


@pytest.mark.parametrize(
    ("assets", "key"),
    [
        ({"sun": hourly(0, h12=4200)}, "renewables['roof'].available_kw reaches 4200"),
        ({"batteries": BATTERY | {"charge_kw": 5000, "discharge_kw": 5000}}, "batteries['it'].charge_kw"),
        ({"batteries": BATTERY | {"discharge_kw": 800}}, "batteries['it'].discharge_kw"),
        ({"sun": 4200, "batteries": BATTERY | {"charge_kw": 5000}}, "batteries['it'].charge_kw"),
        ({"vehicles": CAR | {"charge_kw": 3700}}, "vehicles['it'].charge_kw"),
        ({"heat_pumps": HOUSE | {"max_kw": 3000}}, "heat_pumps['it'].max_kw"),
        ({"heat_pumps": HOUSE | {"heat_loss_kw_per_c": 200}}, "heat_pumps['it'].heat_loss_kw_per_c"),
        ({"generators": {"max_kw": 2000, "fuel_per_kwh": 0.4}}, "generators['it'].max_kw"),
        ({"flexible_loads": {"preferred_kw": 500, "max_kw": 900, "discomfort": 0}}, "['it'].preferred_kw"),
        ({"sun": 3, "inverters": {"max_kw": 5000}}, "inverters['it'].max_kw"),
        ({"grid": {"peak_so_far_kw": 9000}}, "grid.peak_so_far_kw"),
        ({"heat_pumps": HOUSE | {"gains_kw": 300}}, "heat_pumps['it'].gains_kw"),
        ({"sun": 8, "grid": {"export_limit_kw": 4600, "outflow_limit_kw": 4600}}, "grid.outflow_limit_kw"),
    ],
)
def test_power_in_watts_is_named_in_a_warning(assets, key):
    grid = {"import_limit_kw": 14, "export_limit_kw": 14} | assets.get("grid", {})
    lines = warnings_of(site(**assets | {"grid": grid})).splitlines()
    assert any(key in line and "If it is in W" in line for line in lines)


@pytest.mark.parametrize(
    "tables",
    [
        site(grid={"import_limit_kw": 3, "export_limit_kw": 3}, sun=9, vehicles=CAR | {"charge_kw": 22}),
        site(grid={"import_limit_kw": 0, "export_limit_kw": 0}, load=0.3, sun=10, batteries=BATTERY),
        site(grid={"import_limit_kw": 14, "export_limit_kw": 1e6, "outflow_limit_kw": 1e6}, sun=8),
        site(
            grid={"import_limit_kw": 5, "export_limit_kw": 900},
            sun=999,
            batteries=BATTERY | {"charge_kw": 500},
        ),
    ],
)
def test_large_but_real_equipment_draws_no_warning(tables):
    assert warnings_of(tables) == ""
