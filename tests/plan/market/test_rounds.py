"""How soon the rounds end. Their number is the same on every run, unlike their time."""

import numpy as np
import pytest

from agents.plan.bidding import Bids
from common.market.admm import next_prices
from tests.agents.site.building import site
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community


@pytest.mark.parametrize("relaxation", [1.0, 1.3, 1.4])
def test_balanced_proposals_cancel_and_the_sensitive_member_gives_way(relaxation):
    members, prices = [Bids(np.full((1, 1), target)) for target in (2.0, -2.0)], np.full((1, 1), 0.2)
    for bids, proposal, sensitivity in zip(members, (6.0, -5.0), (99.0, 1.0), strict=True):
        bids.follow(prices, relaxation)
        bids.proposals, bids.sensitivities = np.full((1, 1), proposal), np.full((1, 1), sensitivity)
        bids.follow(next_prices(prices, np.ones((1, 1)), np.full((1, 1), 100.0), relaxation), relaxation)
    assert [bids.balanced.item() for bids in members] == pytest.approx([5.01, -5.01])


def test_stopping_early_leaves_no_grid_energy_passing_through_the_seller():
    sun_kw = np.array([0, 0, 0, 0, 0, 1, 5, 12, 22, 32, 40, 44, 45, 43, 38, 30, 20, 11, 4, 1, 0, 0, 0, 0])
    limits = {"import_limit_kw": 200, "export_limit_kw": 200}
    sites = {"farm": site(load=5, sun=sun_kw.tolist(), grid=limits), "mill": site(load=20, grid=limits)}
    mill = Case.of(sites, trade_limit_kw=100).clear()["members"]["mill"]
    assert (mill["trade_kw"] <= (sun_kw - 5).clip(0) + 0.01).all()
    assert mill["payment"] == pytest.approx(185 * 0.2, abs=0.01)  # kWh, midway between the two tariffs


def rounds(seeds, money=1.0):
    terms = {"topology": "pool", "min_margin_per_kwh": 0.001 * min(money, 1)}
    cases = (Case.of(**ordinary_community(seed, money=money) | terms) for seed in seeds)
    return [case.clear()["rounds"]["trading"] for case in cases]


@pytest.mark.slow
def test_ordinary_pools_take_a_median_of_at_most_18_rounds():
    assert np.median(rounds(range(40))) <= 18


@pytest.mark.slow
@pytest.mark.parametrize("money", [0.01, 150])
def test_prices_far_from_the_typical_one_take_at_most_100_rounds(money):
    assert max(rounds(range(20), money)) <= 100


def test_a_first_price_a_hundred_times_too_high_costs_only_a_few_rounds():
    assert np.median(np.subtract(rounds(range(7), 0.01), rounds(range(7)))) <= 4
