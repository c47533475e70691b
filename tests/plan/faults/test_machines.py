"""Particular orders of events, each too rare to leave to the simulation."""

import numpy as np
import pytest

from agents.plan.machine import Pledge
from clearinghouse.plan.machine import HouseMachine, Store
from clearinghouse.plan.record import DayRecord
from clearinghouse.rounds.attempt import Send
from common.protocol.masking import attempt_digest, nonce_statement
from common.protocol.messages import (
    Agreed,
    Answer,
    Consent,
    Hello,
    Invite,
    Nonce,
    Offer,
    Ready,
    Received,
    Round,
    Withdraw,
)
from tests.plan.faults.lockstep import Lockstep, at, cleared
from tests.plan.faults.village import community_of, key_of, village

DATE = "2026-06-01"


def test_the_day_saves_what_the_tariffs_say():
    # 10 kW before noon and 3 kW after are bought at 0.30 by some and sold at 0.10 by others.
    results = [agent.outcome.result["members"][name] for name, agent in cleared("pool").agents.items()]
    assert sum(entry["saving"] for entry in results) == pytest.approx(12 * (10 + 3) * 0.2, rel=1e-3)


def test_a_signature_from_an_abandoned_attempt_completes_nothing():
    day = Lockstep("bilateral")
    late = day.run(until=at("farm", Consent))
    day.run()
    day.start("farm")
    fresh = day.run(until=at("farm", Consent))
    day.run()
    day.deliver("farm", day.routes["farm"], late)
    assert not day.house.decided
    day.deliver("farm", day.routes["farm"], fresh.model_copy(update={"signature": late.signature}))
    assert day.house.record.left_out == {"farm": "it sent a bad signature"}


def test_an_agent_tries_for_two_minutes_and_after_signing_claims_to_know_nothing():
    day = Lockstep("bilateral")
    day.run(until=at("farm", Consent))
    signer, bystander = day.agents["farm"], day.agents["hermit"]
    for agent in (signer, bystander):
        assert [type(action) for action in agent.tick(120)] == [Hello]
        agent.tick(130)
    assert signer.outcome.result is None
    assert bystander.outcome.result["status"] == "no_agreement"


def rehashed(offer, **changes):
    line = offer.line.model_copy(update=changes)
    terms = offer.terms.model_copy(
        update={"line_hashes": offer.terms.line_hashes | {line.member: line.digest()}}
    )
    return offer.model_copy(update={"line": line, "terms": terms})


def with_terms(offer, **changes):
    return offer.model_copy(update={"terms": offer.terms.model_copy(update=changes)})


@pytest.mark.parametrize(
    ("topology", "cheat"),
    [
        ("pool", lambda offer: rehashed(offer, payment=round(offer.line.payment + 0.01, 4))),
        ("pool", lambda offer: rehashed(offer, trade_kw=[kw + 1e-3 for kw in offer.line.trade_kw])),
        ("pool", lambda offer: rehashed(offer, network_fee=1.0)),
        ("pool", lambda offer: with_terms(offer, attempt=2)),
        ("pool", lambda offer: with_terms(offer, line_hashes={"mill": "0" * 64})),
        ("bilateral", lambda offer: rehashed(offer, payments={"nobody": offer.line.payment})),
        ("bilateral", lambda offer: rehashed(offer, payments={"farm": offer.line.payment + 4e-5})),
    ],
    ids=["dearer", "other trade", "fee", "other attempt", "other hash", "unknown payee", "part of a tick"],
)
def test_a_member_signs_nothing_but_what_it_offered(topology, cheat):
    day = Lockstep(topology)
    offer = day.run(until=at("mill", Offer))
    actions = day.agents["mill"].receive(cheat(offer), 0)
    assert not any(isinstance(action, Pledge | Consent) for action in actions)
    assert actions[-1] == Withdraw(date=DATE, reason="bad_offer")


def test_a_signer_whose_site_file_broke_learns_that_the_day_cleared_without_its_trade():
    day = Lockstep("bilateral")
    agreement = cleared("bilateral").house.record.agreement.copy_for("hermit")
    day.pledges["hermit"] = Pledge(1, "0" * 64, {}, {"status": "no_agreement"})
    day.start("hermit", with_site=False)
    day.agents["hermit"].receive(Agreed(date=DATE, agreement=agreement), 0)
    assert day.agents["hermit"].outcome.result["status"] == "no_agreement"


