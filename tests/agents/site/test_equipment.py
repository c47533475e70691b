"""Equipment that shares limits, switches on and off, cools, or stays for days. Each day is worked by hand."""

import itertools
import math

import numpy as np
import pytest

from tests.agents.site.building import hourly, in_a_row, prepare, refusal, site, warnings_of

BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}
CAR = {"capacity_kwh": 60, "charge_kw": 11}
FRIDAY, SATURDAY, SUNDAY, MONDAY = (f"2016-04-{date}" for date in range(15, 19))


def near(expected):
    return pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("behind", [{}, {"renewables": ["roof"], "batteries": ["it"]}])
def test_plant_and_battery_share_their_inverter(solve, behind):
    # 5 kW pass at 17:00. The other 4 are bought, and the battery sells its other 4 kWh.
    battery = BATTERY | {"initial_kwh": 5, "final_kwh": 0, "charge_efficiency": 0.95}
    tables = site(
        load=hourly(0, h17=9), sun=hourly(0, h17=4), batteries=battery, inverters={"max_kw": 5} | behind
    )
    assert solve(tables)[0] == near(4 * 0.3 - 4 * 0.1)


def test_battery_stores_what_the_inverter_would_clip_and_a_second_plant_is_free(solve):
    plants = [{"name": name, "available_kw": hourly(0, h12=9)} for name in ("east", "west")]
    inverter = {"max_kw": 3, "renewables": ["east"], "batteries": ["it"]}
    assert solve(site(renewables=plants, batteries=BATTERY, inverters=inverter))[0] == near(
        -(3 + 5 + 9) * 0.1
    )


def test_inverter_limits_charging_from_the_grid_too(solve):
    tables = site(load=1, grid={"buy_price": hourly(0.3, h2=0.2)}, batteries=BATTERY, inverters={"max_kw": 3})
    assert solve(tables)[0] == near(4 * 0.2 + 20 * 0.3)


def test_inverter_names_what_it_lacks_and_what_it_starves():
    text = refusal(site(sun=1, inverters={"max_kw": 5, "renewables": ["rof"]}))
    assert (
        "inverters['it'].renewables: none of the site's renewables is named 'rof'; did you mean 'roof'?"
        in text
    )
    starved = site(load=6, sun=9, grid={"import_limit_kw": 0}, inverters={"max_kw": 5})
    assert "inverters['it'] passes at most 5 kW" in refusal(starved)


SPREAD = {"buy_price": hourly(0.35, h2_4=0.1), "sell_price": hourly(0.05, h19_21=0.25)}


@pytest.mark.parametrize(
    ("ban", "others", "cost"),
    [
        (None, {}, -1.5),
        ("charges_from_grid", {}, 0),
        ("discharges_to_grid", {}, 0),
        ("charges_from_grid", {"sun": hourly(0, h12=4)}, -4 * 0.25),
        ("discharges_to_grid", {"sun": hourly(0, h12=4)}, -4 * 0.05),
        ("charges_from_grid", {"load": hourly(0, h19=3)}, 3 * 0.35),
        ("discharges_to_grid", {"load": hourly(0, h19=3)}, 3 * 0.1),
        ("charges_from_grid", {"load": hourly(0, h12=-4)}, -4 * 0.25),
    ],
)
def test_battery_keeps_off_the_grid_in_the_direction_that_is_banned(solve, ban, others, cost):
    assert solve(site(grid=SPREAD, batteries=BATTERY | ({ban: False} if ban else {}), **others))[0] == near(
        cost
    )


def test_car_may_feed_its_home_and_not_the_grid(solve):
    stay = {"arrive": "01:00", "depart": "23:00", "arrival_kwh": 30, "departure_kwh": 30}
    car = CAR | {"discharge_kw": 11, "discharges_to_grid": False, "stays": [stay]}
    assert solve(site(load=hourly(0, h19=3), grid=SPREAD, vehicles=car))[0] == near(3 * 0.1)


def test_battery_is_charged_to_its_top_and_no_higher(solve):
    assert solve(site(grid=SPREAD, batteries=BATTERY | {"max_kwh": 8}))[0] == near(-8 * 0.15)


TANK = {"max_kw": 3, "cop": 3, "outdoor_c": 18, "heat_loss_kw_per_c": 0.002, "heat_capacity_kwh_per_c": 0.25}
TANK |= {"min_c": 42, "max_c": 60, "initial_c": 45, "gains_kw": hourly(0, h19=-3)}


def test_hot_water_that_is_drawn_is_heated_again(solve):
    # The tank loses 0.002 kW for each of the 24 to 27 degrees that it is above its room.
    least, most = ((3 + 24 * 0.002 * above) / 3 * 0.3 for above in (24, 25.5))
    assert least < solve(site(heat_pumps=TANK))[0] < most


