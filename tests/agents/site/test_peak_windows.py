"""A peak charge within windows, in a day's plan."""

import pytest

from tests.agents.site.building import LONG_DAY, hourly, prepare, refusal, site, solve_agent, solve_reference

LOAD = hourly(1, h2=8, h17=3)
EVENING = hourly(0, h16_20=10)
ENERGY_COST = 33 * 0.30

both_solves = pytest.mark.parametrize("solve", [solve_agent, solve_reference])


@pytest.mark.parametrize(
    ("grid", "peak_cost"),
    [
        ({"peak_price_per_kw": EVENING}, 3 * 10),
        ({"peak_price_per_kw": 10}, 8 * 10),
        ({"peak_price_per_kw": hourly(0, h1_4=10, h16_20=10)}, 8 * 10),
        ({"peak_price_per_kw": hourly(4, h16_20=10)}, 8 * 4 + 3 * 10),
        ({"peak_price_per_kw": EVENING, "peak_so_far_kw": 2}, 1 * 10),
        ({"peak_price_per_kw": hourly(4, h16_20=10), "peak_so_far_kw": hourly(7, h16_20=1)}, 1 * 4 + 2 * 10),
        ({"peak_price_per_kw": hourly(0)}, 0),
    ],
    ids=["a window", "all day", "one price twice", "two prices", "so far", "so far by window", "a free day"],
)
@both_solves
def test_each_price_is_charged_on_the_highest_import_of_its_own_slots(solve, grid, peak_cost):
    assert solve(site(load=LOAD, grid=grid))[0] == pytest.approx(ENERGY_COST + peak_cost)


@both_solves
def test_a_window_keeps_to_the_clock_on_a_long_day_of_short_slots(solve):
    cost, _ = solve(site(load=LOAD, grid={"peak_price_per_kw": EVENING}), date=LONG_DAY, slot_minutes=30)
    assert cost == pytest.approx((33 + 8) * 0.30 + 3 * 10)


@both_solves
def test_a_battery_spends_itself_on_the_window_and_not_on_the_nights_peak(solve):
    # The window takes 6 kWh. With 2 from the battery, the rest is 1 kW in each of its four hours.
    battery = {"capacity_kwh": 2, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}
    cost, _ = solve(site(load=LOAD, batteries=battery, grid={"peak_price_per_kw": EVENING}))
    assert cost == pytest.approx(ENERGY_COST + 1 * 10)


def test_a_window_that_begins_inside_a_slot_gets_a_warning():
    warnings = []
    prepare(site(load=LOAD, grid={"peak_price_per_kw": hourly(0, h15=5, h16_20=10)}), warn=warnings.append)
    assert [
        "peak_price_per_kw lies between its neighbours in the slots 15:00." in each for each in warnings
    ] == [True]


@pytest.mark.parametrize("price", [-1, hourly(0, h16=-1), True, "10"])
def test_a_bad_peak_price_is_refused_by_its_key(price):
    assert "grid.peak_price_per_kw" in refusal(site(grid={"peak_price_per_kw": price}))
