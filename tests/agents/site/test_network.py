"""Networks worked by hand. At noon a seller has 10 kW that fetch 0.10, and a buyer pays 0.30 for 10 kW."""

import numpy as np
import pytest

from tests.agents.site.building import clear_tables, hourly, saving, site

SELLER, BUYER, EMPTY = site(sun=hourly(0, h12=10)), site(load=hourly(0, h12=10)), site()
PAIR = {"seller": SELLER, "buyer": BUYER}


def near(expected):
    return pytest.approx(expected, abs=1e-4)


def noon(central, name):
    return central.members[name].flows_kw[:, 12].tolist()


@pytest.mark.parametrize(
    ("link", "sent", "saved"),
    [
        ({}, 10, 10 * 0.2),
        ({"loss": 0.1}, 10, 9 * 0.3 - 10 * 0.1),
        ({"fee_per_kwh": 0.05}, 10, 10 * 0.15),
        ({"limit_kw": 4}, 4, 4 * 0.2),
        ({"limit_kw": 4, "loss": 0.25, "fee_per_kwh": 0.05}, 4, 3 * 0.3 - 4 * 0.15),
        ({"fee_per_kwh": 0.1995}, 0, 0),
        ({"loss": 0.7}, 0, 0),
    ],
)
def test_link_carries_what_pays_after_its_loss_and_fee(link, sent, saved):
    central, _ = clear_tables(PAIR, links=[{"between": ["seller", "buyer"], **link}])
    assert noon(central, "buyer") == near([sent])
    assert noon(central, "buyer")[0] <= link.get("limit_kw", 100)
    assert saving(central) == near(saved)


def test_each_end_pays_half_of_a_pool_fee():
    central, _ = clear_tables(PAIR, topology="pool", fee_per_kwh=0.04)
    assert [member.cost_operating for member in central.members.values()] == near([0.2, 0.2])


def test_energy_passes_through_a_member_and_loses_on_each_link():
    links = [{"between": ["seller", "middle"], "loss": 0.1}, {"between": ["middle", "buyer"], "loss": 0.1}]
    central, _ = clear_tables(PAIR | {"middle": EMPTY}, links=links, resale=False)
    assert noon(central, "middle") == near([10, -9])
    assert saving(central) == near(8.1 * 0.3 - 1)


def test_trade_limit_caps_the_sum_of_the_links():
    links = [{"between": ["seller", "buyer"]}, {"between": ["other", "buyer"]}]
    central, _ = clear_tables(PAIR | {"other": SELLER}, links=links, trade_limit_kw=6)
    assert sum(noon(central, "buyer")) == near(6)


def test_island_with_nothing_to_gain_keeps_its_own_schedule():
    links = [{"between": ["seller", "buyer"]}, {"between": ["c", "d"]}]
    central, _ = clear_tables(PAIR | {"c": BUYER, "d": BUYER, "unlinked": SELLER}, links=links)
    assert saving(central) == near(2)
    for member in map(central.members.get, ("c", "d", "unlinked")):
        assert not member.flows_kw.any()
        assert (member.schedule, member.cost_operating) == (member.schedule_alone, member.cost_alone)


@pytest.mark.parametrize(("resale", "saved"), [(True, 3 * 0.2 + 7 * 0.1), (False, 3 * 0.2)])
def test_without_resale_a_member_sells_only_what_it_produces(resale, saved):
    cheap = site(
        sun=hourly(0, h12=1),
        grid={"buy_price": 0.2},
        generators={"max_kw": hourly(0, h12=2), "fuel_per_kwh": 0},
    )
    assert saving(clear_tables({"cheap": cheap, "buyer": BUYER}, resale=resale)[0]) == near(saved)


@pytest.mark.parametrize(
    ("grid", "saved"), [({"export_limit_kw": 4}, 4 * 0.2 + 6 * 0.3), ({"connection_limit_kw": 4}, 4 * 0.2)]
)
def test_connection_limit_holds_trades_too(grid, saved):
    assert saving(clear_tables(PAIR | {"seller": site(sun=hourly(0, h12=10), grid=grid)})[0]) == near(saved)


def test_trade_spares_the_buyer_its_peak_charge():
    buyer = site(load=hourly(0, h12=10), grid={"peak_price_per_kw": 1, "peak_so_far_kw": 7})
    seller = site(sun=hourly(0, h12=10), grid={"import_limit_kw": 0})
    assert saving(clear_tables({"seller": seller, "buyer": buyer})[0]) == near(2 + 3)


@pytest.mark.parametrize(("sun", "price"), [(4, 0.3 - 0.0005), (40, 0.1 + 0.0005)])
@pytest.mark.parametrize("slot_minutes", [60, 30])
def test_price_is_that_of_the_side_with_more_to_trade(sun, price, slot_minutes):
    sites = {"seller": site(sun=sun, grid={"import_limit_kw": 0}), "buyer": site(load=10)}
    assert clear_tables(sites, slot_minutes=slot_minutes)[0].prices == near(price)


def test_lossy_link_never_runs_both_ways_to_burn_energy_at_a_negative_price():
    # The one gain left is the tenth of the buyer's 10 kW that the link loses: 1.11 kWh more are paid for.
    grid = {"buy_price": hourly(0.3, h12=-0.5), "sell_price": -1}
    sites = {"seller": site(grid=grid), "buyer": site(load=hourly(0, h12=10), grid=grid)}
    central, _ = clear_tables(sites, links=[{"between": ["seller", "buyer"], "loss": 0.1}])
    assert 0 <= saving(central) <= 0.5 * 10 / 9 + 1e-4


@pytest.mark.parametrize("sites", [{"a": BUYER}, {"a": BUYER, "b": BUYER}, {"a": EMPTY, "b": EMPTY}])
@pytest.mark.parametrize("margin", [0, 0.001])
def test_nothing_to_gain_means_no_trade(sites, margin):
    central, _ = clear_tables(sites, min_margin_per_kwh=margin)
    assert not np.any([member.flows_kw for member in central.members.values()])
    assert saving(central) == 0
