"""Members that cost next to nothing, for `house.py`. They solve nothing and check nothing.

Every other one buys what the next sells, and the two share a mask. So the house gets real connections,
signatures, seals and sums that cancel, and does all that it would do for real members.
"""

import hashlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from multiprocessing.synchronize import Barrier
from typing import Any

import msgpack
import numpy as np
import zmq

from agents.joining import spelt_out
from agents.steer.keyring import Keyring
from common.market.community import Community
from common.market.live import ladder
from common.market.rounding import Claim
from common.protocol import live, phases, sealing
from common.protocol.agreement import consent
from common.protocol.amounts import Money
from common.protocol.keys import OneTimeKey, SecretKey
from common.protocol.masking import attempt_digest, masked, nonce_statement
from common.protocol.messages import (
    CLEAR_PHASES,
    Answer,
    Consent,
    Hello,
    Holdings,
    Invite,
    Nonce,
    Offer,
    Ready,
    Received,
    encode,
    to_bytes,
)
from common.protocol.seals import Seal, Tally, seal_money, seal_tally, seal_trade, trade_steps
from common.system.transport import ROUTE_BYTES, allow_many_connections

DATE, SLOTS, TRADING_ROUNDS = "2026-06-01", 96, 20
PATIENCE_SECONDS = 120
_DIALLING_AT_ONCE = 250  # more would wait for the cores until their handshakes time out
_TRADE_KW = 2 + np.sin(np.arange(SLOTS))[None] / 3
_PAYMENT = 0.50005  # half a tick over, so that the house has to round

Word = dict[str, Any]


@dataclass
class StandIn:
    name: str
    key: SecretKey
    rank: int  # among the sorted names
    socket: zmq.Socket[bytes]
    traffic_bytes: int = 0

    @property
    def side(self) -> int:
        return 1 if self.rank % 2 else -1

    def send(self, body: bytes) -> None:
        self.traffic_bytes += len(body)
        self.socket.send(body)

    def words(self, flags: int = 0) -> Iterator[Word]:
        while True:
            self.traffic_bytes += len(raw := self.socket.recv(flags))
            yield msgpack.unpackb(raw)


def _dial(community: Community, keys: dict[str, SecretKey], route: bytes, knock: bytes) -> list[StandIn]:
    allow_many_connections()
    context, members = zmq.Context(), []
    context.max_sockets = len(keys) + 16
    ranks = {name: rank for rank, name in enumerate(sorted(community.names))}
    for name, key in keys.items():
        socket = context.socket(zmq.DEALER)
        socket.curve_secretkey, socket.curve_publickey = key.transport, key.public.transport
        socket.curve_serverkey = community.key_of(None).transport
        socket.routing_id = route + os.urandom(ROUTE_BYTES)
        socket.rcvtimeo, socket.linger = 1000 * PATIENCE_SECONDS, 0
        socket.connect(str(community.house.address))
        socket.send(knock)
        members.append(StandIn(name, key, ranks[name], socket))
        if len(members) > _DIALLING_AT_ONCE:
            members[-1 - _DIALLING_AT_ONCE].socket.recv()
    for member in members[-_DIALLING_AT_ONCE:]:
        member.socket.recv()
    return members


def _values(request: Word, side: int, claim: Claim, gained: int) -> phases.Values:
    trade_kw, ones = side * _TRADE_KW, np.ones_like(_TRADE_KW)
    sides_kw = np.maximum(trade_kw, 0), np.maximum(-trade_kw, 0)
    match request["phase"]:
        case "trading":
            return phases.TradeBid(trade_kw, ones, 1.0, float(request["round"] < TRADING_ROUNDS), 10.0)
        case "trimming" if not request["values"]:
            return phases.Sides(*sides_kw)
        case "trimming":
            return phases.Deliverable(*sides_kw, 1.0, 0.0, 1.0, 0.0, 1.0)
        case "payment":
            return phases.PaymentBid(np.array([claim.payment]), np.ones(1), float(request["round"] < 2))
        case "disclosure":
            return phases.Disclosure(trade_kw, claim.payment, claim.ceiling)
        case "closing":
            return sealing.Lost(claim.lost)
        case "rounding":
            return sealing.Served(claim.served(np.frombuffer(request["values"])))
    steps, tally = trade_steps(trade_kw[0].tolist()), Tally(traders=1)
    if request["phase"] == "tallying":
        return sealing.Tallied.of(steps, tally)
    seal = Seal(seal_trade(steps), seal_money(Money(claim.rounded_down + gained)), seal_tally(tally))
    return sealing.Sealed.of(os.urandom(32).hex(), "0" * 64, seal)


def _answer(request: Word, side: int, claim: Claim, gained: int) -> bytes:
    values, mask = (
        _values(request, side, claim, gained).pack(),
        hashlib.sha256(bytes(request["step"])).digest(),
    )
    raw = to_bytes(values) if request["phase"] in CLEAR_PHASES else masked(values, [(side, mask)])
    return encode(
        Answer(**{key: request[key] for key in ("date", "attempt", "step", "phase", "round")}, values=raw)
    )


