"""The house's socket on loopback, against clients that the tests make."""

import os
import time

import pytest
import zmq

from common.errors import InputError
from common.keys import PublicKey
from common.messages import MAX_MESSAGE_BYTES
from common.transport import AgentSocket, HouseSocket
from tests.protocol.village import key_of

ROSTER = {name: key_of(name).public for name in ("farm", "mill")}


@pytest.fixture
def house():
    with HouseSocket("tcp://127.0.0.1:*", key_of("house"), ROSTER) as socket:
        yield socket


@pytest.fixture
def context():
    context, sockets = zmq.Context(), []
    make = context.socket

    class Keeping:
        """Holds on to each socket, so that none is collected while a test still counts on its connection."""

        def socket(self, kind):
            sockets.append(make(kind))
            return sockets[-1]

    yield Keeping()
    context.destroy(linger=0)


def dial(context, house, name, route=None, claim=None):
    """A bare client with `name`'s key, or with no encryption for None."""
    client = context.socket(zmq.DEALER)
    if name:
        client.curve_secretkey = key_of(name).transport
        client.curve_publickey = key_of(claim or name).public.transport
        client.curve_serverkey = key_of("house").public.transport
    client.routing_id = route or b"g" + os.urandom(16)
    client.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    client.connect(house.address)
    return client


def hear(house, until):
    heard, end = [], time.monotonic() + 120
    while not until(heard):
        assert time.monotonic() < end, heard
        heard += house.receive(0.02)
    return heard


def test_a_sender_is_named_by_its_key_whatever_it_calls_itself(house, context):
    dial(context, house, "mill", b"farm" * 4).send(b"I am the farm")
    assert [each.member for each in hear(house, bool)] == ["mill"]


@pytest.mark.parametrize(
    ("name", "claim"),
    [("stranger", None), (None, None), ("stranger", "farm")],
    ids=["unknown", "plain", "borrowed"],
)
def test_only_the_holder_of_a_key_on_the_roster_gets_in(house, context, name, claim):
    intruder = dial(context, house, name, claim=claim)
    intruder.send(b"let me in")
    heard = hear(house, lambda _: intruder.get_monitor_socket().poll(0))
    dial(context, house, "mill").send(b"hello")
    assert [each.body for each in heard + hear(house, bool)] == [b"hello"]


def test_a_member_cannot_take_anothers_replies(house, context):
    farm = AgentSocket(context, house.address, key_of("farm"), key_of("house").public)
    farm.send(b"hello")
    (victim,) = hear(house, bool)
    guesses = [b"farm", b"farm".ljust(17), ROSTER["farm"].transport, b"g" + bytes(16), victim.route[:-1]]
    thieves = [dial(context, house, "mill", route) for route in guesses]
    for thief in thieves:
        thief.send(b"hello")
    assert {each.member for each in hear(house, lambda heard: len(heard) == 4)} == {"mill"}
    house.send(victim.route, b"for the farm")
    assert farm.socket.poll(120_000)
    assert farm.receive() == b"for the farm"
    assert not any(thief.poll(0) for thief in thieves)


def test_a_route_that_is_short_enough_to_guess_is_never_answered(house, context):
    dial(context, house, "farm", b"farm").send(b"guessable")
    client = dial(context, house, "mill")
    for _ in range(20):
        client.send(b"hello")
        assert [each.body for each in hear(house, bool)] == [b"hello"]


def test_a_message_at_the_limit_arrives_and_one_over_it_costs_the_connection(house, context):
    client = dial(context, house, "farm")
    client.send(bytes(MAX_MESSAGE_BYTES))
    assert [len(each.body) for each in hear(house, bool)] == [MAX_MESSAGE_BYTES]
    client.send(bytes(MAX_MESSAGE_BYTES + 1))
    assert hear(house, lambda _: client.get_monitor_socket().poll(0)) == []


def test_a_message_in_several_frames_is_garbage(house, context):
    dial(context, house, "farm").send_multipart([b"one", b"two"])
    assert [(each.member, each.body) for each in hear(house, bool)] == [("farm", b"")]


def test_a_flood_does_not_starve_another_member(house, context):
    flooder, farm = dial(context, house, "mill"), dial(context, house, "farm")

    def flooding(heard):
        while flooder.poll(0, zmq.POLLOUT) and len(sent) < len(heard) + 5000:
            sent.append(flooder.send(bytes(100)))
        return any(each.member == "farm" for each in heard)

    sent = []
    for client in (flooder, farm):
        client.send(b"hello")
        hear(house, bool)
    flooding([])
    farm.send(b"hello")
    assert len(hear(house, flooding)) < len(sent)


def test_a_key_taken_off_the_roster_is_no_longer_heard(house, context):
    farm, mill = dial(context, house, "farm"), dial(context, house, "mill")
    farm.send(b"hello")
    hear(house, bool)
    house.admit({"mill": ROSTER["mill"]})
    for _ in range(20):
        farm.send(b"still here")
        mill.send(b"hello")
        assert [each.member for each in hear(house, bool)] == ["mill"]


def test_a_member_cannot_put_part_of_anothers_key_in_its_own(house):
    borrowed = PublicKey(ROSTER["farm"].transport, ROSTER["mill"].signing, ROSTER["mill"].masking)
    with pytest.raises(InputError, match="'farm' and 'mill'"):
        house.admit(ROSTER | {"mill": borrowed})
