"""A pool with one member that spoils its sums, and one with a house that skips ahead."""

import numpy as np
import pytest

from clearinghouse.rounds.search import MAX_TRIALS, Search
from common.market.community import MAX_POOL_MEMBERS
from common.protocol.masking import to_fixed_point
from common.protocol.messages import Answer, Invite, Withdraw, decode_to_house
from tests.plan.faults import shortcut
from tests.plan.faults.invariants import check_agreement
from tests.plan.faults.lockstep import Lockstep, at
from tests.plan.faults.misbehaviour import Misbehaviour

NUDGE = to_fixed_point(np.array([0.5])) - to_fixed_point(np.array([0.0]))


def spoilt(kind, phase, culprit="mill", least=None):
    misbehaviour = Misbehaviour(kind, phase)

    def tamper(name, message):
        if not at(culprit, Answer)(name, message):
            return message
        if kind != "nudge":
            return decode_to_house(misbehaviour.frames(message)[0])
        moved = (int.from_bytes(message.values, "little") + NUDGE * (message.phase == phase)) % 256 ** len(
            message.values
        )
        return message.model_copy(update={"values": moved.to_bytes(len(message.values), "little")})

    day = Lockstep("pool", min_group_size=least)
    day.run(tamper=tamper)
    return day


@pytest.mark.parametrize(
    ("kind", "phase"),
    [
        ("one_watt", "disclosure"),
        *((kind, phase) for kind in ("noise", "nudge") for phase in ("trimming", "payment")),
        ("noise", "trading"),
    ],
)
@pytest.mark.parametrize("culprit", ["mill", "school"])
def test_the_rest_clear_without_the_culprit_in_groups_of_three(kind, phase, culprit):
    day = spoilt(kind, phase, culprit)
    record = day.house.record
    assert list(record.left_out) == [culprit]
    assert len(record.agreement.terms.members) == 3 and record.agreement.lines
    check_agreement(record.agreement, day.village.community)
    assert min(len(message.members) for _, message in day.history if isinstance(message, Invite)) == 3
    assert [name for name, agent in day.agents.items() if not agent.outcome.agreement] == [culprit]


def test_one_garbled_answer_costs_nobody_its_place():
    record = spoilt("noise_once", "trading").house.record
    assert (record.left_out, record.agreement.terms.attempt) == ({}, 2)


def test_no_member_answers_in_a_group_below_its_minimum():
    day = spoilt("noise", "trading", least=4)
    assert max(message.attempt for _, message in day.history if isinstance(message, Answer)) == 2
    assert "masks hide who sent it" in day.house.record.failure


@pytest.mark.parametrize(
    ("size", "most_benched"),
    [(4, 1), (14, 1), (15, 2), (30, 3), (100, 11), (2000, 372), (MAX_POOL_MEMBERS, 2952)],
)
def test_the_search_finds_any_culprit_within_its_trials(size, most_benched):
    members = [str(number) for number in range(size)]
    for culprit in members[:: 1 + size // 200] + members[-1:]:
        search, trials = Search(members, "cause"), 0
        while search.passed() if culprit in search.benched else search.failed():
            trials += 1
            assert len(search.benched) <= most_benched
        assert search.benched == [culprit] and trials <= MAX_TRIALS + (size > 8192)


def hurried(trading_rounds, payment_rounds):
    day = Lockstep("pool")
    first = day.run(until=at("mill", Answer))
    requests = shortcut.requests(first, trading_rounds, payment_rounds)
    return [action for request in requests for action in day.agents["mill"].receive(request, 0)]


@pytest.mark.parametrize(("trading_rounds", "payment_rounds"), [(1, 1), (2, 2), (3, 2), (9, 1)])
def test_a_house_that_skips_ahead_gets_nothing_in_the_clear(trading_rounds, payment_rounds):
    actions = hurried(trading_rounds, payment_rounds)
    assert not shortcut.disclosed(actions)
    assert isinstance(actions[-1], Withdraw)


def test_what_remains_is_the_trade_that_a_member_wants_at_the_price_that_the_house_makes_up():
    (answer,) = shortcut.disclosed(hurried(9, 2))
    assert np.frombuffer(answer.values)[:24] == pytest.approx([6] * 12 + [3] * 12, abs=0.01)