def clear_a_day(community: Community, keys: dict[str, SecretKey], gate: Barrier) -> list[int]:
    """Returns each member's traffic. `gate` is passed when all are connected, and again at the end."""
    members = _dial(community, keys, b"g", encode(Holdings(date=DATE, roots={})))
    one_time = {each.name: OneTimeKey(os.urandom(32)).public for each in members}
    claims = [
        Claim(each.side * _PAYMENT, each.side * _PAYMENT + 0.001, each.rank, len(community.names))
        for each in members
    ]
    gained, hello = [0] * len(members), encode(Hello(date=DATE, community_digest=community.digest))
    gate.wait()
    for member in members:
        member.send(hello)
    kind = ""
    while kind != "agreed":
        digest, alike = "", dict[tuple[int, int], bytes]()  # what one step has in common
        for at, (member, claim) in enumerate(zip(members, claims, strict=True)):
            word = next(each for each in member.words() if each["type"] != "waiting")
            kind, step = word["type"], {key: word.get(key) for key in ("date", "attempt", "step")}
            if kind == "invite":
                digest = digest or attempt_digest(
                    community, spelt_out(community, member.name, Invite(**word))
                )
                signature = member.key.sign(nonce_statement(digest, value := one_time[member.name]))
                reply = encode(Ready(**step, nonce=Nonce(value=value, signature=signature.hex())))
            elif kind == "round":
                if word["phase"] == "tallying":
                    gained[at] = int(claim.served(np.frombuffer(word["values"]))[0])
                if (case := (member.side, gained[at])) not in alike or word["phase"] == "rounding":
                    alike[case] = _answer(word, member.side, claim, gained[at])
                reply = alike[case]
            elif kind == "offer":
                digest = digest or Offer.model_validate(word).terms.root()
                reply = encode(Consent(**step, signature=member.key.sign(consent(digest)).hex()))
            elif kind == "agreed" and at == 0:
                continue  # or the house would end before it is measured
            elif kind == "agreed":
                reply = encode(Received(date=DATE))
            else:
                raise RuntimeError(f"the house said {word}")
            member.send(reply)
    gate.wait()
    return [each.traffic_bytes for each in members]


@lru_cache(maxsize=2)
def _bid(tick: int, side: int) -> bytes:
    values = np.append(np.clip((0.2 - ladder(0.2)) / 0.02, -1, 1) + side, (0.5, 6.0))
    return encode(live.Bid(tick=tick, values=masked(values, [(side, tick.to_bytes(32))])))


def trade_live(
    community: Community, keys: dict[str, SecretKey], gate: Barrier, ticks: int
) -> tuple[list[int], list[float]]:
    """Returns each member's traffic in the last tick, and how long after each tick the last had its price.

    `gate` is passed when all are connected, and again shortly before the first tick that counts.
    """
    seconds, attends = community.market.live_seconds, {}
    for name, key in keys.items():
        keyring = Keyring(community, key, os.urandom)
        own = {"nonce": keyring.nonce, "signature": keyring.signature, "min_group_size": 3, "first_tick": 0}
        attend = live.Attend(tick=0, community_digest=community.digest, **own)
        attends[name] = attend.model_dump()
    members = _dial(community, keys, live.LIVE_ROUTE, encode(attend.model_copy(update={"signature": None})))
    gate.wait()

    def call(tick: int) -> None:
        for member in members:
            member.traffic_bytes = 0
            member.send(msgpack.packb(attends[member.name] | {"tick": tick}))

    def hear(member: StandIn, tick: int, kind: str) -> None:
        for word in member.words():
            if word["tick"] == tick and word["type"] == kind:
                return
            if word["tick"] == tick and word["type"] == "no_price":
                raise RuntimeError(f"a tick had no price: {word['reason']}")

    first, delays = (int(time.time() + 0.5) // seconds + 1) * seconds, []
    time.sleep(first - time.time())
    call(first)
    time.sleep(max(0.0, first + 0.7 * seconds - time.time()))  # by now the house has asked for a deal
    for member in members:
        while member.socket.poll(0):
            if (word := next(member.words()))["type"] == "deal":
                envelopes, salt = (
                    os.urandom(live.SECRET_BYTES * len(community.names)),
                    OneTimeKey(os.urandom(32)),
                )
                member.send(encode(live.Dealt(tick=word["tick"], salt=salt.public, envelopes=envelopes)))
    gate.wait()
    for tick in range(first + seconds, first + (1 + ticks) * seconds, seconds):
        time.sleep(max(0.0, tick - time.time()))
        call(tick)  # as a real member does, whose clock is ahead of the request
        for member in members:
            hear(member, tick, "bid_request")
            member.send(_bid(tick, member.side))
        heard = encode(live.Heard(tick=tick, price_per_kwh=0.2))
        for member in members:
            hear(member, tick, "crossing")
            member.send(heard)
        delays.append(time.time() - tick)
    time.sleep(max(0.0, first + (ticks + 0.8) * seconds - time.time()))
    gate.wait()
    return [each.traffic_bytes for each in members], delays
