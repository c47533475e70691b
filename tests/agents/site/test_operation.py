"""Devices on a real day. The site buys at 0.30."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest

from agents.site.file import SiteSource
from agents.site.operation import Orders, operate
from common.market.slots import Day
from tests.agents.site.building import hourly, prepare, site
from tests.agents.site.random_sites import random_community

DAY = Day(dt.date(2016, 4, 12), "Europe/Berlin")
BATTERY = {"capacity_kwh": 10, "charge_kw": 4, "discharge_kw": 4, "initial_kwh": 5, "depth_of_discharge": 0.8}
PUMP = {"max_kw": 9, "cop": 2, "outdoor_c": 0, "heat_loss_kw_per_c": 0.2, "heat_capacity_kwh_per_c": 9}
PUMP |= {"min_c": 20, "max_c": 22, "initial_c": 20}


def run(tables, schedule=None, expected=None):
    real, foreseen = (
        SiteSource(each, Path(), "site").on(DAY, "EUR", print) for each in (tables, expected or tables)
    )
    return operate(real, DAY, schedule and Orders(schedule, np.zeros(24), foreseen))


def test_a_plan_that_a_battery_cannot_follow_is_cut():
    plan = {"charge_kw": hourly(0, h3_6=9), "discharge_kw": hourly(0, h0_2=2)}
    done = run(
        site(batteries=BATTERY | {"charge_efficiency": 0.8, "wear_per_kwh": 0.1}), {"batteries": {"it": plan}}
    )
    assert done.meter_kw[:7] == pytest.approx([-2, -1, 0, 4, 4, 2, 0])
    assert done.total("batteries", "levels")[:7] == pytest.approx([3, 2, 2, 5.2, 8.4, 10, 10])
    assert done.running_cost == pytest.approx(1.3)


def test_on_factory_settings_a_battery_evens_out_its_site_and_a_car_charges_on_arrival():
    car = {
        "capacity_kwh": 60,
        "charge_kw": 11,
        "stays": [{"arrive": "18:30", "depart": "23:00", "arrival_kwh": 20, "departure_kwh": 40}],
    }
    done = run(site(sun=hourly(0, h12_14=3), batteries=BATTERY, vehicles=car))
    assert done.meter_kw == pytest.approx(hourly(0, h13=-1, h18=1.5, h19=7, h20=3.5))


def test_a_generator_on_factory_settings_runs_only_below_the_grids_price_and_within_its_ramp():
    engine = {"max_kw": 9, "fuel_per_kwh": hourly(0.2, h4_24=0.4), "ramp_kw_per_hour": 2, "initial_kw": 0}
    done = run(site(load=5, generators=engine))
    assert done.total("generators", "supply_kw")[:7] == pytest.approx([2, 4, 5, 5, 3, 1, 0])
    assert done.running_cost == pytest.approx(16 * 0.2 + 4 * 0.4)


def test_a_thermostat_makes_up_for_a_colder_day_than_was_planned_for():
    done = run(
        site(heat_pumps=PUMP | {"outdoor_c": -10}),
        {"heat_pumps": {"it": {"power_kw": [2.0] * 24}}},
        site(heat_pumps=PUMP),
    )
    assert (done.meter_kw, done.total("heat_pumps", "levels")) == (
        pytest.approx([3] * 24),
        pytest.approx([20] * 24),
    )
    assert "below min_c" in run(site(heat_pumps=PUMP | {"max_kw": 1})).remarks[0]


def test_a_flexible_load_keeps_the_planned_shift_and_gets_its_real_energy():
    load = {"preferred_kw": 2, "max_kw": 4, "discomfort": 0.0}
    done = run(
        site(flexible_loads=load | {"preferred_kw": 3}),
        {"flexible_loads": {"it": hourly(2, h1=4, h9=0)}},
        site(flexible_loads=load),
    )
    assert done.meter_kw == pytest.approx(hourly(3, h1_3=4, h9=1))


def test_a_plant_gives_more_than_was_forecast_unless_the_plan_or_the_connection_curtails_it():
    real = site(sun=hourly(0, h10_12=6, h12=9), grid={"export_limit_kw": 7})
    done = run(real, {"renewables": {"roof": hourly(0, h10=4, h11=1, h12=4)}}, site(sun=hourly(0, h10_13=4)))
    assert done.meter_kw[10:13] == pytest.approx([-6, -1, -7])


@pytest.mark.parametrize("seed", range(6))
def test_with_a_perfect_forecast_every_kind_of_asset_runs_as_planned_at_the_planned_cost(seed):
    for tables in random_community(seed)[0].values():
        prepared = prepare(
            tables | {"grid": tables["grid"] | {"buy_price": 0.3, "sell_price": 0.1, "peak_price_per_kw": 0}}
        )
        schedule, size_kw = prepared.model.schedule(prepared.alone.x), prepared.model.size_kw
        done = operate(prepared.site, DAY, Orders(schedule, np.zeros(24), prepared.site))
        assert done.meter_kw == pytest.approx(
            np.subtract(schedule["import_kw"], schedule["export_kw"]), abs=1e-4 * size_kw
        )
        bill = np.where(done.meter_kw > 0, 0.3, 0.1) @ done.meter_kw
        assert bill + done.running_cost == pytest.approx(prepared.alone.cost, abs=1e-4 * size_kw)


def test_what_the_fuse_cannot_carry_stays_off_and_the_plant_gives_way():
    stay = {"arrive": "10:00", "depart": "12:00", "arrival_kwh": 20, "departure_kwh": 40}
    car = {"capacity_kwh": 60, "charge_kw": 11, "min_charge_kw": 4.14, "stays": [stay]}
    oven = {"preferred_kw": hourly(0, h19_21=5), "max_kw": 5, "discomfort": 0, "in_one_run": True}
    grid = {"import_limit_kw": 3, "export_limit_kw": 0}
    done = run(site(sun=1, grid=grid, vehicles=car, flexible_loads=oven))
    assert done.meter_kw == pytest.approx([0] * 24)
    assert done.remarks == [
        "flexible_loads['it'] found no room for its run",
        "vehicles['it'] could not be charged in time",
    ]
