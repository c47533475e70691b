"""What a study takes from one day into the next, and whose energy it calls whose."""

import datetime as dt
from dataclasses import replace

import pytest

from gridpact.api.community import parts_of
from gridpact.studies.jobs import Study, study_steps
from gridpact.studies.summary import _derived
from tests.agents.site.building import hourly, site
from tests.gridpact.communities import community

BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5}


def studied(sites, days, first="2026-06-01", contributions=False):
    """Each member's figures, summed over the days."""
    start, carry, totals = dt.date.fromisoformat(first), {}, {name: {} for name in sites}
    for job in study_steps(
        Study(*parts_of(community(sites)), start, start + dt.timedelta(days - 1), "protocol", contributions)
    ):
        day = replace(job, carry=carry).run()
        carry = day["carry"] if job.chained else {}
        for name, figures in day["members"].items():
            totals[name] = {key: totals[name].get(key, 0) + (value or 0) for key, value in figures.items()}
    return totals


@pytest.mark.parametrize(("first", "months"), [("2026-06-01", 1), ("2026-06-29", 2)])
def test_a_peak_is_billed_once_a_month(first, months):
    # Each peaks at 10 kW for an hour, at 10 a kW. Together they never need more than 12.
    sites = {
        name: site(load=hourly(2, **{hour: 10}), grid={"peak_price_per_kw": 10})
        for name, hour in (("a", "h18"), ("b", "h8"))
    }
    for figures in studied(sites, 4, first, contributions=True).values():
        assert figures["cost_alone"] == pytest.approx(4 * 56 * 0.3 + months * 100, abs=0.01)
        assert (figures["saving"], figures["contribution"]) == pytest.approx(
            (months * 40, months * 80), abs=0.05
        )


@pytest.mark.parametrize(
    ("battery", "extra_kwh"),
    [
        ({"initial_kwh": 9, "final_kwh": 1}, -8),
        ({"initial_kwh": 1, "final_kwh": 9}, 8),
        ({"initial_kwh": 1, "depth_of_discharge": 0.5}, 4),
    ],
)
def test_a_battery_changes_its_level_once_and_not_every_day(battery, extra_kwh):
    figures = studied({"home": site(load=1, batteries=BATTERY | battery)}, 3)["home"]
    assert [figures["import_kwh"], figures["import_alone_kwh"]] == pytest.approx(
        [72 + extra_kwh] * 2, abs=1e-3
    )


@pytest.mark.parametrize(
    ("planning", "daily_saving", "warns"),
    [({}, 2.8, True), ({"look_ahead": False}, 2.8, False), ({"look_ahead": True}, 1.4, False)],
)
def test_a_battery_that_is_held_at_midnight_by_default_is_pointed_out(planning, daily_saving, warns):
    # Of 15 kWh of sun, 8 could meet the next night's load. Held empty, the battery leaves 14 to trade.
    home = site(load=hourly(0, h0_8=1), sun=hourly(0, h10_15=3), batteries=BATTERY | {"initial_kwh": 0})
    sites = {"home": home | {"planning": planning}, "neighbour": site(load=1)}
    two, three = (sum(each["saving"] for each in studied(sites, days).values()) for days in (2, 3))
    assert three - two == pytest.approx(daily_saving, abs=0.01)
    period = dt.date(2026, 6, 1), dt.date(2026, 6, 2)
    first_day = next(study_steps(Study(*parts_of(community(sites)), *period)))
    assert ("is back at initial_kwh every midnight" in str(first_day.warnings)) == warns


def test_a_buildings_first_warmth_is_spent_once():
    pump = {"max_kw": 10, "cop": 2, "outdoor_c": 0, "heat_loss_kw_per_c": 0.1, "heat_capacity_kwh_per_c": 10}
    pump |= {"min_c": 20, "max_c": 24, "initial_c": 23, "final_c": 20}
    two, three = (studied({"home": site(heat_pumps=pump)}, days)["home"]["import_kwh"] for days in (2, 3))
    assert three - two == pytest.approx(24 * 20 * 0.1 / 2, abs=1e-3)


def test_a_cars_first_charge_counts_once():
    stay = {"arrive": "18:00", "depart": "07:00", "arrival_kwh": 20, "departure_kwh": 50}
    car = {"capacity_kwh": 60, "charge_kw": 11, "initial_kwh": 45, "stays": [stay]}
    assert studied({"home": site(vehicles=car)}, 3)["home"]["import_kwh"] == pytest.approx(
        5 + 30 + 30, abs=1e-3
    )


@pytest.mark.parametrize(
    ("neighbour", "own_share"),
    [
        (site(grid={"buy_price": 0.2}), 0.0),
        (site(grid={"buy_price": hourly(0.5, h2=0.1)}, batteries=BATTERY | {"initial_kwh": 0}), 0.0),
        (site(grid={"buy_price": 0.2}, sun=hourly(0, h18=1)), 0.25),
    ],
    ids=["passed on", "stored first", "partly sun"],
)
def test_grid_power_from_a_neighbour_is_no_self_sufficiency(neighbour, own_share):
    figures = studied({"home": site(load=hourly(0, h18=4)), "neighbour": neighbour}, 1)["home"]
    assert figures["bought_kwh"] == pytest.approx(4, abs=0.01)
    assert _derived(figures)["self_sufficiency"] == pytest.approx(own_share, abs=0.005)