def test_tank_is_filled_with_heat_before_the_draw_while_that_is_cheap(solve):
    tank = TANK | {"final_c": 42}
    _, schedule = solve(site(grid={"buy_price": hourly(0.3, h13=0.1)}, heat_pumps=tank))
    assert np.flatnonzero(np.array(schedule["heat_pumps"]["it"]["power_kw"]) > 1e-4).tolist() == [13]


ROOM = {
    "max_kw": 10,
    "cooling_cop": 4,
    "outdoor_c": 35,
    "heat_loss_kw_per_c": 0.4,
    "heat_capacity_kwh_per_c": 4,
}
ROOM |= {"min_c": 21, "max_c": 25, "initial_c": 25}


@pytest.mark.parametrize("heats_too", [{}, {"cop": 3}])
def test_cooling_takes_out_the_heat_that_leaks_in_and_cools_ahead_when_that_is_cheap(solve, heats_too):
    assert solve(site(heat_pumps=ROOM | heats_too))[0] == near(24 * 0.4 * 10 / 4 * 0.3)
    _, schedule = solve(site(grid={"buy_price": hourly(0.3, h5=0.1)}, heat_pumps=ROOM | heats_too))
    assert schedule["heat_pumps"]["it"]["indoor_c"][4:7] == near([25, 21, 35 - 14 * math.exp(-0.1)])


def test_cooling_borrows_no_cold_from_the_next_day(solve):
    assert solve(site(heat_pumps=ROOM | {"initial_c": 23}))[1]["heat_pumps"]["it"]["indoor_c"][-2:] == near(
        [25, 23]
    )


def test_one_unit_heats_in_a_cold_night_and_cools_in_a_hot_day_and_never_both(solve):
    # With next to no mass, it replaces 0.4 × 10 kW of heat at night, and removes as much by day.
    unit = ROOM | {"cop": 2, "outdoor_c": hourly(11, h12_24=35), "heat_capacity_kwh_per_c": 0.01}
    assert solve(site(heat_pumps=unit))[1]["heat_pumps"]["it"]["power_kw"] == near(hourly(2, h12_24=1))


def test_unit_that_only_cools_rests_on_a_cold_day(solve):
    tables = site(heat_pumps=ROOM | {"outdoor_c": 5})
    assert solve(tables)[0] == near(0)
    assert "does not heat" in warnings_of(tables)


NIGHT = {"arrive": "18:00", "depart": "07:00", "arrival_kwh": 42, "departure_kwh": 48}


@pytest.mark.parametrize(("least_kw", "slot_minutes"), [(1.38, 60), (4.14, 60), (4.14, 15)])
def test_charger_is_off_or_at_its_least_power(solve, least_kw, slot_minutes):
    tables = site(vehicles=CAR | {"min_charge_kw": least_kw, "stays": [NIGHT]})
    cost, schedule = solve(tables, slot_minutes=slot_minutes)
    charge_kw = np.array(schedule["vehicles"]["it"]["charge_kw"])
    assert cost == near(6 * 0.3)
    assert (charge_kw > 1e-4).sum() == math.ceil(6 / 11 * 60 / slot_minutes)
    assert charge_kw[charge_kw > 1e-4].min() >= least_kw - 1e-4


DAY = {"arrive": "09:00", "depart": "17:00", "arrival_kwh": 40, "departure_kwh": 48}


@pytest.mark.parametrize(
    ("stay", "others", "cost"),
    [
        ({}, {"sun": hourly(0, h9_17=1)}, 6 * 0.3 - 6 * 0.1),  # two hours at 4 kW take 2 kWh of the sun
        ({"departure_kwh": 41}, {}, 4 * 0.3),
        ({"arrival_kwh": 59, "departure_kwh": 60}, {}, 1 * 0.3),  # it stops, full, within the hour
        ({}, {"grid": {"import_limit_kw": hourly(3, h12=5)}}, 5 * 0.3),
    ],
)
def test_least_power_has_its_price(solve, stay, others, cost):
    assert solve(site(vehicles=CAR | {"min_charge_kw": 4, "stays": [DAY | stay]}, **others))[0] == near(cost)


def dryer(**keys):
    return {"preferred_kw": hourly(0, h19_21=2), "max_kw": 2, "discomfort": 0, "in_one_run": True} | keys


@pytest.mark.parametrize("slot_minutes", [60, 15])
def test_appliance_runs_in_one_go(solve, slot_minutes):
    tables = site(grid={"buy_price": hourly(0.3, h3=0.1, h14=0.1)}, flexible_loads=dryer())
    assert solve(tables, slot_minutes=slot_minutes)[0] == near(2 * 0.1 + 2 * 0.3)