def test_a_restarted_house_waits_for_every_member_that_has_not_heard():
    day = cleared("bilateral")
    stored = DayRecord(1, day.house.record.agreement)
    house = HouseMachine(day.village.community, day.village.day, key_of("house"), 0, stored)
    for name in ("farm", "mill", "school", "hermit"):
        assert not house.finished
        actions = house.receive(name, b"route", Hello(date=DATE, community_digest="0" * 64), 0)
        actions += house.receive(name, b"route", Received(date=DATE), 0)
        assert actions[0].message.agreement.root == stored.agreement.root
        assert not any(isinstance(action, Store) for action in actions)
    assert house.finished


def test_sums_too_large_for_a_message_end_the_day_without_an_exception():
    community = community_of({"farm": 1e9, "mill": 1e9}, "bilateral")
    house = HouseMachine(community, village("pool").day, key_of("house"), 0)
    for name in community.names:
        invitations = house.receive(name, b"route", Hello(date=DATE, community_digest=community.digest), 0)
    invite = next(action.message for action in invitations if isinstance(action, Send))
    statement = nonce_statement(attempt_digest(community, invite), "0" * 64)
    for name in community.names:
        nonce = Nonce(value="0" * 64, signature=key_of(name).sign(statement).hex())
        house.receive(name, b"route", Ready(date=DATE, attempt=1, step=0, nonce=nonce), 0)
    values = np.array([1e9] * 24 + [1.0] * 27).tobytes()
    answer = Answer(date=DATE, attempt=1, step=1, phase="trading", round=1, values=values)
    for name in community.names:
        house.receive(name, b"route", answer, 0)
    assert "more than a message can carry" in house.record.failure


def test_a_replayed_attempt_gets_the_same_answer_or_fresh_masks():
    day = Lockstep("pool")
    invite = day.run(until=at("farm", Invite))
    day.deliver("farm", None, invite)
    request = day.run(until=at("farm", Round))
    farm = day.agents["farm"]
    first = farm.receive(request, 0)
    assert farm.receive(request.model_copy(update={"values": bytes(8 * 24)}), 0) == first
    assert farm.receive(invite, 0) == []

    day.start("farm")
    day.agents["farm"].receive(invite, 0)
    (again,) = day.agents["farm"].receive(request, 0)
    assert np.mean(np.frombuffer(again.values, np.uint8) == np.frombuffer(first[0].values, np.uint8)) < 0.05


def test_a_pool_gives_up_after_ten_attempts_that_showed_it_totals():
    day = Lockstep("pool")
    for name in ("farm", "mill", "school", "hermit") * 3:
        if day.run(until=at(name, Answer)):
            day.restart(name)
    assert day.house.record.attempt == 10
    assert day.house.record.failure.startswith("10 attempts broke off")


def test_restarts_that_show_the_house_nothing_do_not_use_up_a_pools_attempts():
    day = Lockstep("pool")
    for name in ("farm", "mill", "school", "hermit") * 3:
        day.run(until=at(name, Ready))
        day.restart(name)
    day.run()
    assert day.house.record.agreement.terms.attempt == 13


def test_an_agent_stops_answering_a_house_that_ignores_the_cap():
    day = Lockstep("pool")
    for attempt in range(21):
        day.house = HouseMachine(
            day.village.community, day.village.day, key_of("house"), 0, DayRecord(attempt)
        )
        day.pending.clear()
        for name in day.agents:
            day.deliver(
                name, day.routes[name], Hello(date=DATE, community_digest=day.village.community.digest)
            )
        assert bool(day.run(until=at("hermit", Answer))) == (attempt < 20)
    assert "after 20 attempts" in day.agents["farm"].outcome.reason


def test_an_agent_that_keeps_restarting_is_left_out():
    day = Lockstep("bilateral")
    for _ in range(4):
        day.run(until=at("mill", Answer))
        day.start("mill")
    day.run()
    assert "restarted too often" in day.house.record.left_out["mill"]
    assert day.house.record.agreement.terms.members == ["farm", "school", "hermit"]


@pytest.mark.parametrize(
    ("absent", "least", "clears"),
    [
        (["hermit"], None, True),
        (["hermit", "school"], None, False),
        (["hermit", "school"], 2, True),
        (["hermit"], 4, False),
    ],
)
def test_a_pool_goes_on_only_in_a_group_that_the_site_files_allow(absent, least, clears):
    day = Lockstep("pool", absent, least)
    day.run()
    day.time_out()
    day.run()
    assert bool(day.house.record.agreement) == clears
    if not clears:
        assert not any(isinstance(message, Answer) for _, message in day.history)
        assert "privacy.min_group_size" in day.agents["farm"].outcome.reason
