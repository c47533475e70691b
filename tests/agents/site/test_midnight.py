"""Sites that choose their level at midnight. By default they buy at 0.30 and sell at 0.10."""

import pytest

from tests.agents.site.building import hourly, prepare, site
from tests.agents.site.random_sites import random_community
from tests.plan.market.bars import Case

AHEAD = {"planning": {"look_ahead": True}}
CAR = {"capacity_kwh": 60, "charge_kw": 11}
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}


def stay(arrive, depart, arrival_kwh=20, departure_kwh=50, **more):
    return {
        "arrive": arrive,
        "depart": depart,
        "arrival_kwh": arrival_kwh,
        "departure_kwh": departure_kwh,
        **more,
    }


def both_ways(sites, **market):
    case = Case.of(sites, **market)
    return case.clear(), case.central()


@pytest.mark.parametrize(
    ("tables", "cost"),
    [
        (site(sun=hourly(0, h14_19=6), vehicles=CAR | {"stays": [stay("14:00", "07:00")]}), 0.0),
        (
            site(
                sun=hourly(0, h14_19=6), vehicles=CAR | {"stays": [stay("14:00", "07:00", midnight_kwh=20)]}
            ),
            6.0,
        ),
        (
            site(
                sun=hourly(0, h14_19=6), vehicles=CAR | {"initial_kwh": 20, "stays": [stay("14:00", "07:00")]}
            ),
            6.0,
        ),
        (
            site(
                grid={"buy_price": hourly(0.3, h20_24=0.1)},
                vehicles=CAR | {"stays": [stay("18:00", "07:00")]},
            ),
            3.0,
        ),
        (site(grid={"import_limit_kw": 4}, vehicles=CAR | {"stays": [stay("18:00", "05:00")]}), 9.0),
    ],
    ids=["own sun", "midnight set", "start set", "cheap evening", "small fuse"],
)
def test_a_car_charges_when_it_is_cheapest_unless_its_file_sets_a_level(tables, cost):
    for result in both_ways({"a": tables, "b": site(load=10)}, resale=False):
        assert result["members"]["a"]["cost_alone"] == pytest.approx(cost, abs=1e-4)
        assert result["totals"]["saving"] == pytest.approx(6.0 if cost == 6 else 0.0, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "back_with", "cost"), [({}, 18, 1.0), ({"same_vehicle": False}, 18, 3.5), ({}, 31, 3.5)]
)
def test_what_a_car_takes_on_before_a_trip_is_still_there_after_it(keys, back_with, cost):
    stays = [stay("10:00", "14:00", 30, 30), stay("17:00", "23:00", back_with, back_with + 10)]
    tables = site(
        grid={"buy_price": hourly(0.35, h11_14=0.1), "sell_price": 0.05},
        vehicles=CAR | keys | {"stays": stays},
    )
    for result in both_ways({"a": tables, "b": site(load=0)}, resale=False):
        assert result["members"]["a"]["cost_alone"] == pytest.approx(cost, abs=1e-4)


def last_level(tables, kind="batteries", key="energy_kwh"):
    prepared = prepare(tables)
    return prepared.model.schedule(prepared.alone.x)[kind]["it"][key][-1]


@pytest.mark.parametrize(
    ("more", "battery", "level"), [({}, {}, 0), (AHEAD, {}, 8), (AHEAD, {"final_kwh": 3}, 3)]
)
def test_a_battery_that_looks_ahead_keeps_the_sun_for_the_night(more, battery, level):
    tables = site(load=hourly(0, h0_8=1), sun=hourly(0, h10_15=3), batteries=BATTERY | battery)
    assert last_level(tables | more) == pytest.approx(level, abs=0.02)


def test_a_building_that_looks_ahead_is_warmed_before_a_dear_night():
    pump = {"max_kw": 20, "cop": 3, "outdoor_c": 0, "heat_loss_kw_per_c": 0.2, "heat_capacity_kwh_per_c": 10}
    tables = site(
        grid={"buy_price": hourly(0.5, h22_24=0.1)},
        heat_pumps=pump | {"min_c": 20, "max_c": 23, "initial_c": 20},
    )
    assert [last_level(each, "heat_pumps", "indoor_c") for each in (tables, tables | AHEAD)] == pytest.approx(
        [20, 23], abs=0.01
    )


@pytest.mark.parametrize("topology", ["pool", "bilateral"])
def test_a_neighbours_evening_surplus_is_bought_for_the_night(topology):
    # The home's 8 kWh after midnight would cost 0.30, and the mill gets 0.10 for its evening's wind.
    home = site(load=hourly(0, h0_8=1), batteries=BATTERY) | AHEAD
    for result in both_ways({"home": home, "mill": site(sun=hourly(0, h20_24=5))}, topology=topology):
        entry = result["members"]["home"]
        assert result["totals"]["saving"] == pytest.approx(8 * 0.2, abs=0.01)
        assert entry["schedule"]["batteries"]["it"]["energy_kwh"][-1] == pytest.approx(8, abs=0.02)
        assert (entry["cost_alone"], entry["next_day_cost"]) == pytest.approx((2.4, -2.4), abs=0.01)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(20)]
)
def test_communities_that_look_ahead_meet_every_bar(seed):
    sites, terms = random_community(seed)
    case = Case.of({name: tables | AHEAD for name, tables in sites.items()}, **terms)
    result, central = case.clear(), case.central()
    distance = case.objective(result) - case.objective(central)
    assert abs(distance) <= result["optimality_gap"] + 1e-3 * central["totals"]["saving"] + 1e-3
