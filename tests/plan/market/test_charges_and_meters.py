"""Plans under charges, and under settlement on meters. By default sites buy at 0.30 and sell at 0.10."""

import numpy as np
import pytest

from common.errors import InputError
from common.market.community import parse_community
from gridpact.examples import Example
from tests.agents.site.building import hourly, site
from tests.agents.site.random_sites import random_community
from tests.plan.market.bars import Case

METERED = {"topology": "pool", "settlement": "metered"}
PAIR = {"a": site(sun=hourly(0, h10_14=5)), "b": site(load=10)}
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}


def both_ways(sites, **terms):
    case = Case.of(sites, **terms)
    return case.clear(), case.central()


def passing_kw(result):
    """The most that any member trades beyond what its meter shows."""
    worst = 0.0
    for entry in result["members"].values():
        trade, schedule = np.array(entry["trade_kw"]), entry["schedule"]
        worst = max(
            worst, *np.minimum(schedule["import_kw"], -trade), *np.minimum(schedule["export_kw"], trade)
        )
    return worst


@pytest.mark.parametrize("market", [{}, METERED], ids=["firm", "metered"])
@pytest.mark.parametrize(
    ("charges", "saving", "fees"),
    [
        ({"buyer_per_kwh": 0.05, "seller_per_kwh": 0.02}, 20 * 0.13, {"a": 0.4, "b": 1.0}),
        ({"buyer_per_kwh": hourly(0.05, h10_12=0.25)}, 10 * 0.15, {"a": 0, "b": 0.5}),
        ({"seller_per_kwh": -0.11}, 20 * 0.31, {"a": -2.2, "b": 0}),
        # Sun is short, so the price rises to where the buyer pays 0.30 in all, a sixth of it VAT.
        ({"buyer_per_kwh": 0.1, "vat_percent": 20}, 20 * 0.05, {"a": 0, "b": 3.0}),
        # Invoiced at 0.10, it costs the buyer (0.10 + 0.10) × 1.2.
        ({"buyer_per_kwh": 0.1, "vat_percent": 20, "vat_price_per_kwh": 0.1}, 20 * 0.06, {"a": 0, "b": 2.8}),
    ],
    ids=["both sides", "by time", "premium", "VAT", "VAT on a set price"],
)
def test_charges_count_in_the_plan_and_fall_on_the_side_named(market, charges, saving, fees):
    for result in both_ways(PAIR, charges=charges, **market):
        assert result["totals"]["saving"] == pytest.approx(saving, abs=0.005)
        assert {name: each["network_fee"] for name, each in result["members"].items()} == pytest.approx(
            fees, abs=0.005
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ('[market]\nsettlement = "metered"', "needs market.topology"),
        ("[charges]\nvat_percent = 0.2", "write 20 for 20%"),
        ("[charges]\nbuyer_per_kwh = [1, 2]", "has 2 values"),
        ("[charges]\nbuyer_per_kwh = nan", "not a number"),
        ('[charges]\nbuyer_per_kwh = { file = "a.csv" }', "cannot come from a file"),
    ],
)
def test_terms_that_make_no_sense_are_refused(change, words):
    text = 'name = "c"\ntimezone = "UTC"\ncurrency = "EUR"\nmembers = [{ name = "a", trade_limit_kw = 1 }]\n'
    with pytest.raises(InputError, match=words):
        parse_community(text + change, "community.toml")


@pytest.mark.parametrize(("market", "saving"), [({}, 3.0), ({"resale": False}, 0.0), (METERED, 0.0)])
def test_an_empty_battery_resells_a_neighbours_sun_only_where_resale_is_firm_and_the_result_says_so(
    market, saving
):
    sites = {
        "a": site(grid={"sell_price": 0.2}, batteries=BATTERY | {"wear_per_kwh": 0.1}),
        "b": site(sun=hourly(0, h10_14=5), grid={"sell_price": 0.05}),
    }
    for result in both_ways(sites, **market):
        assert [result["totals"][key] for key in ("saving", "resale_saving")] == pytest.approx(
            [saving] * 2, abs=0.005
        )


def test_cheap_grid_power_reaches_a_neighbour_only_through_a_battery():
    # It can charge in one hour and discharge in the next, and of 5 kW its own load takes 1.
    cheap = site(load=1, grid={"buy_price": hourly(0.3, h3=0.1)}, batteries=BATTERY)
    for result in both_ways(
        {"cheap": cheap, "dear": site(load=hourly(0, h18=9), grid={"buy_price": 0.5})}, **METERED
    ):
        assert result["totals"]["saving"] == pytest.approx(4 * 0.2, abs=0.005)
        assert passing_kw(result) < 1e-5


def test_the_starters_workshop_sells_nothing_on_meters():
    file = Example.STARTER.folder / "community.toml"
    firm, metered = (Case.read(file, "2026-06-01", **market).clear() for market in ({}, METERED))
    assert (
        min(firm["members"]["workshop"]["trade_kw"])
        < -1
        < 0
        <= min(metered["members"]["workshop"]["trade_kw"])
    )
    assert firm["totals"]["resale_saving"] > 1 > 1e-3 > metered["totals"]["resale_saving"]


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(30)]
)
def test_random_communities_plan_only_what_meters_can_show(seed):
    sites, terms = random_community(seed)
    charges = [{}, {"buyer_per_kwh": 0.02, "vat_percent": 21}, {"seller_per_kwh": -0.03}][seed % 3]
    case = Case.of(sites, **terms | METERED | {"links": (), "charges": charges})
    for result in (case.clear(), case.central()):
        assert passing_kw(result) <= 1e-4 * max(each.model.size_kw for each in case.sites.values())


@pytest.mark.parametrize(
    "seed", [26, 17], ids=["buys and sells by turns", "passes energy on in every other round"]
)
def test_rounds_that_chase_a_premium_in_a_cycle_still_end(seed):
    sites, terms = random_community(seed)
    terms |= METERED | {"links": (), "charges": {"seller_per_kwh": -0.03}, "max_rounds": 250}
    result, central = both_ways(sites, **terms)
    assert result["totals"]["saving"] == pytest.approx(central["totals"]["saving"], rel=0.01)
