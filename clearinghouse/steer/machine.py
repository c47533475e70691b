"""The house's state machine for the live market. It does no I/O, and its time is epoch seconds.

    idle ──a tick, with a group and a secret──▶ asking ──every bid──▶ crossed ──most have heard──▶ `Priced`
                                                  └──the deadline, a leaver, or a bad sum──▶ no price

A tick is asked once, of one group. Whoever fails it is not in the next, so that one has a price again.
The sums are blinded, so the house learns the price from the members. Only `Priced` needs storing.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from clearinghouse.steer.dealing import Dealing
from clearinghouse.steer.seating import Seat, Seating
from common.errors import ProtocolError
from common.market.community import Community
from common.market.live import STEPS, place_of_crossing
from common.market.metering import PriceScale
from common.protocol.live import (
    BID_VALUES,
    LOADING_VALUES,
    Attend,
    Bid,
    BidRequest,
    Crossing,
    Dealt,
    Heard,
    Leave,
    LiveToAgent,
    LiveToHouse,
    NoPrice,
    is_vouched_for,
    write_group,
)
from common.protocol.masking import FIELD_BYTES, neighbours, unmasked_total
from common.protocol.ticks import tick_at

# Shares of a tick.
PATIENCE = 1 / 2  # for bids; members wait a little longer for the outcome
_LATEST = 1 / 3  # after which members would have too little time to answer, and be blamed for it
_NOT_ASKED = "this member waits to be let into the group"


@dataclass(frozen=True)
class Tell:
    member: str
    route: bytes
    message: LiveToAgent


@dataclass(frozen=True)
class Priced:
    tick: int
    price_per_kwh: float


@dataclass(frozen=True)
class Dropped:
    member: str
    reason: str


Action: TypeAlias = Tell | Priced | Dropped


@dataclass
class _Round:
    tick: int
    group: dict[str, Seat] = field(default_factory=dict)
    awaited: dict[str, BidRequest] = field(default_factory=dict)
    callers: set[str] = field(default_factory=set)
    bids: list[bytes] = field(default_factory=list)
    end: Crossing | NoPrice | None = None
    voters: set[str] = field(default_factory=set)
    votes: Counter[float] = field(default_factory=Counter)
    is_priced: bool = False
    is_half_over: bool = False


class LiveHouse:
    def __init__(self, community: Community) -> None:
        self._community, self._seconds = community, community.market.live_seconds
        self._scale = PriceScale(community.market.typical_price_per_kwh)
        self._seating, self._round = Seating(community.names), _Round(0)
        self._dealing = Dealing(community)
        self._actions: list[Action] = []
        self.deadline = -math.inf

    @property
    def current(self) -> int:
        """The tick that was opened last."""
        return self._round.tick

    @property
    def group(self) -> list[str]:
        return list(self._round.group)

    @property
    def is_asking(self) -> bool:
        return bool(self._round.awaited)

    @property
    def trouble(self) -> str | None:
        """Why the tick has no price."""
        return self._round.end.reason if isinstance(self._round.end, NoPrice) else None

    def tick(self, now: float) -> list[Action]:
        if now >= self.deadline and self.is_asking:
            self._drop_the_silent()
        if now >= self.deadline and self._community.is_sealed and not self._round.is_half_over:
            self._deal_for_all()
        if now >= self.deadline and (tick := tick_at(self._community, now)) > self.current:
            self._open(tick, now)
        return self._flush()

    def stop_waiting(self) -> list[Action]:
        """For a shell that will not wait half of a long tick."""
        if self.is_asking:
            self._drop_the_silent()
        return self._flush()

    def receive(self, name: str, route: bytes, message: LiveToHouse, now: float) -> list[Action]:
        seat = self._seating.seats.get(name)
        if isinstance(message, Attend):
            self._attend(name, route, message)
        elif seat is None or seat.route != route:
            pass
        elif isinstance(message, Dealt):
            self._dealing.take(name, message)
        elif isinstance(message, Leave):
            self._let_go(name, seat, message)
        elif message.tick != self.current or name not in self._round.group:
            pass
        elif isinstance(message, Bid):
            self._take_bid(name, seat, message)
        elif now < self.current + self._seconds:  # later, its day may be closed for settling
            self._count(name, message)
        return self._flush()

    def _open(self, tick: int, now: float) -> None:
        previous, self._round = self.current, _Round(tick)
        seating, dealt = self._seating, self._dealing.dealt
        if now > tick + _LATEST * self._seconds:
            self._end(NoPrice(tick=tick, reason="the house was late for this tick"))
        elif dealt and (group := seating.choose(tick, previous, self._dealing.serves)):
            self._ask(group, dealt)
        else:
            self._end(NoPrice(tick=tick, reason="too few members take part"))
        reason = self.trouble or _NOT_ASKED
        for name, seat in seating.seats.items():
            if name not in self._round.group and seat.tick >= previous:
                self._tell(name, seat.route, NoPrice(tick=tick, reason=reason))

    def _ask(self, group: list[str], dealt: Dealt) -> None:
        current = self._round
        current.group = {name: self._seating.seats[name] for name in group}
        flags = write_group(self._community, current.group)
        nonces = {name: seat.attend.nonce for name, seat in current.group.items()}
        signatures = {name: seat.attend.signature or "" for name, seat in current.group.items()}
        for place, name in enumerate(group):
            near = (name, *neighbours(group, place))
            current.awaited[name] = request = BidRequest(
                tick=current.tick,
                group=flags,
                nonces={each: nonces[each] for each in near},
                dealer=self._dealing.dealer,
                salt=dealt.salt,
                envelope=self._dealing.envelope(name),
                signatures={each: signatures[each] for each in near} if self._community.is_sealed else None,
            )
            self._tell(name, current.group[name].route, request)
        self.deadline = current.tick + PATIENCE * self._seconds

    def _attend(self, name: str, route: bytes, attend: Attend) -> None:
        current = self._round
        if attend.community_digest != self._community.digest:
            reason = "this member has a different community file than the house"
        elif not current.tick <= attend.tick <= current.tick + self._seconds:
            reason = "this member's clock and the house's are at different ticks"
        elif self._community.is_sealed and not self._is_vouched_for(name, attend):
            reason = "this member has not signed its one-time key"
        else:
            self._seating.seat(name, route, attend)
            self._ask_to_deal(name, route)
            asked = current.group.get(name)
            if attend.tick > current.tick:
                return  # it hears when that tick opens
            if asked and asked.route == route:
                # Its first call has most likely crossed the request, and a second bid would be waste.
                if word := current.end or (current.awaited.get(name) if name in current.callers else None):
                    self._tell(name, route, word)
                current.callers.add(name)
                return
            if name in current.awaited:
                self._fail("a member has restarted")
            reason = self.trouble or _NOT_ASKED
        self._tell(name, route, NoPrice(tick=attend.tick, reason=reason))

    def _is_vouched_for(self, name: str, attend: Attend) -> bool:
        """A member repeats its key in every tick, and the check is slow. A seat's key has passed it."""
        seat, signed_key = self._seating.seats.get(name), (attend.nonce, attend.signature)
        is_known = seat is not None and (seat.attend.nonce, seat.attend.signature) == signed_key
        return is_known or is_vouched_for(self._community, name, *signed_key)

    def _ask_to_deal(self, name: str, route: bytes) -> None:
        if deal := self._dealing.ask_caller(name, self.current):
            self._tell(name, route, deal)

    def _deal_for_all(self) -> None:
        seats, self._round.is_half_over = self._seating.seats, True
        self.deadline = self.current + self._seconds
        for name, deal in self._dealing.ask_for_all(seats, self.current).items():
            self._tell(name, seats[name].route, deal)

    def _let_go(self, name: str, seat: Seat, leave: Leave) -> None:
        if leave.tick < seat.tick:
            return  # a late copy
        is_awaited = name in self._round.awaited
        self._seating.drop([name], self.current, at_fault=is_awaited)
        if is_awaited:
            self._fail("a member has left")

    def _take_bid(self, name: str, seat: Seat, bid: Bid) -> None:
        current = self._round
        seat.tick = max(seat.tick, bid.tick)
        if name not in current.awaited:
            return
        if len(bid.values) != FIELD_BYTES * (
            BID_VALUES + LOADING_VALUES * (self._community.transformer is not None)
        ):
            self._seating.drop([name], current.tick, at_fault=True)
            self._actions.append(Dropped(name, "it sent a bid of the wrong length"))
            self._fail("a member sent a bad bid")
            return
        del current.awaited[name]
        current.bids.append(bid.values)
        if not current.awaited:
            self._cross()

    def _cross(self) -> None:
        current = self._round
        try:
            total = unmasked_total(current.bids)
        except ProtocolError:
            self._seating.spoiled(self.group)
            self._fail("the members' masks do not cancel")
            self._dealing.dealt = None  # bad envelopes look the same
            for name, seat in current.group.items():
                self._ask_to_deal(name, seat.route)
            return
        rest, storage = total[STEPS:BID_VALUES].tolist()
        ratio = rest / storage if storage > 0 else None
        place, *toll_places = map(place_of_crossing, [total[:STEPS], *total[BID_VALUES:].reshape(-1, STEPS)])
        self._end(Crossing(tick=current.tick, place=place, rest_ratio=ratio, toll_places=toll_places or None))
        self._actions += [
            Dropped(name, "the masks cancel only without it") for name in self._seating.cleared(current.tick)
        ]

    def _count(self, name: str, heard: Heard) -> None:
        current = self._round
        if current.is_priced or name in current.voters or not isinstance(current.end, Crossing):
            return
        price = float(self._scale.prices(self._scale.steps(np.array(heard.price_per_kwh))))
        current.voters.add(name)
        current.votes[price] += 1
        if current.votes[price] > len(current.group) // 2:
            current.is_priced = True
            self._actions.append(Priced(current.tick, price))

    def _drop_the_silent(self) -> None:
        current = self._round
        silent = list(current.awaited)
        # Where most are silent, the fault is more likely with the house's own line.
        self._seating.drop(silent, current.tick, at_fault=2 * len(silent) <= len(current.group))
        self._actions += [Dropped(name, "it was silent") for name in silent]
        self._fail("a member was silent")

    def _fail(self, reason: str) -> None:
        self._end(NoPrice(tick=self.current, reason=reason))

    def _end(self, end: Crossing | NoPrice) -> None:
        current = self._round
        current.end, current.awaited, current.bids = end, {}, []
        awaits_callers = self._community.is_sealed and not current.is_half_over
        self.deadline = current.tick + (PATIENCE if awaits_callers else 1) * self._seconds
        for name, seat in current.group.items():
            self._tell(name, seat.route, end)

    def _tell(self, name: str, route: bytes, message: LiveToAgent) -> None:
        self._actions.append(Tell(name, route, message))

    def _flush(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
