"""The house's state machine for one day. It does no I/O.

    joining ──all here, or join_seconds──▶ clearing ──every trader signed──▶ agreed
                                           │    ▲ └────nothing more to try──▶ failed
                                           └────┘ a dropout, a restart or a bad sum: a new attempt

Messages and the time go in. Actions come out, which the shell must carry out in order: that a record
comes before the messages which announce it is what makes a crash safe. An attempt is never resumed and
its number is never used again, so its signatures can complete nothing later.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from clearinghouse.plan.negotiation import Draft, negotiate
from clearinghouse.plan.record import LOST, DayRecord, answer_pledge, learn, verdict
from clearinghouse.rounds.allowance import PER_REQUEST, Allowance
from clearinghouse.rounds.attempt import REFUSALS, Attempt, Send
from clearinghouse.rounds.dialogue import POOL, Misbehaved, NoAgreement, NoConvergence
from clearinghouse.rounds.search import Search
from common.errors import ProtocolError
from common.market.community import Community
from common.market.slots import Day
from common.protocol.agreement import Agreement
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    MAX_ATTEMPTS,
    PROTOCOL_VERSION,
    Hello,
    Pledged,
    Received,
    Rejected,
    Reply,
    ToAgent,
    ToHouse,
    Undecided,
    VersionError,
    Waiting,
    Withdraw,
)

MAX_RESTARTS = 3  # of one member in one day; two agents with one key also end here
REPEAT_SECONDS = 10.0  # how long a day that everyone has heard of is offered again


@dataclass(frozen=True)
class Store:
    record: DayRecord


@dataclass(frozen=True)
class Informed:
    member: str


Action: TypeAlias = Send | Store | Informed


def wrong_version(date: str, error: VersionError) -> Rejected:
    reason = f"the house speaks protocol version {PROTOCOL_VERSION}; this agent sent {error}"
    return Rejected(date=date, cause="version", reason=reason)


class HouseMachine:
    def __init__(
        self,
        community: Community,
        day: Day,
        key: SecretKey,
        now: float,
        stored: DayRecord | None = None,
        entropy: Callable[[int], bytes] = os.urandom,
        lost: bool = False,  # the day is known to have an agreement, which `stored` lacks
    ) -> None:
        self._community, self._day, self._key, self._entropy = community, day, key, entropy
        self.date = day.date.isoformat()
        stored = stored or DayRecord()
        self.record = (
            stored if stored.agreement else DayRecord(stored.attempt, empty_handed=stored.empty_handed)
        )
        self._lost, self._inherited = lost, stored.attempt
        self._in_doubt: dict[str, set[str]] = {}  # by root, those who say that they signed it
        self._search: Search | None = None
        self._broken_off = 0
        self._attempt: Attempt[Draft] | None = None
        self._routes: dict[str, bytes] = {}
        self._restarts = dict.fromkeys(community.names, 0)
        self._allowance = Allowance()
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
        poll = self._attempt and self._attempt.poll
        if poll and poll.phase in ("closing", "rounding", "tallying"):
            return "sealing", 0, []
        return (poll.phase, poll.round, poll.hints.get("residuals", [])) if poll else ("joining", 0, [])

    def admits(self, name: str, now: float) -> bool:
        """Whether a message is worth decoding. One that is not counts as a fault."""
        return self._allowance.admits(name, now)

    def fault(self, name: str, route: bytes, error: ProtocolError, now: float) -> list[Action]:
        """A member sent something that could not be decoded, or too much."""
        if isinstance(error, VersionError):
            self._actions.append(Send(name, route, wrong_version(self.date, error)))
        else:
            self._leave_out({name: f"it sent {error}"}, now)
        return self._flush()

    def receive(self, name: str, route: bytes, message: ToHouse, now: float) -> list[Action]:
        attempt = self._attempt
        if isinstance(message, Hello):
            self._actions.append(Send(name, route, self._greet(name, route, message, now)))
        elif message.date != self.date:
            pass
        elif isinstance(message, Received):
            self._confirm(name)
        elif isinstance(message, Pledged):
            self._actions.append(Send(name, route, self._answer_pledge(name, message, now)))
        elif isinstance(message, Withdraw):
            self._to_inform.discard(name)
            self._leave_out({name: REFUSALS[message.reason]}, now)
            self.finished = self.decided and not self._to_inform
        elif (
            isinstance(message, Reply)
            and attempt
            and route == self._routes.get(name)
            and name in attempt.invited
        ):
            self._take(attempt, name, message, now)
        return self._flush()

    def recover(self, name: str, copy: Agreement, now: float) -> list[Action]:
        """A member has brought its verified copy of an agreement for this day."""
        news = self.record.agreement is None
        if news and copy.terms.branch:  # an excerpt proves that the day is agreed, and cannot restore it
            self._lost = True
            return self.abandon(LOST, now) if self._attempt else []
        if learn(self.record, copy):
            self._attempt = None
            self._actions.append(Store(self.record))
        if news:
            self._tell(list(self._routes))
            self._to_inform = set(copy.terms.members)
            self.deadline = now + self._community.market.join_seconds
        if self.record.agreement and self.record.agreement.root == copy.root:
            self._confirm(name)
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

    def _confirm(self, name: str) -> None:
        agreement = self.record.agreement
        if agreement and not agreement.terms.sealed and agreement.lacks_line_of(name):
            return
        if agreement and name not in self.record.informed:
            self.record.informed.add(name)
            self._actions.append(Informed(name))
        self._to_inform.discard(name)
        self.finished = self.decided and not self._to_inform

    def _answer_pledge(self, name: str, pledged: Pledged, now: float) -> ToAgent:
        attempt = self._attempt
        if not self.decided and (attempt is None or attempt.root == pledged.root):
            return Waiting(date=self.date)
        answer = answer_pledge(self.record, name, pledged, self._routes, self._community, self._key)
        if attempt is None:
            if isinstance(answer, Undecided):
                self._to_inform.add(name)  # those it waits for may yet call, so stay until the deadline
            return answer
        if isinstance(answer, Undecided):
            signers = self._in_doubt.setdefault(pledged.root, set())
            signers.add(name)
            # One member's word alone, against the ledger, must not cost the others their day.
            if len(signers) > 1 or pledged.attempt <= self._inherited:
                self._decide(None, answer.reason, now)
            else:
                self._leave_out({name: answer.reason}, now)
        elif pledged.attempt >= self.record.attempt and name in attempt.awaited:
            self.record.attempt = pledged.attempt  # the ledger has gone back, and its numbers were used
            self._restart(name, now)
        return answer

    def _restart(self, name: str, now: float) -> None:
        self._restarts[name] += 1
        if self._restarts[name] > MAX_RESTARTS:
            self._leave_out({name: "its agent restarted too often, or two agents use its key"}, now)
        else:
            self._begin(now)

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
        elif name in (attempt.invited if attempt.draft is None else attempt.awaited):
            self._restart(name, now)  # it has lost its place in the rounds, and its masks
        return Waiting(date=self.date)

    def _take(self, attempt: Attempt[Draft], name: str, reply: Reply, now: float) -> None:
        try:
            attempt.take(name, reply)
            if not attempt.awaited:
                attempt.advance()
                if not (attempt.draft and self._narrow_search(now)):
                    self._send_requests(attempt, now)
        except ProtocolError as error:
            self._leave_out({name: f"it sent {error}"}, now)
        except Misbehaved as error:
            if error.bidder == POOL:
                self._widen_search(f"the masked sums held {error}, and masks hide who sent it", now)
            else:
                self._leave_out({error.bidder: f"it sent {error}"}, now)
        except NoAgreement as error:
            if self._community.is_pool and not isinstance(error, NoConvergence):
                self._widen_search(str(error), now)
            else:
                self._decide(None, str(error), now)

    def _widen_search(self, cause: str, now: float) -> None:
        if self._search is None:
            self._search = Search(self.present, cause)
        elif not self._search.failed():
            self._decide(None, f"{self._search.cause}; leaving out any one member did not help", now)
            return
        self._attempt = None
        self._begin(now)

    def _narrow_search(self, now: float) -> bool:
        """An attempt has come as far as a draft. Returns whether another has begun in its place."""
        if (search := self._search) is None:
            return False
        if search.passed():
            self._attempt = None
            self._begin(now)
            return True
        self._search = None
        self.record.left_out |= dict.fromkeys(search.benched, f"{search.cause}; the pool cleared without it")
        self._tell(search.benched)
        return False

    def _leave_out(self, reasons: dict[str, str], now: float) -> None:
        reasons = {name: reason for name, reason in reasons.items() if name not in self.record.left_out}
        if self.decided or not reasons:
            return
        self.record.left_out.update(reasons)
        if self._search:
            self._search.lose(list(reasons))
        self._tell([name for name in reasons if name in self._routes])
        if self._attempt:
            self._begin(now)
        else:
            self._begin_if_all_here(now)

    def _begin_if_all_here(self, now: float) -> None:
        here, out, count = self._routes.keys(), self.record.left_out.keys(), len(self._community.names)
        if len(here) + len(out) >= count and len(here) + sum(name not in here for name in out) == count:
            self._begin(now)

    def _begin(self, now: float) -> None:
        # An attempt that ends at the invitation shows nothing, as when many agents restart in a row.
        if self._attempt and self._attempt.poll:
            self._broken_off += 1
        benched = set(self._search.benched if self._search else ())
        group = [name for name in self.present if name not in benched]
        if self._lost:
            self._decide(None, LOST, now)
        elif not group:
            self._decide(
                None, self._search.cause if self._search else "no member was left to clear with", now
            )
        elif self._community.is_pool and self._broken_off >= MAX_ATTEMPTS:
            self._decide(
                None, f"{MAX_ATTEMPTS} attempts broke off, and more would show the house too much", now
            )
        else:
            self.record.attempt += 1
            self._store(self.record.attempt - 1)
            dialogue = negotiate(self._community, self._day, self.record.attempt, group, self._entropy)
            self._attempt = Attempt(self._community, self.date, self.record.attempt, group, dialogue)
            self._send_requests(self._attempt, now)

    def _send_requests(self, attempt: Attempt[Draft], now: float) -> None:
        if attempt.draft and attempt.signed:
            self._decide(attempt.draft.committed(attempt.signatures, self._key), None, now)
            return
        self.deadline = now + self._community.market.round_seconds
        for name, request in attempt.awaited.items():
            self._allowance.grant(name, PER_REQUEST)
            self._actions.append(Send(name, self._routes[name], request))

    def _decide(self, agreement: Agreement | None, failure: str | None, now: float) -> None:
        self._attempt = None
        self.record.agreement, self.record.failure = agreement, failure
        self._store(self.record.attempt)
        self._tell(self.present)
        self._to_inform = set(self.present)
        self.deadline = now + self._community.market.round_seconds
        self.finished = not self._to_inform

    def _store(self, last_dead_attempt: int) -> None:
        self.record.empty_handed = self.record.empty_handed | dict.fromkeys(self._routes, last_dead_attempt)
        self._actions.append(Store(self.record))

    def _tell(self, names: list[str]) -> None:
        """Witnesses first: if the ledger is lost meanwhile, only their copies can restore the day."""
        panel = self.record.agreement and self.record.agreement.terms.panel
        witnesses = panel.witnesses if panel else []
        self._actions += [
            Send(name, self._routes[name], verdict(self.record, self.date, name))
            for name in sorted(names, key=lambda name: name not in witnesses)
        ]

    def _flush(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
