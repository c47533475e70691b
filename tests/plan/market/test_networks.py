"""Links, fees and resale through the whole protocol, on cases worked by hand."""

import numpy as np
import pytest

from gridpact.examples import DEMO_DATES, Example
from gridpact.local.memory import clear_in_memory
from tests.agents.site.building import hourly, site
from tests.agents.site.random_sites import random_community
from tests.plan.market.bars import Case

SELLER, BUYER = site(sun=hourly(0, h12=100)), site(load=hourly(0, h12=50))


def test_a_link_reports_its_flow_loss_fee_and_congestion():
    # 20 kWh are sent and 18 arrive: 18 · 0.30 − 20 · 0.10 − 20 · 0.02 = 3.
    link = {"between": ("farm", "mill"), "limit_kw": 20, "loss": 0.1, "fee_per_kwh": 0.02}
    result = Case.of({"farm": SELLER, "mill": BUYER}, links=[link]).clear()
    (shown,) = result["links"]
    assert max(shown["flow_kw"]) <= 20
    assert shown["flow_kw"] == pytest.approx(hourly(0, h12=20), abs=0.01)
    assert (shown["loss_kwh"], shown["fee"]) == pytest.approx((2, 0.4), rel=1e-3)
    assert shown["congested_slots"] == ["2016-04-12T12:00:00+02:00"]
    assert (result["totals"]["saving"], result["totals"]["network_fees"]) == pytest.approx((3, 0.4), rel=1e-3)


def test_a_member_that_only_passes_energy_on_is_a_trader():
    hut = site(grid={"import_limit_kw": 0, "export_limit_kw": 0})
    links = [{"between": ("farm", "hut")}, {"between": ("hut", "mill")}]
    result = Case.of({"farm": SELLER, "hut": hut, "mill": BUYER}, links=links).clear()
    assert result["members"]["hut"]["trading"]
    assert [entry["saving"] for entry in result["members"].values()] == pytest.approx([10 / 3] * 3, rel=1e-3)


def test_islands_bargain_separately_and_an_unlinked_member_stands_alone():
    sites = {"a": SELLER, "b": BUYER, "c": SELLER, "d": site(load=hourly(0, h12=10)), "e": BUYER}
    case = Case.of(sites, links=[{"between": ("a", "b")}, {"between": ("c", "d")}])
    for result in (case.clear(), case.central()):
        assert [entry["saving"] for entry in result["members"].values()] == pytest.approx(
            [5, 5, 1, 1, 0], rel=1e-3
        )
        assert {(each["payer"], each["payee"]) for each in result["payments"]} == {("b", "a"), ("d", "c")}


@pytest.mark.parametrize(("fee", "saving", "owed"), [(0.05, 7.5, 2.5), (0.25, 0, 0)])
def test_a_pools_fee_is_a_real_cost_and_can_outweigh_the_gain(fee, saving, owed):
    totals = Case.of(
        {"farm": SELLER, "mill": BUYER, "hut": site()}, topology="pool", fee_per_kwh=fee
    ).clear()["totals"]
    assert (totals["saving"], totals["network_fees"]) == pytest.approx((saving, owed), rel=1e-3)


@pytest.mark.parametrize(("resale", "saving"), [(True, 10 * 0.2 + 40 * 0.1), (False, 10 * 0.2)])
def test_without_resale_a_member_sells_only_what_it_produces(resale, saving):
    cheap = site(sun=hourly(0, h12=10), grid={"buy_price": 0.2})
    result = Case.of({"cheap": cheap, "mill": BUYER}, resale=resale).clear()
    assert result["totals"]["saving"] == pytest.approx(saving, rel=1e-3)


EMPTY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}


