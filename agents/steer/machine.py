"""An agent's state machine for the live market. It does no I/O, and its time is epoch seconds.

    idle ──`open_tick`──▶ open ──`offer`──▶ trading ──a crossing, no price, or the deadline──▶ idle

A tick opens by the clock or at the house's first word about it, whichever comes first. Nothing needs
storing: masks rest on a nonce that dies with the machine, and a new one leaves alone every tick that an
earlier one may have answered.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.joining import least_group_size, too_small
from agents.steer.blinding import LadderBlinding
from agents.steer.keyring import Keyring
from common.errors import GridpactError, ProtocolError
from common.market.community import MAX_POOL_MEMBERS, Community
from common.market.gates import local_time
from common.market.live import STEPS, LiveBid, LiveOutcome, beyond_limits_kw
from common.market.slots import Vector
from common.protocol.keys import SecretKey
from common.protocol.live import (
    Attend,
    Bid,
    BidRequest,
    Crossing,
    Deal,
    Heard,
    Leave,
    LiveToAgent,
    LiveToHouse,
    NoPrice,
    read_group,
)
from common.protocol.masking import masked, neighbours
from common.protocol.records import fingerprint
from common.protocol.ticks import SMALLEST_GROUP, Admissions, slot_start, tick_at

# Shares of a tick.
PATIENCE = 2 / 3  # longer than the house waits for bids, and with time left to steer alone
_EARLIEST = 1 / 2  # by which the house's clock may be ahead
_ASK_AGAIN = 1 / 12  # so that a lost message can be made good several times while the house waits
ADMISSIONS = 6  # at once: twice the house's, which counts afresh when it restarts


@dataclass(frozen=True)
class _Answer:
    request: BidRequest
    reply: Bid
    blinding: LadderBlinding


class LiveAgent:
    def __init__(
        self,
        community: Community,
        name: str,
        key: SecretKey,
        min_group_size: int | None,
        now: float,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self._community, self._name, self._keyring = community, name, Keyring(community, key, entropy)
        self._least = max(SMALLEST_GROUP, least_group_size(community, min_group_size))
        self._seconds = community.market.live_seconds
        self._first_tick = tick_at(community, now + _EARLIEST * self._seconds) + self._seconds
        self._admissions, self._group = Admissions(ADMISSIONS), frozenset[str]()
        self._word: BidRequest | NoPrice | None = None  # the house's latest
        self._bid: LiveBid | None = None
        self._answer: _Answer | None = None
        self._dealt_in = -1
        self.current = 0  # the tick that was opened last
        self.deadline = math.inf
        self.outcome: LiveOutcome | None = None
        self.trouble: str | None = None  # why there is none

    @property
    def is_trading(self) -> bool:
        return self._bid is not None

    def open_tick(self, now: float) -> int | None:
        """The next tick, if it has come."""
        tick = max(tick_at(self._community, now), self._word.tick if self._word else 0)
        if tick <= self.current:
            return None
        self.current, self._bid, self._answer, self.outcome = tick, None, None, None
        return tick

    def offer(self, bid: LiveBid, now: float) -> list[LiveToHouse]:
        """Take part in the open tick. Only the first bid that is sent in it counts."""
        if self._answer:
            return []
        self._bid, self.trouble = bid, None
        self._wait(now)
        return self._follow_the_word() or [self._attend()]

    def tick(self, now: float) -> list[LiveToHouse]:
        if not self.is_trading or now < self.deadline:
            return []
        if now >= self.current + PATIENCE * self._seconds:
            self.give_up("the house did not answer in time")
            return []
        self._wait(now)
        return [self._attend()]

    def give_up(self, reason: str | None) -> None:
        self._bid, self.trouble, self.deadline = None, reason, math.inf

    def leave(self) -> Leave:
        """Said before a tick, it spares the others the loss of that tick."""
        return Leave(tick=self.current)

    def receive(self, message: LiveToAgent, now: float) -> list[LiveToHouse]:
        if isinstance(message, Deal):
            return self._deal(message)
        if not self.current <= message.tick <= now + _EARLIEST * self._seconds:
            return []
        if isinstance(message, Crossing):
            return self._read(message)
        if self._word is None or self._word.tick <= message.tick:
            self._word = message
        return self._follow_the_word() if self.is_trading else []

    def _wait(self, now: float) -> None:
        self.deadline = min(now + _ASK_AGAIN * self._seconds, self.current + PATIENCE * self._seconds)

    def _attend(self) -> Attend:
        return Attend(
            tick=self.current,
            community_digest=self._community.digest,
            nonce=self._keyring.nonce,
            signature=self._keyring.signature,
            min_group_size=min(self._least, MAX_POOL_MEMBERS + 1),
            first_tick=self._first_tick,
        )

    def _follow_the_word(self) -> list[LiveToHouse]:
        word = self._word
        if word is None or word.tick < self.current:
            return []
        if word.tick > self.current:
            self.give_up("the house is at a later tick")
        elif isinstance(word, NoPrice):
            self.give_up(word.reason)
        elif self._answer:
            # A second answer, for another group, would show the house the difference between the two.
            return [self._answer.reply] if word == self._answer.request else []
        else:
            try:
                self._answer = self._answer_to(word)
            except GridpactError as error:
                self.give_up(f"the house sent {error}" if isinstance(error, ProtocolError) else str(error))
                return [self.leave()]
            return [self._answer.reply]
        return []

    def _answer_to(self, request: BidRequest) -> _Answer:
        assert self._bid is not None
        community, members = self._community, self._members(request)
        secret = self._keyring.dealt_secret(request)
        scope = fingerprint("gridpact tick 1", [community.digest, request.tick, members, secret])
        keys = [
            self._keyring.mask_key(other, request, scope)
            for other in neighbours(members, members.index(self._name))
        ]
        excess_kw = self._excess_kw(self._bid, request.tick, len(members))
        start = slot_start(community, request.tick)
        blinding = LadderBlinding(secret, members, start, request.tick, len(excess_kw))
        reply = Bid(tick=request.tick, values=masked(blinding.blind(self._bid, excess_kw), keys))
        if not self._group.issuperset(members) and not self._admissions.take(request.tick):
            self._first_tick = math.ceil(self._admissions.next_at)
            raise ProtocolError("new members more often than privacy allows")
        self._group = frozenset(members)
        return _Answer(request, reply, blinding)

    def _excess_kw(self, bid: LiveBid, tick: int, members: int) -> Vector:
        community = self._community
        if community.transformer is None:
            return np.empty((0, STEPS))
        start = local_time(community, slot_start(community, tick))
        limits = community.transformer.limits([start], community.market.typical_price_per_kwh)
        return beyond_limits_kw(bid, limits, 0, members)

    def _members(self, request: BidRequest) -> list[str]:
        community = self._community
        members = read_group(community, request.group)
        if self._name not in members:
            raise ProtocolError("a group that does not fit the roster")
        if request.dealer not in community.by_name:
            raise ProtocolError("a secret from someone who is not on the roster")
        if request.tick < self._first_tick or request.nonces.get(self._name) != self._keyring.nonce:
            raise ProtocolError("a request from before this agent started")
        if request.tick != tick_at(community, request.tick):
            raise ProtocolError("a request between two ticks")
        if reason := too_small(community, members, self._least):
            raise GridpactError(reason)
        return members

    def _read(self, crossing: Crossing) -> list[LiveToHouse]:
        if not (self.is_trading and self._answer and crossing.tick == self.current):
            return []
        try:
            outcome = self._answer.blinding.read(crossing, self._community.market.typical_price_per_kwh)
        except ProtocolError as error:
            self.give_up(f"the house sent {error}")
            return []
        self.give_up(None)
        self.outcome = outcome
        return [Heard(tick=crossing.tick, price_per_kwh=outcome.price_per_kwh)]

    def _deal(self, request: Deal) -> list[LiveToHouse]:
        if self._dealt_in == self.current:
            return []
        self._dealt_in = self.current
        return [self._keyring.deal(request, self.current)]
