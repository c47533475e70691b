"""A member that has signed, and a house whose ledger may have gone back."""

import pytest

from agents.plan.machine import Pledge
from clearinghouse.plan.machine import HouseMachine
from clearinghouse.plan.record import DayRecord
from common.protocol.agreement import faults_of
from common.protocol.messages import (
    BROKEN_OFF,
    Agreed,
    Closed,
    Consent,
    Copy,
    Invite,
    Pledged,
    Ready,
    Rejected,
    Released,
)
from tests.plan.faults.lockstep import Lockstep, at
from tests.plan.faults.village import key_of

DATE = "2026-06-01"
OLD_HOUSE = Rejected(date=DATE, cause="version", reason="the house speaks protocol version 1")


def only_the_farm_has_heard(ledger):
    """The day is agreed, the ledger goes back, and all but the farm call again."""
    day = Lockstep("bilateral")
    agreed = day.run(until=at("farm", Agreed))
    day.pending.clear()
    day.house = HouseMachine(day.village.community, day.village.day, key_of("house"), 0, ledger)
    for name in ("mill", "school", "hermit"):
        day.start(name)
    day.history.clear()
    day.run()
    return day, agreed.agreement


@pytest.mark.parametrize("ledger", [None, DayRecord(1)], ids=["before the day", "one commit"])
def test_nobody_signs_again_or_stands_alone_while_an_absent_member_may_hold_the_agreement(ledger):
    day, _ = only_the_farm_has_heard(ledger)
    day.time_out()
    day.run()
    assert not any(isinstance(message, Consent | Released) for _, message in day.history)
    assert day.house.record.agreement is None
    assert "until it hears from farm" in day.house.record.failure
    for name in ("mill", "school"):
        day.agents[name].tick(60)
        assert day.agents[name].outcome.result is None


def test_one_members_copy_gives_everyone_the_agreement_and_the_house_every_line():
    day, copy = only_the_farm_has_heard(None)
    day.from_house(day.house.recover("farm", copy, 0))
    for _ in range(2):
        brought = day.run(until=lambda name, message: isinstance(message, Copy))
        own = type(copy).model_validate_json(brought.agreement)
        day.house.recover(*own.lines, own, 0)
    day.run()
    assert (day.house.record.agreement.root, day.house.finished) == (copy.root, True)
    assert faults_of(day.house.record.agreement, day.village.community) == []
    assert {day.agents[name].outcome.result["agreement_root"] for name in ("mill", "school", "hermit")} == {
        copy.root
    }


def test_when_nobody_holds_it_all_are_released_and_clear_under_a_new_number():
    day, copy = only_the_farm_has_heard(None)
    day.start("farm")
    day.run()
    assert {name for name, message in day.history if isinstance(message, Released)} == {
        "farm",
        "mill",
        "school",
    }
    assert day.house.record.agreement.terms.attempt == 2 > copy.terms.attempt


def test_one_members_claim_to_have_signed_costs_only_that_member_its_day():
    day = Lockstep("bilateral", absent=["school"])
    day.pledges["mill"] = Pledge(7, "0" * 64, {}, {})
    day.start("mill")
    day.run()
    day.time_out()
    day.run()
    assert day.house.record.agreement.terms.members == ["farm", "hermit"]


def signer():
    day = Lockstep("bilateral")
    day.run(until=at("farm", Consent))
    day.start("farm")
    return day.agents["farm"], day.pledges["farm"]


@pytest.mark.parametrize(
    "word",
    [Closed(date=DATE, attempt=1, reason="over"), Invite(date=DATE, attempt=2, step=0, members=["farm"])],
)
def test_the_houses_bare_word_or_a_forged_release_frees_nobody(word):
    farm, pledge = signer()
    assert [type(action) for action in farm.receive(word, 0)] == [Pledged]
    farm.receive(Released(date=DATE, root=pledge.root, signature="0" * 128), 0)
    assert farm.outcome.result is None


def test_a_house_of_the_first_release_is_taken_at_its_word():
    farm, _ = signer()
    farm.receive(Invite(date=DATE, attempt=2, step=0, members=["farm"]), 0)
    assert [type(action) for action in farm.receive(OLD_HOUSE, 0)] == [Ready]


@pytest.mark.parametrize(
    ("attempt", "reason", "free"), [(1, "over", True), (0, "over", False), (1, BROKEN_OFF, False)]
)
def test_unless_its_ledger_ends_before_the_outcome(attempt, reason, free):
    farm, _ = signer()
    farm.receive(Closed(date=DATE, attempt=attempt, reason=reason), 0)
    farm.receive(OLD_HOUSE, 0)
    assert bool(farm.outcome.result) == free
