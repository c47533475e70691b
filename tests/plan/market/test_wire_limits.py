"""Limits at a site's connection, which count trades too, on cases worked by hand."""

import numpy as np
import pytest

from agents.plan.overloads import planned_meter_kw
from agents.plan.results import plan_warnings
from tests.agents.site.building import LONG_DAY, hourly, prepare, refusal, site
from tests.plan.market.bars import Case

SUNNY, EVENING = hourly(0, h11_14=10), hourly(0, h19=9)
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 5}


def wired(inflow_kw, outflow_kw, **assets):
    """A site with no limits but those of its wire."""
    grid = {"inflow_limit_kw": inflow_kw, "outflow_limit_kw": outflow_kw, "buy_price": 0.3, "sell_price": 0.1}
    return site(**assets) | {"grid": grid}


def both_ways(sites, **terms):
    case = Case.of(sites, **terms)
    return case.clear(), case.central()


@pytest.mark.parametrize(
    ("outflow_kw", "terms", "sold_kwh"),
    [
        (6, {"resale": False}, 18),
        (hourly(6, h11=2, h13=0), {"topology": "pool", "settlement": "metered"}, 8),
        (6, {"links": [{"between": ("a", "b")}]}, 18),
    ],
    ids=["a feed-in cap", "an operating envelope", "over a link"],
)
def test_a_feed_in_cap_counts_trades_and_leaves_the_evenings_load_alone(outflow_kw, terms, sold_kwh):
    sites = {"a": wired(20, outflow_kw, load=EVENING, sun=SUNNY), "b": site(load=10)}
    for result in both_ways(sites, **terms):
        assert result["totals"]["saving"] == pytest.approx(sold_kwh * (0.30 - 0.10), rel=1e-3)
        assert (planned_meter_kw(result["members"]["a"]) >= -np.array(outflow_kw) - 1e-5).all()
        assert planned_meter_kw(result["members"]["a"])[19] == pytest.approx(9)
        assert plan_warnings(result) == []


def test_nothing_is_traded_over_a_dead_line_and_the_battery_is_ready_for_it():
    dead = hourly(50, h10_12=0)
    sites = {"a": wired(dead, dead, load=2, batteries=BATTERY), "b": site(sun=hourly(0, h10_12=8))}
    for result in both_ways(sites, resale=False):
        assert result["totals"]["saving"] == pytest.approx(0, abs=1e-6)
        assert result["members"]["a"]["schedule"]["batteries"]["it"]["energy_kwh"][9] >= 2 * 2 - 1e-5


def test_a_fuse_limits_what_a_battery_buys_from_neighbours():
    # 3 kW pass the fuse for two hours, each kWh saving 0.20.
    sites = {"a": wired(3, 50, load=2, batteries=BATTERY), "b": site(sun=hourly(0, h10_12=8))}
    for result in both_ways(sites):
        assert result["totals"]["saving"] == pytest.approx(6 * 0.2, rel=1e-3)


@pytest.mark.parametrize("sell_price", [0.1, hourly(0.1, h12=0.31)], ids=["plain", "selling above buying"])
def test_trades_beyond_an_export_limit_stay_allowed_and_get_a_warning(sell_price):
    grid = {"export_limit_kw": 6, "sell_price": sell_price}
    for result in both_ways({"a": site(sun=SUNNY, grid=grid), "b": site(load=10)}, resale=False):
        assert planned_meter_kw(result["members"]["a"]).min() == pytest.approx(-10, rel=1e-3)
        (warning,) = plan_warnings(result)
        assert warning.startswith("a: grid: the plan sends more out of the site than export_limit_kw")
        assert warning.endswith("10 kW where the limit is 6, and passes it in the slots 11:00 to 13:00")
        assert "rename it to outflow_limit_kw" in warning


def test_purchases_in_an_outage_of_the_import_limit_get_a_warning():
    home = site(load=2, batteries=BATTERY, grid={"import_limit_kw": hourly(50, h10_12=0)})
    (warning,) = plan_warnings(Case.of({"a": home, "b": site(sun=hourly(0, h10_12=8))}).central())
    assert "more into the site than import_limit_kw" in warning and "7 kW where the limit is 0" in warning


def test_a_site_that_states_both_limits_sells_beyond_the_grids_without_a_warning():
    farm = site(sun=SUNNY, grid={"export_limit_kw": 0, "outflow_limit_kw": 8})
    result = Case.of({"a": farm, "b": site(load=10)}).central()
    assert result["totals"]["saving"] == pytest.approx(3 * 8 * 0.3, rel=1e-6)
    assert plan_warnings(result) == []


def test_the_direction_that_a_meter_was_given_is_no_limit_to_warn_of():
    # At noon the home only imports from the grid, having nothing to spare alone, and the farm only exports.
    grid = {"sell_price": hourly(0.1, h12=0.31)}
    farm = site(sun=hourly(0, h12=5), batteries=BATTERY, grid=grid)
    home = site(load=hourly(0, h12=5), batteries=BATTERY, grid=grid | {"buy_price": hourly(0.3, h12=0.05)})
    assert plan_warnings(Case.of({"farm": farm, "home": home}).central()) == []


def test_a_direction_needs_one_of_its_two_limits():
    tables = {"grid": {"inflow_limit_kw": 5, "buy_price": 0.3, "sell_price": 0.1}}
    assert refusal(tables) == (
        "home.toml: grid.export_limit_kw: is missing; give it, or outflow_limit_kw, which counts trades too"
    )


def test_a_bad_wire_limit_is_reported_once_and_by_its_own_key():
    assert refusal(wired(-1, 5)) == "home.toml: grid.inflow_limit_kw: is -1 at 00:00, but cannot be negative"


@pytest.mark.parametrize("source", ["timetable", "file"])
def test_a_limit_that_changes_within_a_slot_counts_at_its_lowest(source, tmp_path):
    cap = [{"hours": "11:30-12:15", "value": 2}, {"value": 6}]
    if source == "file":  # as an operator publishes an envelope: by quarter-hour, with exports negative
        date = Case.of({"a": site()}).day.date
        rows = [f"{date} {n // 4:02}:{n % 4 * 15:02},{-2 if 46 <= n < 49 else -6}\n" for n in range(96)]
        (tmp_path / "envelope.csv").write_text("".join(["time,limit_kw\n", *rows]))
        cap = {"file": str(tmp_path / "envelope.csv"), "scale": -1}
    for result in both_ways({"a": wired(20, cap, sun=SUNNY), "b": site(load=10)}):
        assert result["members"]["b"]["trade_kw"][11:14] == pytest.approx([2, 2, 6], abs=1e-2)


def test_a_limit_with_a_value_for_each_slot_serves_on_the_day_that_the_clocks_change():
    limits_kw = list(range(1, 26))
    grid = prepare(wired(limits_kw, 0), date=LONG_DAY).model.site.grid
    assert grid.inflow_limit_kw.tolist() == limits_kw
