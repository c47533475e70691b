"""The same bars on seeded random communities, against the central solve."""

import random
from collections import deque

import pytest

from agents.machine import AgentMachine, Outcome, Pledge
from clearinghouse.machine import HouseMachine, Send
from gridpact.memory import with_throwaway_keys
from tests.market.bars import Case
from tests.market.communities import ordinary_community
from tests.site.building import site
from tests.site.random_sites import random_community

TOPOLOGIES = ["bilateral", "pool"]


def seeds(quick, in_all):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(in_all)]


@pytest.mark.parametrize("seed", seeds(8, 130))
def test_ordinary_communities_meet_every_bar(seed):
    case = Case.of(**ordinary_community(seed), topology=TOPOLOGIES[seed % 2])
    case.check_against_central(case.clear())


@pytest.mark.parametrize("seed", seeds(3, 50))
def test_communities_with_every_asset_and_network_meet_every_bar(seed):
    sites, terms = random_community(seed)
    case = Case.of(sites, **terms)
    case.check_against_central(case.clear())


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("seed", seeds(1, 8))
def test_the_result_scales_with_power_and_with_money(seed, topology):
    def totals(**scales):
        return Case.of(**ordinary_community(seed, members=4, **scales), topology=topology).clear()["totals"]

    plain = totals()
    for scales, factor in (({"power": 0.01}, 0.01), ({"power": 100}, 100), ({"money": 100}, 100)):
        scaled = totals(**scales)
        assert scaled["cost_alone"] == pytest.approx(factor * plain["cost_alone"], rel=1e-5)
        assert scaled["saving"] == pytest.approx(factor * plain["saving"], rel=1e-3)


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("seed", seeds(1, 16))
def test_a_bystander_on_the_common_tariff_gets_no_trade_and_no_share(seed, topology):
    arguments = ordinary_community(seed, members=3)
    tariff = {key: arguments["sites"]["site0"]["grid"][key] for key in ("buy_price", "sell_price")}
    for tables in arguments["sites"].values():
        tables["grid"] |= tariff | {"import_limit_kw": 5000}
    arguments["sites"]["bystander"] = site(grid=tariff | {"import_limit_kw": 5000, "export_limit_kw": 5000})
    arguments["trade_limit_kw"]["bystander"] = 5000
    entry = Case.of(**arguments, topology=topology).clear()["members"]["bystander"]
    assert (entry["trading"], entry["payment"]) == (False, 0)


def clear_in_shuffled_order(case, seed):
    community, house_key, keys = with_throwaway_keys(case.community)
    house = HouseMachine(community, case.day, house_key, 0.0)
    agents = {
        name: AgentMachine(community, case.day, name, keys[name], case.sites[name], 0.0) for name in keys
    }
    pending = deque((name, action) for name, agent in agents.items() for action in agent.tick(0.0))
    rng = random.Random(seed)
    while pending:
        rng.shuffle(pending)
        name, action = pending.pop()
        if not isinstance(action, Pledge | Outcome):
            for send in house.receive(name, name.encode(), action, 0.0):
                if isinstance(send, Send):
                    pending.extend(
                        (send.member, each) for each in agents[send.member].receive(send.message, 0.0)
                    )
    return {name: agent.outcome.result | {"agreement_root": None} for name, agent in agents.items()}


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_the_order_in_which_messages_arrive_changes_no_digit(topology):
    case = Case.of(**ordinary_community(3, members=5), topology=topology)
    first = clear_in_shuffled_order(case, 1)
    assert any(result["members"][name]["trading"] for name, result in first.items())
    assert clear_in_shuffled_order(case, 2) == first
