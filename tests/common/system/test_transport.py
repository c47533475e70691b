"""The house's socket on loopback, against clients that the tests make."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest
import zmq

from common.protocol.messages import MAX_MESSAGE_BYTES, largest_to_house
from common.system import transport
from common.system.transport import AgentSocket, HouseSocket
from tests.deploy.folders import ROOT
from tests.plan.faults.village import key_of, village

ROSTER = {name: key_of(name).public for name in ("farm", "mill")}


@pytest.fixture
def house():
    with HouseSocket("tcp://127.0.0.1:*", key_of("house"), ROSTER) as listening:
        yield listening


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


def dial(context, house, name, route=None, claim=None, heartbeat_ms=0):
    """A bare client with `name`'s key, or with no encryption for None."""
    client = context.socket(zmq.DEALER)
    if name:
        client.curve_secretkey = key_of(name).transport
        client.curve_publickey = key_of(claim or name).public.transport
        client.curve_serverkey = key_of("house").public.transport
    client.heartbeat_ivl, client.heartbeat_timeout = heartbeat_ms, 60_000
    client.sndtimeo = 120_000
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
    with contextlib.suppress(zmq.Again):  # once its handshake has failed for good, a send waits for ever
        intruder.send(b"let me in", zmq.NOBLOCK)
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


PAUSING_HOUSE = """
import time
from common.system.transport import HouseSocket
from tests.plan.faults.village import key_of
with HouseSocket("tcp://127.0.0.1:*", key_of("house"), {"farm": key_of("farm").public}) as house:
    print(house.address, flush=True)
    while not (heard := house.receive(0.1)):
        pass
    print(flush=True)
    for _ in range(2):
        time.sleep(1)
        house.send(heard[0].route, b"to a closed connection")
    while house.receive(0.5):
        pass
"""


def test_a_paused_house_survives_a_burst_from_an_agent_that_sends_heartbeats(context):
    with subprocess.Popen(
        [sys.executable, "-c", PAUSING_HOUSE], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        client = dial(
            context, SimpleNamespace(address=process.stdout.readline().strip()), "farm", heartbeat_ms=100
        )
        client.send(b"hello")
        process.stdout.readline()
        process.send_signal(signal.SIGSTOP)
        for _ in range(40):
            client.send(b"more")
        time.sleep(0.5)
        client.close(100)
        process.send_signal(signal.SIGCONT)
        assert process.wait(120) == 0


IDLE_HOUSE = """
import select, sys
from common.system.transport import HouseSocket
from tests.plan.faults.village import key_of
roster = {"farm": key_of("farm").public}
with HouseSocket("tcp://127.0.0.1:*", key_of("house"), roster, int(sys.argv[1])) as house:
    print(house.address, flush=True)
    while not select.select([sys.stdin], [], [], 0)[0]:
        house.receive(0.02)
"""


@contextlib.contextmanager
def idle_house(largest_bytes):
    command = [sys.executable, "-c", IDLE_HOUSE, str(largest_bytes)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        address = process.stdout.readline().strip()
        yield SimpleNamespace(address=address, resident=lambda: psutil.Process(process.pid).memory_info().rss)


def test_strangers_cannot_park_large_handshakes_in_a_small_communitys_house():
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
    with idle_house(largest_to_house(village("pool").community)) as house, contextlib.ExitStack() as stack:
        before = house.resident()
        for _ in range(40):
            stranger = stack.enter_context(
                socket.create_connection(("127.0.0.1", int(house.address.rpartition(":")[2])))
            )
            with contextlib.suppress(ConnectionError):
                stranger.sendall(greeting + b"\x06" + (2**21).to_bytes(8) + bytes(2**21 - 1))
        assert house.resident() - before < 8 * 2**20


def test_a_member_that_sends_a_message_without_end_is_cut_off(context):
    ballast = b"x" * 2**29  # a house started by a large process inherits its peak of memory
    with idle_house(2**17) as house:
        del ballast
        client = dial(context, house, "farm")
        client.send_multipart([bytes(2**16)] * 4000, copy=False)
        assert client.get_monitor_socket().poll(120_000)


@pytest.mark.parametrize("listening", ["127.0.0.1", "[::1]"])
def test_a_name_reaches_the_house_in_either_family(context, listening):
    family = socket.AF_INET6 if "[" in listening else socket.AF_INET
    names = [name for name in ("localhost", "ip6-localhost") if resolves(name, family)]
    if not names:
        pytest.skip("this machine has no name for that loopback address")
    with HouseSocket(f"tcp://{listening}:*", key_of("house"), ROSTER) as house:
        farm = AgentSocket(
            context,
            f"tcp://{names[0]}:{house.address.rpartition(':')[2]}",
            key_of("farm"),
            key_of("house").public,
        )
        assert hear(house, lambda heard: heard or farm.send(b"hello"))[0].member == "farm"


def test_no_lookups_pile_up_behind_a_slow_name_server(context, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://localhost:{closed.getsockname()[1]}"
        farm = AgentSocket(context, address, key_of("farm"), key_of("house").public)
        while not farm.trouble:
            assert farm.monitor.poll(120_000)
            farm.watch()
        dials, minutes = [], iter(range(1, 1000))
        monkeypatch.setattr(transport, "time", SimpleNamespace(monotonic=lambda: 1e9 + 60 * next(minutes)))
        # While libzmq waits for a lookup, it reports nothing.
        monkeypatch.setattr(farm, "monitor", SimpleNamespace(poll=lambda _: 0))
        monkeypatch.setattr(
            farm, "socket", SimpleNamespace(connect=dials.append, disconnect=bool, ipv6=False)
        )
        for _ in range(10):
            farm.watch()
        assert len(dials) <= 1


def resolves(name, family):
    try:
        with socket.create_server(socket.getaddrinfo(name, 0, family)[0][4], family=family):
            return True
    except OSError:
        return False


def test_an_agent_dials_again_when_a_connection_has_gone_silent(house, context, monkeypatch):
    monkeypatch.setattr(transport, "_SILENT_SECONDS", 0.2)
    farm = AgentSocket(context, house.address, key_of("farm"), key_of("house").public)
    assert hear(house, lambda heard: farm.connections > 1 or farm.send(b"hello"))
