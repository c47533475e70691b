"""The house's state machine for one day. It does no I/O.

    joining ──all here, or join_seconds──▶ clearing ──every trader signed──▶ agreed
                                           │    ▲ └────nothing more to try──▶ failed
                                           └────┘ someone dropped out or restarted: a new attempt

Messages and the time go in. Actions come out, which the shell must carry out in order: that a record
comes before the messages which announce it is what makes a crash safe. An attempt is never resumed and
its number is never used again, so its signatures can complete nothing later.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from clearinghouse.attempt import Attempt
from clearinghouse.parties import POOL, Misbehaved, NoAgreement
from common.agreement import Agreement
from common.community import Community
from common.errors import ProtocolError
from common.keys import SecretKey
from common.messages import (
    MAX_ATTEMPTS,
    PROTOCOL_VERSION,
    Agreed,
    Closed,
    Hello,
    Received,
    Refusal,
    Rejected,
    Reply,
    ToAgent,
    ToHouse,
    VersionError,
    Waiting,
    Withdraw,
)
from common.slots import Day

MAX_RESTARTS = 3  # of one member in one day; two agents with one key also end here
UNASKED_BURST, UNASKED_PER_SECOND = 200, 20  # an honest agent sends at most two a second
REPEAT_SECONDS = 10.0  # how long a day that everyone has heard of is offered again

_REFUSALS: dict[Refusal, str] = {
    "group_too_small": "the group is smaller than its site file allows",
    "bad_request": "it refused a request of the house",
    "bad_offer": "it refused to sign",
    "own_failure": "it failed on its own side",
    "sits_out": "it sits this day out",
}


@dataclass(frozen=True)
class Send:
    member: str
    route: bytes  # one run of the member's agent
    message: ToAgent


@dataclass
class DayRecord:
    """What the house must not forget about a day."""

    attempt: int = 0
    agreement: Agreement | None = None
    failure: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    informed: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Store:
    record: DayRecord


@dataclass(frozen=True)
class Informed:
    member: str


Action: TypeAlias = Send | Store | Informed


def verdict(record: DayRecord, date: str, name: str) -> Agreed | Closed:
    """What a member is told about a day that is over, or over for it."""
    if record.agreement and name in record.agreement.terms.members:
        return Agreed(date=date, agreement=record.agreement.copy_for(name))
    reason = f"the house left this member out: {record.left_out[name]}" if name in record.left_out else None
    return Closed(date=date, attempt=record.attempt, reason=reason or record.failure or "the day is closed")


class HouseMachine:
    def __init__(
        self,
        community: Community,
        day: Day,
        key: SecretKey,
        now: float,
        stored: DayRecord | None = None,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self._community, self._day, self._key, self._entropy = community, day, key, entropy
        self.date = day.date.isoformat()
        stored = stored or DayRecord()
        self.record = stored if stored.agreement else DayRecord(stored.attempt)
        self._broken_off = 0
        self._attempt: Attempt | None = None
        self._routes: dict[str, bytes] = {}
        self._restarts = dict.fromkeys(community.names, 0)
        self._allowance = dict.fromkeys(community.names, (float(UNASKED_BURST), now))
        self._actions: list[Action] = []
        self._to_inform: set[str] = set()
        self.deadline = now + community.market.join_seconds
        self.finished = False
        if stored.agreement:
            self._to_inform = set(stored.agreement.terms.members) - stored.informed
            if not self._to_inform:
                self._to_inform = set(stored.agreement.terms.members)
                self.deadline = min(self.deadline, now + REPEAT_SECONDS)

    @property
    def decided(self) -> bool:
        return bool(self.record.agreement or self.record.failure)

    @property
    def present(self) -> list[str]:
        return [
            name
            for name in self._community.names
            if name in self._routes and name not in self.record.left_out
        ]

    @property
    def progress(self) -> tuple[str, int, list[float]]:
        """The phase, its round, and the last residuals."""
        if self.decided:
            return "agreed" if self.record.agreement else "failed", 0, []
        if self._attempt and self._attempt.draft:
            return "signing", 0, []
        question = self._attempt and self._attempt.question
        return (question.phase, question.round, question.residuals) if question else ("joining", 0, [])

    def admits(self, name: str, now: float) -> bool:
        """Whether a message is worth decoding. One that is not counts as a fault."""
        left, then = self._allowance[name]
        left = min(UNASKED_BURST, left + UNASKED_PER_SECOND * max(0.0, now - then))
        self._allowance[name] = (max(left - 1, 0.0), now)
        return left >= 1

    def fault(self, name: str, route: bytes, error: ProtocolError, now: float) -> list[Action]:
        """A member sent something that could not be decoded, or too much."""
        if isinstance(error, VersionError):
            reason = f"the house speaks protocol version {PROTOCOL_VERSION}; this agent sent {error}"
            self._actions.append(Send(name, route, Rejected(date=self.date, cause="version", reason=reason)))
        else:
            self._leave_out({name: f"it sent {error}"}, now)
        return self._flush()

    def receive(self, name: str, route: bytes, message: ToHouse, now: float) -> list[Action]:
        if isinstance(message, Hello):
            self._actions.append(Send(name, route, self._greet(name, route, message, now)))
        elif message.date != self.date:
            pass
        elif isinstance(message, Received):
            if self.record.agreement and name not in self.record.informed:
                self.record.informed.add(name)
                self._actions.append(Informed(name))
            self._to_inform.discard(name)
            self.finished = self.decided and not self._to_inform
        elif isinstance(message, Withdraw):
            self._to_inform.discard(name)
            self._leave_out({name: _REFUSALS[message.reason]}, now)
            self.finished = self.decided and not self._to_inform
        elif self._attempt and route == self._routes.get(name) and name in self._attempt.members:
            self._take(self._attempt, name, message, now)
        return self._flush()

    def tick(self, now: float) -> list[Action]:
        market = self._community.market
        if now < self.deadline:
            pass
        elif self.decided:
            self.finished = True
        elif self._attempt:
            silent = f"it was silent for {market.round_seconds:g} s (round_seconds)"
            self._leave_out(dict.fromkeys(self._attempt.awaited, silent), now)
        else:
            late = f"it had not joined after {market.join_seconds:g} s (join_seconds)"
            self._leave_out({name: late for name in self._community.names if name not in self._routes}, now)
        return self._flush()

    def abandon(self, reason: str, now: float) -> list[Action]:
        """End the day without an agreement, unless it is decided already."""
        if not self.decided:
            waiting = self._attempt is None
            absent = [name for name in self._community.names if waiting and name not in self._routes]
            self.record.left_out = dict.fromkeys(absent, "it had not joined") | self.record.left_out
            self._decide(None, reason, now)
        return self._flush()

    def _greet(self, name: str, route: bytes, hello: Hello, now: float) -> ToAgent:
        if hello.date != self.date:
            reason = f"the house is clearing the date {self.date}, not {hello.date}"
            return Rejected(date=self.date, cause="date", reason=reason)
        if not self.record.agreement and hello.community_digest != self._community.digest:
            reason = "the house has a different community file; get a copy of the house's"
            return Rejected(date=self.date, cause="community", reason=reason)
        known = self._routes.get(name)
        self._routes[name] = route
        attempt = self._attempt
        if self.decided or name in self.record.left_out:
            return verdict(self.record, self.date, name)
        if attempt is None:
            self._begin_if_all_here(now)
        elif known == route:
            return attempt.awaited.get(name) or Waiting(date=self.date)
        elif attempt.draft is None or name in attempt.awaited:
            # A restarted agent has lost its place in the rounds, and its masks.
            self._restarts[name] += 1
            if self._restarts[name] > MAX_RESTARTS:
                self._leave_out({name: "its agent restarted too often, or two agents use its key"}, now)
            else:
                self._begin(now)
        return Waiting(date=self.date)

    def _take(self, attempt: Attempt, name: str, reply: Reply, now: float) -> None:
        try:
            attempt.take(name, reply)
            if not attempt.awaited:
                attempt.advance()
                self._send_requests(attempt, now)
        except ProtocolError as error:
            self._leave_out({name: f"it sent {error}"}, now)
        except Misbehaved as error:
            if error.party == POOL:
                self._decide(None, f"the masked sums held {error}, and masks hide who sent it", now)
            else:
                self._leave_out({error.party: f"it sent {error}"}, now)
        except NoAgreement as error:
            self._decide(None, str(error), now)

    def _leave_out(self, reasons: dict[str, str], now: float) -> None:
        reasons = {name: reason for name, reason in reasons.items() if name not in self.record.left_out}
        if self.decided or not reasons:
            return
        self.record.left_out.update(reasons)
        self._tell([name for name in reasons if name in self._routes])
        if self._attempt:
            self._begin(now)
        else:
            self._begin_if_all_here(now)

    def _begin_if_all_here(self, now: float) -> None:
        if len(self._routes.keys() | self.record.left_out.keys()) == len(self._community.names):
            self._begin(now)

    def _begin(self, now: float) -> None:
        # An attempt that ends at the invitation shows nothing, as when many agents restart in a row.
        if self._attempt and self._attempt.question:
            self._broken_off += 1
        if not self.present:
            self._decide(None, "no member was left to clear with", now)
        elif self._community.is_pool and self._broken_off >= MAX_ATTEMPTS:
            self._decide(
                None, f"{MAX_ATTEMPTS} attempts broke off, and more would show the house too much", now
            )
        else:
            self.record.attempt += 1
            self._actions.append(Store(self.record))
            self._attempt = Attempt(
                self._community, self._day, self._key, self.record.attempt, self.present, self._entropy
            )
            self._send_requests(self._attempt, now)

    def _send_requests(self, attempt: Attempt, now: float) -> None:
        if attempt.agreement:
            self._decide(attempt.agreement, None, now)
            return
        self.deadline = now + self._community.market.round_seconds
        for name, request in attempt.awaited.items():
            left, then = self._allowance[name]
            self._allowance[name] = (left + 3, then)
            self._actions.append(Send(name, self._routes[name], request))

    def _decide(self, agreement: Agreement | None, failure: str | None, now: float) -> None:
        self._attempt = None
        self.record.agreement, self.record.failure = agreement, failure
        self._actions.append(Store(self.record))
        self._tell(self.present)
        self._to_inform = set(self.present)
        self.deadline = now + self._community.market.round_seconds
        self.finished = not self._to_inform

    def _tell(self, names: list[str]) -> None:
        self._actions += [
            Send(name, self._routes[name], verdict(self.record, self.date, name)) for name in names
        ]

    def _flush(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
