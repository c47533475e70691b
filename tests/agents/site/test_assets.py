"""Each asset on a day small enough to work by hand."""

import math

import numpy as np
import pytest

from tests.agents.site.building import LONG_DAY, SHORT_DAY, hourly, prepare, refusal, site


def near(expected):
    return pytest.approx(expected, abs=2e-3)


def test_generator_runs_where_its_marginal_cost_meets_the_price(solve):
    # 0.1 + 2 × 0.01 × P = 0.3 at P = 10. An hour costs 1 + 1 for fuel and 5 × 0.3 for the rest.
    engine = {"max_kw": 40, "fuel_per_kwh": 0.1, "fuel_quadratic": 0.01}
    cost, schedule = solve(site(load=15, generators=engine), slot_minutes=30)
    assert schedule["generators"]["it"]["output_kw"] == near([10] * 48)
    assert cost == near(24 * 3.5)


@pytest.mark.parametrize(
    ("start", "first_hours"),
    [({}, [10, 10, 10]), ({"initial_kw": 0}, [4, 8, 10]), ({"initial_kw": 20}, [16, 12, 10])],
)
def test_generator_ramps_from_its_starting_output(solve, start, first_hours):
    engine = {"max_kw": 20, "fuel_per_kwh": 0.2, "ramp_kw_per_hour": 4, **start}
    _, schedule = solve(site(load=10, generators=engine))
    assert schedule["generators"]["it"]["output_kw"] == near(first_hours + [10] * 21)


def test_generator_ramps_down_ahead_of_maintenance_in_quarter_hours(solve):
    engine = {"max_kw": hourly(10, h12=0), "fuel_per_kwh": 0.2, "ramp_kw_per_hour": 16}
    _, schedule = solve(site(load=10, generators=engine), slot_minutes=15)
    assert schedule["generators"]["it"]["output_kw"][45:55] == near([10, 8, 4, 0, 0, 0, 0, 4, 8, 10])


def test_generator_may_export(solve):
    cost, _ = solve(site(generators={"max_kw": 5, "fuel_per_kwh": 0.04}))
    assert cost == near(-24 * 5 * 0.06)


CAR = {"capacity_kwh": 60, "charge_kw": 10}
NIGHT = {"arrive": "18:00", "depart": "07:00", "arrival_kwh": 20, "departure_kwh": 50}


def test_vehicle_charges_in_the_cheapest_hours_that_it_is_plugged_in(solve):
    # 12 kWh at 80% is 15 from the grid: 5 from 08:30, and 10 at 11:00. At 02:00 it is away.
    stay = {"arrive": "08:30", "depart": "13:00", "arrival_kwh": 10, "departure_kwh": 22}
    grid = {"buy_price": hourly(0.3, h2=0.1, h8=0.15, h11=0.2)}
    cost, schedule = solve(site(grid=grid, vehicles={**CAR, "charge_efficiency": 0.8, "stays": [stay]}))
    assert schedule["vehicles"]["it"]["charge_kw"] == near(hourly(0, h8=5, h11=10))
    assert schedule["vehicles"]["it"]["energy_kwh"] == near(hourly(0, h8_11=14, h11_13=22))
    assert cost == near(5 * 0.15 + 10 * 0.2)


@pytest.mark.parametrize(
    ("stay", "vehicle", "morning", "evening"),
    [
        ({}, {}, 30, 0),
        ({"depart": "02:00"}, {}, 20, 10),
        ({"midnight_kwh": 45}, {}, 5, 25),
        ({}, {"initial_kwh": 42}, 8, 0),
        ({}, {"reserve_kwh": 35}, 15, 15),
        ({}, {"count": 3}, 90, 0),
        ({"days": ["mon"], "midnight_kwh": 45}, {}, 5, 0),
        ({"days": ["tue"], "midnight_kwh": 45}, {}, 0, 25),
        ({"days": ["wed"]}, {}, 0, 0),
        ({"depart": "24:00"}, {}, 0, 30),
    ],
)
def test_overnight_stay_is_split_at_midnight(solve, stay, vehicle, morning, evening):
    cost, schedule = solve(site(vehicles={**CAR, **vehicle, "stays": [NIGHT | stay]}))
    charge = schedule["vehicles"]["it"]["charge_kw"]
    assert (sum(charge[:7]), sum(charge[7:18]), sum(charge[18:])) == near((morning, 0, evening))
    assert cost == near(0.3 * (morning + evening))


