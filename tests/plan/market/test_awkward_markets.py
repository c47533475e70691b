"""Awkward days that concern the whole market."""

import numpy as np
import pytest

from agents.solving import exact
from gridpact.local.memory import clear_in_memory
from tests.agents.site.audit import cycling_kw
from tests.agents.site.building import LONG_DAY, SHORT_DAY, hourly, site
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community

pytestmark = pytest.mark.parametrize("topology", ["bilateral", "pool"])

BATTERY = {"capacity_kwh": 40, "initial_kwh": 20, "charge_kw": 10, "discharge_kw": 10}
LOSSY = BATTERY | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
SUNNY, BUSY = site(load=5, sun=hourly(0, h10_15=40), batteries=LOSSY), site(load=20)
FREE = {"buy_price": 0, "sell_price": 0}


@pytest.mark.parametrize(
    "sites",
    [
        pytest.param({"a": SUNNY}, id="one member"),
        pytest.param(dict.fromkeys("abc", SUNNY), id="identical members"),
        pytest.param({"a": site(load=3), "b": site(load=9), "c": site()}, id="only buyers"),
        pytest.param(
            {"a": site(sun=9, grid=FREE, batteries=BATTERY), "b": site(load=4, grid=FREE)}, id="zero prices"
        ),
    ],
)
def test_with_nothing_to_gain_the_day_is_agreed_with_no_trades(sites, topology):
    result = Case.of(sites, topology=topology).clear()
    assert not any(entry["trading"] for entry in result["members"].values())
    assert result["totals"]["saving"] == 0


@pytest.mark.parametrize(
    ("date", "minutes", "slots"),
    [(SHORT_DAY, 60, 23), (LONG_DAY, 60, 25), (SHORT_DAY, 15, 92), (LONG_DAY, 15, 100)],
)
def test_days_on_which_the_clocks_change_clear(date, minutes, slots, topology):
    sites = {"a": site(sun=10), "b": site(load=4), "c": site(load=1)}
    result = Case.of(sites, date, minutes, topology=topology).clear()
    assert len(result["slots"]) == slots
    assert result["totals"]["saving"] == pytest.approx(5 * 0.2 * slots * minutes / 60, rel=1e-3)


def test_a_trade_limit_a_thousand_times_too_large_still_converges(topology):
    arguments = ordinary_community(4, members=4)
    arguments["trade_limit_kw"] = {name: 1000 * kw for name, kw in arguments["trade_limit_kw"].items()}
    case = Case.of(**arguments, topology=topology)
    case.check_against_central(case.clear())


@pytest.mark.parametrize(
    "grid",
    [
        pytest.param({"buy_price": hourly(0.3, h2_5=-0.2), "sell_price": -0.25}, id="negative prices"),
        pytest.param({"sell_price": hourly(0.1, h17_20=0.45)}, id="selling pays more than buying costs"),
        pytest.param({"import_limit_kw": hourly(100, h20_22=0)}, id="an outage"),
    ],
)
def test_odd_tariffs_and_outages_reach_the_central_saving(grid, topology):
    odd = SUNNY | {"grid": SUNNY["grid"] | grid}
    case = Case.of({"odd": odd, "busy": BUSY, "other": SUNNY}, topology=topology)
    case.check_against_central(case.clear())


def test_a_battery_without_wear_rests_while_energy_is_going_spare(topology):
    spare = site(sun=50, batteries=LOSSY, grid={"export_limit_kw": 0})
    result = Case.of({"spare": spare, "b": site(load=5), "c": site(load=2)}, topology=topology).clear()
    schedule = result["members"]["spare"]["schedule"]
    assert cycling_kw(schedule) == 0
    assert np.sum(schedule["batteries"]["it"]["charge_kw"]) <= 1e-4


def test_a_member_with_a_trade_limit_of_zero_stands_alone(topology):
    case = Case.of(
        {"a": SUNNY, "b": BUSY, "c": BUSY}, trade_limit_kw={"a": 50, "b": 0, "c": 50}, topology=topology
    )
    result = case.clear()
    assert [entry["trading"] for entry in result["members"].values()] == [True, False, True]


def test_a_solver_that_stops_short_is_never_published(topology, monkeypatch):
    case = Case.of({"a": SUNNY, "b": BUSY, "c": BUSY}, topology=topology)
    monkeypatch.setattr(
        exact,
        "interior_point",
        lambda scaled, origin, **_: exact.Attempt(
            "MaxIterations", scaled.upper / 2, np.zeros_like(scaled.floor)
        ),
    )
    result = clear_in_memory(case.community, case.day, case.sites)
    assert result["status"] == "no_agreement"
    assert "stopped short" in result["reason"]
    case.check(result)