@pytest.mark.parametrize(
    ("idle", "saving"),
    [
        ({"batteries": EMPTY | {"wear_per_kwh": 0.1}}, 0),
        ({"generators": {"max_kw": 5, "fuel_per_kwh": 0.4}}, 0),
        # Its 5 kW move 20 kWh in the four hours: 15 in, and 5 out to make room for the last of them.
        ({"batteries": EMPTY | {"wear_per_kwh": 0.05}}, 15 * (0.15 - 2 * 0.05)),
    ],
    ids=["a battery", "a generator", "a battery that is worth cycling"],
)
def test_without_resale_idle_equipment_does_not_let_a_member_export_its_purchases(idle, saving):
    farm = site(sun=hourly(0, h10_14=5), grid={"sell_price": 0.05})
    case = Case.of({"a": site(grid={"sell_price": 0.2}, **idle), "farm": farm}, resale=False)
    for result in (case.central(), clear_in_memory(case.community, case.day, case.sites)):
        assert result["totals"]["saving"] == pytest.approx(saving, abs=1e-3)


def test_a_full_mesh_splits_trades_pro_rata_with_none_in_circles():
    sites = {"a": site(sun=hourly(0, h12=30)), "b": site(sun=hourly(0, h12=10))}
    sites |= {"c": site(load=hourly(0, h12=8)), "d": site(load=hourly(0, h12=32))}
    trades = {(each["seller"], each["buyer"]): each["kw"][12] for each in Case.of(sites).clear()["trades"]}
    assert trades == pytest.approx({("a", "c"): 6, ("a", "d"): 24, ("b", "c"): 2, ("b", "d"): 8}, rel=1e-3)


def test_the_village_reaches_the_central_saving_within_its_links_limits():
    case = Case.read(Example.VILLAGE.folder / "community.toml", DEMO_DATES[Example.VILLAGE])
    result = case.clear()
    case.check_against_central(result)
    assert any(link["congested_slots"] for link in result["links"])
    assert all(np.abs(link["flow_kw"]).max() <= (link["limit_kw"] or np.inf) for link in result["links"])


def paid_to_take(load_kw, price=-0.1):
    return site(
        load=load_kw, grid={"buy_price": hourly(0.3, h12_14=price), "sell_price": hourly(0.1, h12_14=-0.2)}
    )


@pytest.mark.parametrize("limit", [{"limit_kw": 10}, {}, {"limit_kw": 3}], ids=["limited", "free", "full"])
@pytest.mark.parametrize("loads_kw", [(1, 5), (5, 1)])
def test_at_a_negative_price_the_reference_sends_a_lossy_link_the_way_that_loses_most(limit, loads_kw):
    # For two hours the larger load is served over the link, and the grid pays 0.10 for each kWh lost.
    sent_kw = min(5 / 0.9, limit.get("limit_kw", np.inf))
    sites = dict(zip("ab", map(paid_to_take, loads_kw), strict=True))
    case = Case.of(sites, links=[{"between": ("a", "b"), "loss": 0.1} | limit])
    case.check(central := case.central())
    assert central["totals"]["saving"] == pytest.approx(2 * 0.1 * sent_kw * 0.1, abs=1e-4)


def test_the_reference_chooses_the_ways_of_a_chain_of_lossy_links_together():
    # All that b and c use comes from a: (1 + 5 / 0.9) / 0.9 kW are sent for their 6.
    sites = {"a": paid_to_take(2), "b": paid_to_take(1), "c": paid_to_take(5)}
    case = Case.of(sites, links=[{"between": tuple(pair), "loss": 0.1} for pair in ("ab", "bc")])
    saving = case.central()["totals"]["saving"]
    assert saving == pytest.approx(2 * 0.1 * ((1 + 5 / 0.9) / 0.9 - 6), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 9, 14, 15, 26])
def test_on_lossy_links_at_negative_prices_the_agents_come_close_to_the_reference_and_never_pass_it(seed):
    sites, terms = random_community(seed, lowest_price=-0.1)
    case = Case.of(sites, **terms)
    assert any(link.loss for link in case.community.links)
    result, central = case.clear(), case.central()
    assert result["totals"]["saving"] >= 0.999 * central["totals"]["saving"]
    assert case.objective(central) <= case.objective(result) + 1e-5
