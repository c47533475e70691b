"""Days that break schedulers."""

import itertools

import numpy as np
import pytest

from agents.site.solver import SiteSolver
from common.errors import GridpactError, InputError
from tests.agents.site.audit import cycling_kw
from tests.agents.site.building import (
    LONG_DAY,
    SHORT_DAY,
    clear_tables,
    hourly,
    prepare,
    refusal,
    saving,
    site,
)

BATTERY = {"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 10}
LOW = BATTERY | {"depth_of_discharge": 0.5, "initial_kwh": 1, "charge_efficiency": 0.8}
DEAR_NIGHT = {"buy_price": hourly(0.2, h0_8=0.9)}


def near(expected):
    return pytest.approx(expected, abs=1e-3)


def levels(schedule):
    return schedule["batteries"]["it"]["energy_kwh"]


@pytest.mark.parametrize(("date", "hours"), [(SHORT_DAY, 23), (LONG_DAY, 25)])
@pytest.mark.parametrize("slot_minutes", [60, 15])
def test_clock_change_day_costs_its_own_hours(solve, date, hours, slot_minutes):
    cost, _ = solve(site(load=hourly(2), batteries=BATTERY), date=date, slot_minutes=slot_minutes)
    assert cost == near(hours * 2 * 0.3)


def test_load_in_watts_is_refused_with_the_unit():
    text = refusal(site(load=hourly(400, h18=3500), grid={"import_limit_kw": 11}))
    assert "at 00:00 the load of 400 kW is 389 kW more" in text
    assert "If loads['base'].power_kw is in W" in text


def test_price_per_mwh_draws_a_warning_unless_such_prices_are_typical():
    warnings = []
    prepare(site(load=1, grid={"buy_price": 85}), warn=warnings.append)
    prepare(site(load=1, grid={"buy_price": 85}), warn=warnings.append, typical_price_per_kwh=30)
    prepare(site(load=1, grid={"buy_price": hourly(0.3, h18=9)}), warn=warnings.append)
    (warning,) = warnings
    assert warning.startswith("home.toml: grid.buy_price averages 85 EUR per kWh")
    assert "EUR/MWh" in warning


def test_battery_below_its_floor_is_back_at_once_whatever_the_price(solve):
    _, schedule = solve(site(load=2, grid=DEAR_NIGHT, batteries=LOW))
    assert levels(schedule) == near([5, 9] + [10] * 22)


def test_battery_below_its_floor_recovers_as_fast_as_the_site_can_supply(solve):
    # 2.5 kW are spare, which store 2 kWh an hour, and none at 01:00.
    tables = site(load=hourly(2, h1=4.5), grid=DEAR_NIGHT | {"import_limit_kw": 4.5}, batteries=LOW)
    assert levels(solve(tables)[1]) == near([3, 3, 5, 7, 9] + [10] * 19)
    prepared = prepare(tables)
    assert prepared.model.notes(prepared.model.schedule(prepared.alone.x)) == [
        "batteries['it']: starts at 1 kWh, below its floor of 10 kWh, "
        "and is back there by the end of the slot 05:00."
    ]


@pytest.mark.parametrize(
    ("grid", "battery", "final"),
    [
        ({}, {"charge_kw": 0.25}, 1 + 24 * 0.2),
        ({"import_limit_kw": 2.25}, {}, 1 + 24 * 0.2),
        ({"import_limit_kw": 2}, {}, 1),
        ({"import_limit_kw": 3}, {"final_kwh": 15}, 15),
    ],
)
def test_low_battery_ends_as_near_its_goal_as_it_can(solve, grid, battery, final):
    assert levels(solve(site(load=2, grid=grid, batteries=LOW | battery))[1])[-1] == near(final)


def test_low_battery_goes_no_lower_to_cover_an_outage():
    text = refusal(site(load=0.5, grid={"import_limit_kw": hourly(50, h0=0)}, batteries=LOW))
    assert "0.5 kWh short in the slots 00:00" in text


def test_battery_far_above_its_capacity_is_refused():
    text = refusal(site(batteries=BATTERY | {"initial_kwh": 94}))
    assert text == "home.toml: batteries['it']: initial_kwh is 94, above capacity_kwh of 20; give it in kWh"


@pytest.mark.parametrize("key", ["import_limit_kw", "connection_limit_kw"])
def test_load_above_all_supply_is_refused_with_the_first_slot_and_the_kw(key):
    text = refusal(site(load=hourly(2, h17=19.5, h19=30), sun=1, grid={key: 10}, batteries=BATTERY))
    assert "at 17:00 the load of 19.5 kW is 3.5 kW more than the site can supply" in text
    assert f"grid.{key} is 10 and its own plant gives at most 6 kW" in text
    assert "is in W" not in text


@pytest.mark.parametrize("slot_minutes", [60, 15])
def test_battery_that_runs_out_is_refused_with_the_slots_and_the_kwh(slot_minutes):
    # Seven hours of outage need 28 kWh, and a full battery holds 20.
    tables = site(load=4, grid={"import_limit_kw": hourly(50, h10_17=0)}, batteries=BATTERY)
    text = refusal(tables, slot_minutes=slot_minutes)
    assert "8 kWh short in the slots 15:00 to 16:" in text
    assert "batteries['it'] runs out" in text


def test_energy_with_nowhere_to_go_is_refused():
    engine = {"min_kw": 7, "max_kw": 9, "fuel_per_kwh": 0.1}
    text = refusal(site(load=0.1, grid={"export_limit_kw": 0}, generators=engine))
    assert "at 00:00 the site gives 6.9 kW more" in text
    assert "generators['it']" in text


def test_flexible_load_exactly_at_its_limit_is_accepted(solve):
    load = {"preferred_kw": 0.3, "max_kw": 0.3, "energy_kwh": 7.2, "discomfort": 1}
    assert solve(site(flexible_loads=load))[0] == near(7.2 * 0.3)


def test_site_rides_through_an_outage_on_all_of_its_battery(solve):
    _, schedule = solve(site(load=4, grid={"import_limit_kw": hourly(50, h10_15=0)}, batteries=BATTERY))
    assert levels(schedule)[9:15] == near([20, 16, 12, 8, 4, 0])


def test_negative_sell_price_curtails(solve):
    cost, schedule = solve(site(load=2, sun=10, grid={"sell_price": -0.05}))
    assert (cost, schedule["renewables"]["roof"]) == (near(0), near([2] * 24))


def test_negative_buy_price_clears_and_the_shared_slot_is_noted(solve):
    # Full already, it charges for 4/5 of the hour and gives back the quarter that it stored: 4 kWh in, 1 out.
    battery = BATTERY | {"initial_kwh": 20, "charge_efficiency": 0.25}
    tables = site(grid={"buy_price": hourly(0.3, h0=-1), "sell_price": -2}, batteries=battery)
    assert solve(tables)[0] == near(-3)
    prepared = prepare(tables)
    assert (
        "discharges for the rest in the slots 00:00,"
        in prepared.model.notes(prepared.model.schedule(prepared.alone.x))[-1]
    )


@pytest.mark.parametrize(
    "tables",
    [
        site(load=2, grid={"buy_price": 0, "sell_price": 0}, batteries=BATTERY),
        site(load=2, sun=30, grid={"export_limit_kw": 0}, batteries=BATTERY | {"charge_efficiency": 0.9}),
        site(load=2, sun=5, grid={"buy_price": 0.2, "sell_price": 0.2}, batteries=BATTERY),
    ],
)
def test_battery_with_nothing_to_gain_stays_idle(solve, tables):
    _, schedule = solve(tables)
    assert schedule["batteries"]["it"]["charge_kw"] == near([0] * 24)
    assert cycling_kw(schedule) < 1e-7


def test_sell_price_above_buy_price_never_imports_to_export(solve):
    # The noon sun covers the load and sells 6 kW. Importing the load to sell all 10 takes a second meter.
    cost, _ = solve(site(load=4, sun=hourly(0, h12=10), grid={"sell_price": 0.5}))
    assert cost == near(23 * 4 * 0.3 - 6 * 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_directions_are_within_a_percent_of_the_best_of_all_choices(solve, seed):
    rng = np.random.default_rng(seed)
    hours = np.sort(rng.choice(24, 5, replace=False))
    buy, sell = rng.uniform(0.15, 0.3, 24), np.full(24, 0.05)
    sell[hours] = buy[hours] + rng.uniform(0.01, 0.3, 5)
    assets = {"load": rng.uniform(0, 4, 24).tolist(), "sun": rng.uniform(0, 5, 24).tolist()}
    assets["batteries"] = BATTERY | {"capacity_kwh": 10, "charge_efficiency": 0.9}
    assets["flexible_loads"] = {"preferred_kw": 1, "max_kw": 6, "discomfort": 0.02}
    prices = {"buy_price": buy.tolist(), "sell_price": sell.tolist()}

    def cost_of(exporting):
        limits = np.full((2, 24), 100.0)
        limits[1 - np.array(exporting), hours] = 0
        grid = prices | {"import_limit_kw": limits[0].tolist(), "export_limit_kw": limits[1].tolist()}
        return prepare(site(grid=grid, **assets)).alone.cost

    costs = [cost_of(choice) for choice in itertools.product((0, 1), repeat=5)]
    assert min(costs) - 1e-4 <= solve(site(grid=prices, **assets))[0] <= min(costs) + 0.01 * abs(min(costs))
    assert np.median(costs) > min(costs) + 0.05 * abs(min(costs)), "the day must make the choice matter"


def test_choosing_directions_prints_nothing(capfd):
    rng = np.random.default_rng(0)
    series = {key: rng.uniform(0, 5, 24).tolist() for key in ("load", "sun")}
    prepare(site(**series, grid={"sell_price": 0.4}, batteries=BATTERY | {"charge_efficiency": 0.9}))
    assert capfd.readouterr() == ("", "")


def test_trading_keeps_the_direction_chosen_alone():
    # At noon the seller exports, so it may not import at 0.2 for its neighbour; it does in the other hours.
    seller = site(sun=hourly(0, h12=10), grid={"buy_price": 0.2, "sell_price": hourly(0.1, h12=0.5)})
    central, _ = clear_tables({"seller": seller, "buyer": site(load=1)})
    assert central.members["seller"].schedule["import_kw"] == near(hourly(1, h12=0))
    assert saving(central) == near(23 * 0.1)


def test_solver_that_stops_short_is_a_failure_and_no_fault_of_the_file(monkeypatch):
    monkeypatch.setattr(SiteSolver, "deliver", lambda *_: None)
    with pytest.raises(GridpactError, match=r"home\.toml: the solver stopped short") as caught:
        prepare(site(load=2, batteries=BATTERY))
    assert not isinstance(caught.value, InputError)


def test_limits_far_too_large_change_nothing(solve):
    grid = DEAR_NIGHT | {"import_limit_kw": 1e9, "export_limit_kw": 1e9}
    flexible = {"preferred_kw": 0, "max_kw": 1e9, "energy_kwh": 5, "discomfort": 0}
    cost, _ = solve(site(load=2, grid=grid, batteries=BATTERY, flexible_loads=flexible), trade_limit_kw=1e9)
    assert cost == near(6 * 0.9 + (32 + 10 + 5) * 0.2)


def test_all_faults_of_a_site_come_at_once():
    tables = site(
        load=1, sun=hourly(0, h4=-1), batteries=[BATTERY | {"initial_kwh": 99}, BATTERY | {"wear": 1}]
    )
    assert refusal(tables).splitlines() == [
        "home.toml: renewables['roof'].available_kw: is -1 at 04:00, but cannot be negative beyond a standby "
        'draw. If the file counts output as negative, give its series scale = -1; if it is in W, unit = "W"',
        "home.toml: batteries['it']: initial_kwh is 99, above capacity_kwh of 20; give it in kWh",
        "home.toml: unknown key batteries['it'].wear; did you mean 'wear_per_kwh'?",
        "home.toml: two batteries are named 'it'; give each its own name",
    ]