@pytest.mark.parametrize(
    ("max_kw", "planned"), [(2, hourly(0, h3=2, h4=1)), (hourly(2, h1_23=0), hourly(0, h0=1, h23=2))]
)
def test_appliance_that_is_written_through_midnight_moves_as_one_run_where_it_fits(solve, max_kw, planned):
    late = dryer(preferred_kw=hourly(0, h0=1, h23=2), max_kw=max_kw)
    tables = site(grid={"buy_price": hourly(0.3, h3_5=0.1)}, flexible_loads=late)
    assert solve(tables)[1]["flexible_loads"]["it"] == near(planned)


def test_appliance_with_nothing_to_gain_keeps_its_time(solve):
    assert solve(site(flexible_loads=dryer()))[1]["flexible_loads"]["it"] == near(hourly(0, h19_21=2))


@pytest.mark.parametrize("seed", range(3))
def test_two_programmes_take_the_best_pair_of_starts_within_their_windows_and_the_fuse(solve, seed):
    rng = np.random.default_rng(seed)
    buy, sun = rng.uniform(0.15, 0.4, 24), rng.uniform(0, 1.5, 24)
    runs = np.array([2, 0, 1.0]), np.array([1.5, 2.5])
    preferred = [np.pad(run, (10, 14 - len(run))) for run in runs]
    loads = [
        dryer(name=str(at), preferred_kw=each.tolist(), max_kw=hourly(0, h6_18=3), discomfort=0.005)
        for at, each in enumerate(preferred)
    ]
    costs = []
    for starts in itertools.product(range(6, 16), range(6, 17)):
        moved = [np.roll(each, start - 10) for each, start in zip(preferred, starts, strict=True)]
        if (meter_kw := sum(moved) - sun).max() <= 2.5:
            bill = np.where(meter_kw > 0, buy, 0.1) @ meter_kw
            costs.append(bill + 0.005 * (np.subtract(moved, preferred) ** 2).sum())
    grid = {"buy_price": buy.tolist(), "import_limit_kw": 2.5}
    assert solve(site(sun=sun.tolist(), grid=grid, flexible_loads=loads))[0] == near(min(costs))


def test_appliance_that_the_fuse_cannot_carry_does_not_run_in_pieces(solve):
    tables = site(grid={"import_limit_kw": 1.5}, flexible_loads=dryer())
    assert solve(tables)[0] == near(0)
    assert "no room for the run" in warnings_of(tables)


WEEKEND = {"days": ["fri"], "arrive": "18:00", "depart_day": "mon", "depart": "07:00"}
WEEKEND |= {"arrival_kwh": 20, "departure_kwh": 50}


@pytest.mark.parametrize("cheap_day", ["fri", "sat", "sun", "mon"])
def test_car_that_stays_for_a_weekend_buys_once_on_its_cheapest_day(tmp_path, cheap_day):
    dates = dict(zip(("fri", "sat", "sun", "mon"), (FRIDAY, SATURDAY, SUNDAY, MONDAY), strict=True))
    cheap_date = int(dates[cheap_day][-2:])
    hours = range(2, 5) if cheap_day == "mon" else range(20, 23)
    rows = (
        f"2016-04-{date}T{hour:02}:00,{0.15 if date == cheap_date and hour in hours else 0.3}"
        for date, hour in itertools.product(range(14, 21), range(24))
    )
    (tmp_path / "prices.csv").write_text("time,EUR/kWh\n" + "\n".join(rows))
    tables = site(grid={"buy_price": {"file": "prices.csv"}}, vehicles=CAR | {"stays": [WEEKEND]})
    costs = [each.cost_alone for each in in_a_row(tables, FRIDAY, 4, tmp_path)]
    assert costs == near([30 * 0.15 * (day == cheap_day) for day in dates])


def test_with_no_record_a_weekend_of_like_days_still_buys_once(solve):
    tables = site(grid={"buy_price": hourly(0.3, h12=0.15)}, vehicles=CAR | {"stays": [WEEKEND]})
    costs = [solve(tables, date=date)[0] for date in (FRIDAY, SATURDAY, SUNDAY, MONDAY)]
    assert costs == near([0, 11 * 0.15, 11 * 0.15, 8 * 0.3])


def test_weekend_car_is_there_all_of_sunday_and_gone_on_tuesday():
    car = CAR | {"stays": [WEEKEND | {"depart_day": "sun", "depart": "24:00"}]}
    for date, hours in ((FRIDAY, 6), (SUNDAY, 24), (MONDAY, 0)):
        prepared = prepare(site(vehicles=car), date=date)
        assert (
            np.count_nonzero(prepared.model.schedule(prepared.alone.x)["vehicles"]["it"]["energy_kwh"])
            == hours
        )
