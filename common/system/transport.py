"""ZeroMQ with CURVE. There is no way to open either socket without it."""

import contextlib
import math
import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from common.errors import GridpactError
from common.market.community import MAX_WHOLE_COPIES
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.messages import MAX_MESSAGE_BYTES, USUAL, Bounds
from common.system.backlog import SPARE_BYTES, Backlog
from common.system.logs import log

ROUTE_BYTES = 16  # a client picks its own routing id, so only an unguessable one keeps replies private
_QUEUE_MESSAGES = 32  # waiting to be sent, for each connection
_CURVE_BYTES = 33  # what encryption adds to a frame
_LINGER_MS = 1000
_REDIAL_SECONDS = 10.0
_SILENT_SECONDS = 20.0  # the house answers every greeting, so after this long the connection is dead
_OTHER_FAMILY_SECONDS = 0.7  # for which a name's IPv4 or IPv6 address is tried before the other
_HANDSHAKE_MS = 10_000  # how long a stranger can hold a connection
_KEEPALIVE_SECONDS, _KEEPALIVE_PROBES = 15, 3  # an idle connection to a dead peer ends after a minute
_MAX_STRANGERS_LOGGED = 100
_MOST_HELD_BYTES = MAX_WHOLE_COPIES * MAX_MESSAGE_BYTES  # in a larger pool, only witnesses send much