@pytest.mark.parametrize(
    ("eve", "date", "level"), [("2016-03-26", SHORT_DAY, 30), ("2016-10-29", LONG_DAY, 10)]
)
def test_both_days_of_a_clock_change_agree_on_the_level_at_midnight(solve, eve, date, level):
    # Midnight to 04:00 lasts three hours in spring and five in autumn, at 10 kW.
    tables = site(
        vehicles={**CAR, "stays": [NIGHT | {"depart": "04:00", "arrival_kwh": 0, "departure_kwh": 60}]}
    )
    assert solve(tables, date=eve)[1]["vehicles"]["it"]["energy_kwh"][-1] == near(level)
    assert solve(tables, date=date)[1]["vehicles"]["it"]["energy_kwh"][0] == near(level + 10)


def test_vehicle_feeds_the_site_down_to_its_reserve(solve):
    # It gives 6 kWh at 0.50 and takes them back at 0.30, with wear both ways.
    stay = {"arrive": "09:00", "depart": "12:00", "arrival_kwh": 30, "departure_kwh": 30}
    van = {**CAR, "discharge_kw": 10, "reserve_kwh": 24, "wear_per_kwh": 0.01, "stays": [stay]}
    cost, schedule = solve(site(load=hourly(0, h9=10), grid={"buy_price": hourly(0.3, h9=0.5)}, vehicles=van))
    assert schedule["vehicles"]["it"]["discharge_kw"] == near(hourly(0, h9=6))
    assert cost == near(4 * 0.5 + 6 * 0.3 + 12 * 0.01)


HOUSE = {"max_kw": 10, "cop": 3, "outdoor_c": 5, "heat_loss_kw_per_c": 0.4, "heat_capacity_kwh_per_c": 4}
HOUSE |= {"min_c": 20, "max_c": 22, "initial_c": 20}
KEPT = math.exp(-0.1)  # of the difference from the steady temperature, after an hour


@pytest.mark.parametrize("slot_minutes", [60, 15])
def test_heat_pump_replaces_the_heat_that_the_building_loses(solve, slot_minutes):
    # 0.4 × 15 = 6 kW leak out, 1.5 come free, and 4.5 / 3 = 1.5 kW are bought.
    cost, schedule = solve(site(heat_pumps=HOUSE | {"gains_kw": 1.5}), slot_minutes=slot_minutes)
    assert np.array(schedule["heat_pumps"]["it"]["power_kw"]) == near(1.5)
    assert cost == near(24 * 1.5 * 0.3)


@pytest.mark.parametrize("cheap", [{"grid": {"buy_price": hourly(0.3, h5=0.1)}}, {"cop": hourly(3, h5=9)}])
def test_heat_pump_preheats_to_the_top_of_the_band_when_heat_is_cheap(solve, cheap):
    pump = HOUSE | {"cop": cheap.get("cop", 3)}
    _, schedule = solve(site(grid=cheap.get("grid"), heat_pumps=pump))
    assert schedule["heat_pumps"]["it"]["indoor_c"][4:8] == near([20, 22, 5 + 17 * KEPT, 20])


@pytest.mark.parametrize(("final", "expected"), [({}, 21.5), ({"final_c": 20.5}, 20.5)])
def test_day_borrows_no_heat_from_the_next(solve, final, expected):
    _, schedule = solve(site(heat_pumps=HOUSE | {"initial_c": 21.5} | final))
    assert schedule["heat_pumps"]["it"]["indoor_c"][-2:] == near([20, expected])


