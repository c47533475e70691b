"""The reference against independent answers, and the agents' program against the reference."""

import copy
import datetime as dt
import json

import numpy as np
import pytest

from agents.site.file import SiteSource
from common.market.community import load_community
from gridpact.examples import Example
from tests.agents.site.audit import audit, cycling_kw
from tests.agents.site.building import best_saving_of_agents, clear, clear_tables, margin_paid, saving
from tests.agents.site.random_sites import random_community
from tests.shared_material import SHARED, needs_shared

LARGE = ("homes-17", "pool-30", "quarter-hours-10")
CASE_DAYS = [
    pytest.param(path.parent.name, date, marks=[pytest.mark.slow] if path.parent.name in LARGE else [])
    for path in sorted(SHARED.glob("cases/*/expected.json"))
    for date in json.loads(path.read_text())
]


def clear_folder(folder, date):
    community = load_community(folder / "community.toml")
    sources = {member.name: SiteSource.read(folder / member.site) for member in community.members}
    return clear(community, community.day(dt.date.fromisoformat(date)), sources)


def assert_agents_can_do_no_better(central, prepared):
    best = best_saving_of_agents(central, prepared)
    assert best == pytest.approx(saving(central) - margin_paid(central, prepared), rel=1e-3, abs=1e-3)


@needs_shared
@pytest.mark.parametrize(("case", "date"), CASE_DAYS)
def test_reference_gives_the_independent_answers(case, date):
    expected = json.loads((SHARED / "cases" / case / "expected.json").read_text())[date]
    central, _ = clear_folder(SHARED / "cases" / case, date)
    costs = {name: member.cost_alone for name, member in central.members.items()}
    assert costs == pytest.approx(expected["cost_alone"], abs=2e-4)
    assert saving(central) == pytest.approx(expected["saving"], abs=2e-4)
    assert max(cycling_kw(member.schedule) for member in central.members.values()) == 0
    if bystander := central.members.get("bystander"):
        assert not bystander.flows_kw.any()


@pytest.fixture(scope="module")
def village():
    return clear_folder(Example.VILLAGE.folder, "2016-04-12")


def test_village_congests_its_thin_line_and_never_overloads_it(village):
    sent = np.abs(village[0].members["farm"].flows_kw[0])
    assert (sent > 14.999).sum() > 3
    assert sent.max() <= 15
    assert_agents_can_do_no_better(*village)


@pytest.mark.parametrize("date", ["2016-04-04", "2016-04-17"])
def test_agents_and_reference_agree_on_other_village_days(date):
    assert_agents_can_do_no_better(*clear_folder(Example.VILLAGE.folder, date))


def leaves(node, path=()):
    if not isinstance(node, dict):
        return [path]
    return [leaf for key, child in node.items() for leaf in leaves(child, (*path, key))]


def test_audit_notices_a_wrong_value_in_any_part_of_a_schedule(village):
    central, prepared = village
    for name, member in central.members.items():
        for path in leaves(member.schedule_alone):
            node = schedule = copy.deepcopy(member.schedule_alone)
            for key in path:
                node = node[key]
            node[3] += 0.5
            assert audit(prepared[name].site, prepared[name].model.day, schedule, 0.0)[0] > 0.4, path


def check_random(seed):
    sites, terms = random_community(seed)
    # The dual bound charges the tie break on every kW that a limit allows, so a vast limit blunts it.
    central, prepared = clear_tables(sites, **terms | {"trade_limit_kw": min(terms["trade_limit_kw"], 100)})
    assert_agents_can_do_no_better(central, prepared)


@pytest.mark.parametrize("seed", range(3))
def test_agents_and_reference_agree_on_random_communities(seed):
    check_random(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3, 60))
def test_agents_and_reference_agree_on_many_random_communities(seed):
    check_random(seed)


@pytest.mark.parametrize("seed", [3, pytest.param(9, marks=pytest.mark.slow)])
def test_saving_scales_with_power(seed):
    savings = []
    for power in (1, 0.01, 100):
        sites, terms = random_community(seed, power)
        savings.append(saving(clear_tables(sites, **terms)[0]) / power)
    assert savings == pytest.approx([savings[0]] * 3, rel=1e-6)
    assert savings[0] > 1