def allow_many_connections() -> float:
    """Lift the limit on open files, often 1,024, as far as a process can do so itself. Returns the limit."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
        return max(soft, most)
    return math.inf


def host_name(address: str) -> str | None:
    """The host of `tcp://host:port`, unless that is an IP address."""
    host = address.removeprefix("tcp://").rpartition(":")[0]
    return None if re.fullmatch(r"[0-9.]+|\[.*\]", host) else host


def _secured(
    context: zmq.Context[zmq.Socket[bytes]], kind: int, key: SecretKey, address: str, largest_bytes: int
) -> zmq.Socket[bytes]:
    socket = context.socket(kind)
    socket.curve_secretkey = key.transport
    socket.curve_publickey = key.public.transport
    socket.ipv6 = "[" in address
    socket.linger = _LINGER_MS
    socket.maxmsgsize = largest_bytes + _CURVE_BYTES
    socket.sndhwm = _QUEUE_MESSAGES
    # libzmq aborts the process if a heartbeat meets a broken connection whose queue is full (libzmq#3937).
    # We send none, but the first release does, so the queue must also never be full.
    socket.rcvhwm = 0
    socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, _KEEPALIVE_PROBES
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_SECONDS
    socket.handshake_ivl = _HANDSHAKE_MS
    return socket


@dataclass(frozen=True)
class Delivery:
    member: str
    route: bytes
    body: bytes  # empty if the message was not exactly one frame


class HouseSocket(contextlib.AbstractContextManager["HouseSocket"]):
    """Lets in the keys on the roster, and names each sender by the key that it proved it holds."""

    def __init__(
        self,
        address: str,
        key: SecretKey,
        roster: Mapping[str, PublicKey],
        largest_bytes: int = MAX_MESSAGE_BYTES,
    ) -> None:
        allow_many_connections()
        self.largest_bytes = largest_bytes
        self.intercept: Callable[[Delivery], bool] = lambda _: False  # deals with some, and says so
        self._strangers: set[bytes] = set()
        self._context = zmq.Context()
        self._gate = self._context.socket(zmq.REP)
        self._gate.linger = 0
        self._gate.bind("inproc://zeromq.zap.01")
        self._socket = _secured(self._context, zmq.ROUTER, key, address, largest_bytes)
        self._backlog = Backlog(self._socket)
        self.admit(roster)
        self._socket.curve_server = True
        # Without these two, a missing gate would let every key in.
        self._socket.zap_domain = b"gridpact"
        self._socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)
        self._socket.router_handover = True  # an agent that redials keeps its route
        self._socket.backlog = 4096
        self._poller = zmq.Poller()
        self._poller.register(self._gate, zmq.POLLIN)
        self._poller.register(self._socket, zmq.POLLIN)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise GridpactError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def admit(self, roster: Mapping[str, PublicKey]) -> None:
        """Replace the roster. A key that is off it is no longer heard, even on an open connection."""
        self._names = {key.transport.hex(): name for name, key in roster.items()}
        self._backlog.limit_bytes = SPARE_BYTES + min(len(roster) * self.largest_bytes, _MOST_HELD_BYTES)

    def receive(self, seconds: float) -> list[Delivery]:
        """Wait for messages. Connections take turns and the batch is bounded, so none starves the rest."""
        ready = dict(self._poller.poll(max(0, round(1000 * seconds))))
        for _ in range(len(self._names) + 16 if self._gate in ready else 0):
            if not self._gate.poll(0):
                break
            self._answer_gate()
        deliveries = []
        with contextlib.suppress(zmq.Again):
            for _ in range(4 * len(self._names) + 64):
                route, frames = self._next_message()
                self._backlog.took(frames)
                name = self._names.get(str(frames[0].get("User-Id")))
                if name is not None and len(route) >= ROUTE_BYTES:
                    deliveries.append(Delivery(name, route, frames[0].bytes if len(frames) == 1 else b""))
        return [delivery for delivery in deliveries if not self.intercept(delivery)]

    def _next_message(self) -> tuple[bytes, list[zmq.Frame]]:
        """Its route and its frames. `recv_multipart` is slower, as it asks the socket after each."""
        route, frames = self._socket.recv(zmq.NOBLOCK), [self._socket.recv(copy=False)]
        while frames[-1].more:
            frames.append(self._socket.recv(copy=False))
        return route, frames

    def send(self, route: bytes, body: bytes) -> None:
        self._socket.send(route, zmq.SNDMORE)  # several times faster than `send_multipart`
        self._socket.send(body)

    def _answer_gate(self) -> None:
        version, request, _domain, address, _identity, mechanism, *credentials = self._gate.recv_multipart()
        key = credentials[0] if mechanism == b"CURVE" else b""
        if key.hex() in self._names:
            self._gate.send_multipart([version, request, b"200", b"OK", key.hex().encode(), b""])
            return
        self._gate.send_multipart([version, request, b"400", b"not on the roster", b"", b""])
        if key not in self._strangers and len(self._strangers) < _MAX_STRANGERS_LOGGED:
            self._strangers.add(key)
            log.warning(f"refused a key that is not on the roster, from {address.decode(errors='replace')}")

    def close(self) -> None:
        self._backlog.close()
        self._context.destroy()

    def __exit__(self, *_: object) -> None:
        self.close()


class AgentSocket:
    """Dials out, and keeps dialling."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        address: str,
        key: SecretKey,
        house: PublicKey,
        route_prefix: bytes = b"g",
        bounds: Bounds = USUAL,
    ) -> None:
        self._address, self.bounds = address, bounds
        self.socket = _secured(context, zmq.DEALER, key, address, bounds.bytes)
        self.socket.curve_serverkey = house.transport
        self.socket.routing_id = route_prefix + os.urandom(ROUTE_BYTES)
        self.socket.connect_timeout = 5000
        self.socket.reconnect_ivl = 200
        self.monitor = self.socket.get_monitor_socket()
        self.connected = False
        self.connections = 0  # so far
        self.denied = False
        self.trouble: str | None = None
        self._shook_hands_badly = False
        self._last_event: int | None = None  # since it last dialled
        self._unanswered_since = math.inf
        self._dialled = time.monotonic()
        self.socket.connect(address)

    def _redial(self) -> None:
        with contextlib.suppress(zmq.ZMQError):
            self.socket.disconnect(self._address)
        # libzmq tries one address of a name: its IPv6 one if that option is set, and else its IPv4 one.
        if host_name(self._address) and not self.connected:
            self.socket.ipv6 = not self.socket.ipv6
        self.connected, self._unanswered_since, self._dialled = False, math.inf, time.monotonic()
        self._last_event = None
        self.socket.connect(self._address)

    def watch(self) -> None:
        """Read the monitor, the only place where a failed handshake shows."""
        while self.monitor.poll(0):
            event = self._last_event = recv_monitor_message(self.monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected, self.denied, self.trouble, self._shook_hands_badly = True, False, None, False
                self.connections, self._unanswered_since = self.connections + 1, math.inf
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self.denied = True
                self.trouble = (
                    f"the house at {self._address} refused this key: it is not on the house's roster"
                )
            elif event in (zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL):
                self._shook_hands_badly = True
                self.trouble = (
                    f"the handshake with {self._address} failed: either house.public_key is not the key "
                    "of the house there, or what answers is no gridpact house"
                )
            elif event == zmq.EVENT_DISCONNECTED:
                self.connected = False
            elif event == zmq.EVENT_CONNECT_RETRIED and not self._shook_hands_badly:
                self.trouble = f"cannot reach the house at {self._address}"
        if self.connected or self._last_event is None:
            return  # no event means that a name server is slow, and more lookups would queue up behind it
        # ZeroMQ stops redialling for good after some kinds of failed handshake.
        by_name = self._last_event == zmq.EVENT_CONNECT_RETRIED and host_name(self._address)
        if time.monotonic() > self._dialled + (_OTHER_FAMILY_SECONDS if by_name else _REDIAL_SECONDS):
            self._redial()

    def send(self, body: bytes, *, expects_answer: bool = True) -> None:
        """Dropped if the queue is full: the protocol asks again."""
        if not self.connected:
            self.watch()
        elif time.monotonic() > self._unanswered_since + _SILENT_SECONDS and not self.socket.poll(0):
            self._redial()
        if expects_answer:
            self._unanswered_since = min(self._unanswered_since, time.monotonic())
        with contextlib.suppress(zmq.Again):
            self.socket.send(body, zmq.NOBLOCK)

    def receive(self) -> bytes | None:
        try:
            raw = self.socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return None
        self._unanswered_since = math.inf
        return raw

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(_LINGER_MS if self.connected else 0)