def test_cold_building_is_warmed_as_fast_as_possible(solve):
    # Flat out it heads for 5 + 3 × 3 / 0.4 = 27.5 °C.
    tables = site(heat_pumps=HOUSE | {"initial_c": 16, "max_kw": 3})
    warming = [27.5 - 11.5 * KEPT**hours for hours in (1, 2, 3, 4)]
    assert solve(tables)[1]["heat_pumps"]["it"]["indoor_c"][:5] == near([*warming, 20])
    warnings = []
    prepare(tables, warn=warnings.append)
    assert "2.91 °C colder than asked in the slots 00:00 to 03:00" in warnings[0]


def test_hot_day_leaves_the_heat_pump_off(solve):
    cost, schedule = solve(site(heat_pumps=HOUSE | {"outdoor_c": 30}))
    assert cost == near(0)
    assert schedule["heat_pumps"]["it"]["indoor_c"][-1] == near(30 - 10 * KEPT**24)


SPEEDS = hourly(0, h1=3, h2=6, h3=12, h4=25, h5=25.1)


@pytest.mark.parametrize(
    ("turbine", "at_six"),
    [({"rated_kw": 90}, 90 * (216 - 27) / (1728 - 27)), ({"power_curve": [[3, 0], [12, 90], [25, 90]]}, 30)],
)
def test_wind_follows_the_power_curve_and_stops_in_a_storm(solve, turbine, at_six):
    _, schedule = solve(site(renewables={"wind": {"speed_m_per_s": SPEEDS, **turbine}}))
    assert schedule["renewables"]["it"] == near(hourly(0, h2=at_six, h3_5=90))


def test_wind_speeds_meet_the_curve_before_they_are_averaged(tmp_path):
    # Half an hour of calm and half at the rated speed give half the rating; their mean speed gives a ninth.
    rows = (f"2016-04-12T{half // 2:02}:{half % 2 * 30:02}:00+02:00,{half % 2 * 12}\n" for half in range(48))
    (tmp_path / "wind.csv").write_text("time,speed (m/s)\n" + "".join(rows))
    tables = site(renewables={"wind": {"speed_m_per_s": {"file": "wind.csv"}, "rated_kw": 90}})
    assert prepare(tables, folder=tmp_path).site.renewables[0].available_kw == near([45] * 24)


