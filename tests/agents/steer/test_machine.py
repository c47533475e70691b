"""An agent against a house that asks for more than it should."""

import numpy as np
import pytest

from agents.steer.machine import LiveAgent
from common.market.community import parse_community
from common.protocol.live import BidRequest, Crossing, Deal
from common.protocol.masking import from_fixed_point
from tests.steer.market import MIDNIGHT, community_text, home_bid, key_of

COMMUNITY = parse_community(community_text(6), "community.toml")
BID, NONCE = home_bid(1.5), b"n" * 32


def agent(started=MIDNIGHT - 60, least=None, nonce=NONCE):
    return LiveAgent(COMMUNITY, "m0", key_of("m0"), least, started, lambda _: nonce)


def request(tick=MIDNIGHT, group="111111", nonce=NONCE, **changes):
    nonces = dict.fromkeys(COMMUNITY.names, "ab" * 32) | {"m0": nonce.hex()}
    fields = {"nonces": nonces, "dealer": "m1", "salt": "5a" * 32, "envelope": bytes(32)} | changes
    return BidRequest(tick=tick, group=bytes(map(int, group)), **fields)


def answer(machine, asked):
    machine.receive(asked, asked.tick)
    assert machine.open_tick(asked.tick) == asked.tick
    (reply,) = machine.offer(BID, asked.tick)
    return reply


def test_a_tick_is_answered_for_one_group_only():
    machine = agent()
    first = answer(machine, request())
    assert machine.receive(request(), MIDNIGHT + 1) == [first]
    assert machine.receive(request(group="111110"), MIDNIGHT + 2) == []
    assert machine.offer(home_bid(9), MIDNIGHT + 3) == []


@pytest.mark.parametrize("started", [MIDNIGHT - 15, MIDNIGHT + 1])
def test_a_restarted_agent_leaves_alone_a_tick_that_it_may_have_answered(started):
    assert answer(agent(started), request()).type == "leave"
    assert answer(agent(started), request(MIDNIGHT + 30)).type == "bid"


def test_a_tick_of_the_future_or_the_past_is_not_answered():
    machine = agent()
    machine.open_tick(MIDNIGHT)
    machine.offer(BID, MIDNIGHT)
    assert machine.receive(request(MIDNIGHT + 30), MIDNIGHT + 1) == []
    assert machine.receive(request(MIDNIGHT - 30), MIDNIGHT + 1) == []
    assert machine.open_tick(MIDNIGHT + 2) is None and machine.is_trading


def test_the_same_bid_has_another_mask_in_another_tick_group_or_run():
    other = b"o" * 32
    replies = [
        answer(agent(), request()),
        answer(agent(), request(MIDNIGHT + 30)),
        answer(agent(), request(group="111110")),
        answer(agent(nonce=other), request(nonce=other)),
    ]
    values = np.array([from_fixed_point(reply.values) for reply in replies])
    # Under one mask, two would differ by no more than a blinded bid, which is below 2⁴⁰.
    assert all(np.median(np.abs(values[one] - values[two])) > 2**55 for one in range(4) for two in range(one))


@pytest.mark.parametrize(
    ("asked", "least", "complaint"),
    [
        (request(group="110000"), None, "only 2 members"),
        (request(group="100000"), 1, "only 1 members"),
        (request(group="111100"), 5, "asks for 5"),
        (request(group="011111"), None, "does not fit the roster"),
        (request(group="1111"), None, "does not fit the roster"),
        (request(dealer="house"), None, "not on the roster"),
        (request(nonces={"m0": NONCE.hex()}), None, "no nonce of 'm1'"),
        (request(nonce=b"o" * 32), None, "before this agent started"),
        (request(MIDNIGHT + 1), None, "between two ticks"),
    ],
)
def test_a_bad_request_gets_no_bid(asked, least, complaint):
    machine = agent(least=least)
    assert answer(machine, asked).type == "leave"
    assert complaint in machine.trouble and not machine.is_trading


def test_a_house_that_swaps_members_in_and_out_is_soon_answered_once_in_five_minutes():
    machine, groups = agent(), ("111110", "111101")
    kinds = [answer(machine, request(MIDNIGHT + 30 * at, groups[at % 2])).type for at in range(120)]
    answered = [at % 2 for at, kind in enumerate(kinds) if kind == "bid"]
    assert np.count_nonzero(np.diff(answered)) in range(12, 6 + 12 + 1)


def test_a_group_may_always_shrink():
    machine = agent()
    for at in range(6):
        answer(machine, request(MIDNIGHT + 30 * at, ("111110", "111101")[at % 2]))
    assert answer(machine, request(MIDNIGHT + 180, "111100")).type == "bid"


def test_without_a_price_it_gives_up_two_thirds_into_the_tick():
    machine = agent()
    answer(machine, request())
    assert [each.type for each in machine.tick(MIDNIGHT + 19.9)] == ["attend"]
    assert machine.tick(MIDNIGHT + 20) == [] and not machine.is_trading
    assert machine.receive(Crossing(tick=MIDNIGHT, place=100.0, rest_ratio=None), MIDNIGHT + 21) == []
    assert machine.outcome is None


def test_it_deals_once_a_tick():
    machine = agent()
    assert [len(machine.receive(Deal(tick=0), MIDNIGHT)) for _ in range(2)] == [1, 0]