BATTERY = {"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 10}


@pytest.mark.parametrize(("final", "expected"), [(18, 8 / 0.8 * 0.3), (4, -6 * 0.1)])
def test_battery_ends_at_the_chosen_level(solve, final, expected):
    cost, schedule = solve(site(batteries=BATTERY | {"charge_efficiency": 0.8, "final_kwh": final}))
    assert schedule["batteries"]["it"]["energy_kwh"][-1] == near(final)
    assert cost == near(expected)


@pytest.mark.parametrize(("so_far", "rise"), [(0, 7), (6, 1), (7, 0), (50, 0)])
def test_peak_charge_falls_on_what_the_battery_cannot_shave_above_the_peak_so_far(solve, so_far, rise):
    grid = {"peak_price_per_kw": 2, "peak_so_far_kw": so_far}
    cost, _ = solve(site(load=hourly(2, h18=12), grid=grid, batteries=BATTERY), slot_minutes=30)
    assert cost == near(58 * 0.3 + 2 * rise)


def test_load_that_nets_off_generation_may_be_exported(solve):
    assert solve(site(load=hourly(1, h12=-4)))[0] == near(23 * 0.3 - 4 * 0.1)


def car(stay=None, **keys):
    return {"vehicles": {**CAR, "stays": [NIGHT | (stay or {})], **keys}}


def turbine(**keys):
    return {"renewables": {"wind": {"speed_m_per_s": 5, **keys}}}


ENGINE = {"max_kw": 20, "fuel_per_kwh": 0.2, "ramp_kw_per_hour": 4}


@pytest.mark.parametrize(
    ("assets", "message"),
    [
        ({"generators": ENGINE | {"min_kw": hourly(0, h3=25)}}, "min_kw is 25 at 03:00, above max_kw of 20"),
        ({"generators": ENGINE | {"min_kw": hourly(0, h1=9), "initial_kw": 0}}, "rises only to 8 kW"),
        ({"generators": ENGINE | {"initial_kw": 30}}, "falls only to 26 kW"),
        (car(min_charge_kw=1380), "min_charge_kw is 1380, above charge_kw of 10"),
        (car(max_kwh=48), "stays[1].departure_kwh is 50, above max_kwh of 48"),
        (car({"departure_kwh": 61}), "stays[1].departure_kwh is 61, above capacity_kwh of 60"),
        (car({"midnight_kwh": 25}, reserve_kwh=30), "reserve_kwh is 30; raise midnight_kwh"),
        (car({"depart": "23:00", "midnight_kwh": 30}), "does not run past midnight"),
        (car({"arrive": 18}), 'stays[1].arrive: 18 is not a local time; write it as "07:30"'),
        (car({"depart_day": "mon"}), 'needs one day of arrival, as in days = ["fri"]'),
        (car({"arive": "18:00"}), "did you mean 'arrive'?"),
        (
            car(stays=[NIGHT, NIGHT | {"arrive": "06:30", "depart": "12:00"}]),
            "both reach into the slot 06:00",
        ),
        ({"heat_pumps": HOUSE | {"min_c": hourly(20, h6=23)}}, "min_c is 23 at 06:00, above max_c of 22"),
        ({"heat_pumps": HOUSE | {"cop": 0}}, "cop is 0 at 00:00"),
        ({"heat_pumps": HOUSE | {"cop": -3}}, "cop is -3 at 00:00; to cool, give a positive cooling_cop"),
        ({"heat_pumps": HOUSE | {"cop": None}}, "cop is missing; give it, or cooling_cop"),
        ({"heat_pumps": HOUSE | {"outdoor_c": 278}}, "give it in degrees Celsius"),
        ({"heat_pumps": HOUSE | {"final_c": 25}}, "final_c is 25, above max_c of 22"),
        ({"renewables": {}}, "available_kw: is missing"),
        ({"renewables": turbine(rated_kw=9)["renewables"] | {"available_kw": 1}}, "remove one of the two"),
        (turbine(), "give rated_kw, or a power_curve"),
        (turbine(rated_kw=9, cut_in_m_per_s=13), "the speeds must rise"),
        (turbine(power_curve=[[5, 0], [4, 9]]), "4 m/s after 5"),
        (turbine(power_curve=[[3, 0], [9, 9]], rated_kw=9), "remove rated_kw"),
        ({"batteries": BATTERY | {"final_kwh": 21}}, "final_kwh is 21, above capacity_kwh of 20"),
        ({"batteries": BATTERY | {"max_kwh": 80}}, "max_kwh is 80, above capacity_kwh of 20; give it in kWh"),
        ({"batteries": BATTERY | {"max_kwh": 3, "depth_of_discharge": 0.8}}, "max_kwh is 3, below the floor"),
        (
            {
                "flexible_loads": {
                    "preferred_kw": 0,
                    "max_kw": 2,
                    "discomfort": 0,
                    "energy_kwh": 4,
                    "in_one_run": True,
                }
            },
            "remove energy_kwh",
        ),
        ({"batteries": BATTERY | {"final_kwh": 1, "depth_of_discharge": 0.8}}, "below the floor of 4 kWh"),
    ],
)
def test_impossible_asset_is_refused_with_its_numbers(assets, message):
    text = refusal(site(**assets))
    assert f"{next(iter(assets))}['it']" in text
    assert message in text
