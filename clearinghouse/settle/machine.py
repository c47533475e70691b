"""The house's state machine for settling one day. It does no I/O.

    closed ──no settlement yet, or new readings──▶ open ──all called, or the deadline──▶ reckoning
      ▲                                                          a dropout or a bad sum: ▲ │
      └────────── a new revision, or nothing to correct ─────────────────────────────────┴─┘

A `Settlement` comes out before the messages that announce it, and the shell must store it first. Nothing
else needs storing: only a revision that the house has signed binds, and the highest rules.
"""

import math
import os
from collections.abc import Callable, Container, Sequence
from itertools import takewhile
from typing import TypeAlias

from clearinghouse.rounds.attempt import REFUSALS, Attempt, Send
from clearinghouse.rounds.dialogue import POOL, Misbehaved, NoAgreement
from clearinghouse.rounds.search import Search
from clearinghouse.settle.reckoning import Draft, Edition, as_firm, reckon
from common.errors import ProtocolError
from common.market.slots import Vector
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    MAX_ATTEMPTS,
    Call,
    Closed,
    Reply,
    Settled,
    ToAgent,
    ToHouse,
    Waiting,
    Withdraw,
)
from common.protocol.settlement import MAX_REVISION, MeteredDay, Settlement

Action: TypeAlias = Send | Settlement

_NO_READINGS = "it had no readings by the deadline"
_NO_COPY = "the house lacks the day's agreement, and got no copy by the deadline"


class SettlingHouse:
    def __init__(
        self,
        metered: MeteredDay,
        key: SecretKey,
        history: Sequence[Settlement] = (),
        month: str | None = None,  # in which a correction counts; None once the day takes no more
        lost_revision: int = 0,  # one that the house is known to have made
        entropy: Callable[[int], bytes] = os.urandom,
        live_prices: Vector | None = None,  # each slot's mean, or NaN
    ) -> None:
        self._live_prices = live_prices
        self.metered, self._key, self._entropy = metered, key, entropy
        self.history, self.month, self._lost_revision = list(history), month, lost_revision
        self._names = dict.fromkeys(
            name for name in metered.community.names if name in metered.roster.by_name
        )
        self._calls: dict[str, tuple[bytes, Call]] = {}
        self.left_out: dict[str, str] = {}
        self.failure: str | None = None  # why the last correction came to nothing
        self._attempt: Attempt[Draft] | None = None
        self._search: Search | None = None
        self._number = self._broken_off = 0
        self._actions: list[Action] = []
        self.is_open, self.deadline = self._is_owed, math.inf

    @property
    def _is_owed(self) -> bool:
        """Whether the day needs a settlement, whatever the members' readings."""
        if not self.history:
            return True
        terms = self.history[-1].terms
        return terms.agreement_root != self.metered.agreement_root or self._lost_revision > terms.revision

    def awaits(self, name: str) -> bool:
        """Also after it has called: its agent may have restarted since, and then knows of no call."""
        return self.is_open and name in self._names and name not in self.left_out

    def hurry(self, now: float) -> None:
        """Members that are not ready within `join_seconds` from now are settled without."""
        if not self.is_open:
            self._calls, self.left_out, self._broken_off, self.failure = {}, {}, 0, None
        self.is_open = True
        if self.deadline == math.inf:
            self.deadline = now + self.metered.roster.market.join_seconds

    def receive(self, name: str, route: bytes, message: ToHouse, now: float) -> list[Action]:
        attempt = self._attempt
        if name not in self._names:
            pass
        elif isinstance(message, Call):
            if answer := self._answer(name, route, message, now):
                self._actions.append(Send(name, route, answer))
        elif name not in self._calls or route != self._calls[name][0]:
            pass
        elif isinstance(message, Withdraw):
            self._leave_out({name: REFUSALS[message.reason]}, now)
        elif isinstance(message, Reply) and attempt and name in attempt.invited:
            self._take(attempt, name, message, now)
        return self._flush()

    def fault(self, name: str, error: ProtocolError, now: float) -> list[Action]:
        if self._attempt and name in self._attempt.invited:
            self._leave_out({name: f"it sent {error}"}, now)
        return self._flush()

    def tick(self, now: float) -> list[Action]:
        if now >= self.deadline and self._attempt:
            silent = f"it was silent for {self.metered.roster.market.round_seconds:g} s (round_seconds)"
            self._leave_out(dict.fromkeys(self._attempt.awaited, silent), now)
        elif now >= self.deadline:
            late = [name for name in self._names if not self._is_ready(name) and name not in self.left_out]
            self.left_out |= {name: _NO_COPY if self._awaits_copy(name) else _NO_READINGS for name in late}
            self._begin(now)
        return self._flush()

    def _answer(self, name: str, route: bytes, call: Call, now: float) -> ToAgent | None:
        objection = self._objection(name, call)
        if not self.is_open and self._brings_news(name, call):
            if objection or (objection := self._too_late(call)):
                return self._closed(objection)
            self.hurry(now)
        if not self.is_open:
            return self._standing(name, call)
        before, attempt = self._calls.get(name), self._attempt
        if attempt and name in attempt.invited and before and before[0] == route:
            return attempt.awaited.get(name) or Waiting(date=call.date)
        self._calls[name], self._number = (route, call), max(self._number, call.attempt)
        if self._awaits_copy(name):
            return Waiting(date=call.date)
        if objection or not (call.readings or call.wait):
            self._leave_out({name: objection or "it has no readings"}, now)
        elif attempt is None:
            self.left_out.pop(name, None)  # it has mended what was wrong, and in time
            self._begin_if_all_ready(now)
        elif name in attempt.invited:
            self._begin(now)  # its agent has restarted, and lost its masks
        if not self.is_open:
            return None
        return self._closed(objection) if objection else Waiting(date=call.date)

    def _objection(self, name: str, call: Call) -> str | None:
        metered = self.metered
        if (call.community_digest, call.roster_digest) != (metered.community.digest, metered.roster.digest):
            return "it has a different community file than the house"
        if call.readings and call.contract != metered.contract_hash(name):
            return "its day-ahead contract is not the one that the house holds"
        return "it claims the last revision that a day can have" if call.revision == MAX_REVISION else None

    def _awaits_copy(self, name: str) -> bool:
        """It has a contract that the house has lost. The copy comes by another connection, maybe later."""
        return not self.metered.agreement and name in self._calls and bool(self._calls[name][1].contract)

    def _is_void(self, settlement: Settlement) -> bool:
        """It was made while the agreement was lost, so no bill may rest on it."""
        return bool(self.metered.agreement) and settlement.terms.agreement_root is None

    def _brings_news(self, name: str, call: Call) -> bool:
        """New readings, or a settlement that the house has lost."""
        latest = self.history[-1]
        if call.root == latest.root:
            return call.readings not in (None, latest.readings_of(name))
        return call.revision >= latest.terms.revision

    def _too_late(self, call: Call) -> str | None:
        days = self.metered.community.market.correction_days
        late = self.month is None and call.root == self.history[-1].root
        return f"the day takes no corrections after {days} days (correction_days)" if late else None

    def _standing(self, name: str, call: Call) -> Settled:
        """The next revision that the member lacks: an earlier month's bill may rest on it."""
        lacked = (each for each in self.history if each.terms.revision > call.revision)
        due = next((each for each in lacked if not self._is_void(each)), self.history[-1])
        return Settled(
            date=call.date, settlement=due.copy_for(name), roster_file=b"", latest=due is self.history[-1]
        )

    def _closed(self, reason: str) -> Closed:
        return Closed(date=self.metered.date, attempt=self._number, reason=reason)

    def _is_ready(self, name: str) -> bool:
        has_readings = name in self._calls and self._calls[name][1].readings is not None
        return has_readings and name not in self.left_out and not self._awaits_copy(name)

    def _begin_if_all_ready(self, now: float) -> None:
        may_be_all = len(self._calls) + len(self.left_out) >= len(self._names)
        if may_be_all and all(self._is_ready(name) or name in self.left_out for name in self._names):
            self._begin(now)

    def _leave_out(self, reasons: dict[str, str], now: float) -> None:
        news = {name: reason for name, reason in reasons.items() if name not in self.left_out}
        if not self.is_open or not news:
            return
        self.left_out |= news
        if self._search:
            self._search.lose(list(news))
        if self._attempt is None:
            self._begin_if_all_ready(now)
        elif news.keys() & self._attempt.invited:
            self._begin(now)

    def _begin(self, now: float) -> None:
        self._broken_off += bool(self._attempt and self._attempt.poll)
        ready = {name: self._calls[name][1] for name in self._names if self._is_ready(name)}
        benched = set(self._search.benched if self._search else ())
        readings = {name: str(call.readings) for name, call in ready.items() if name not in benched}
        if not (self._is_owed or any(self._brings_news(name, call) for name, call in ready.items())):
            self._close(None)
        elif reason := self._lacking(ready):
            self._give_up(reason)
        elif len(readings) < 2:
            self._give_up("too few members have readings to share on")
        elif self._broken_off >= MAX_ATTEMPTS:
            self._give_up(f"{MAX_ATTEMPTS} attempts broke off")
        else:
            self._number += 1
            dialogue = reckon(self.metered, readings, self._edition(), self._live_prices)
            self._attempt = Attempt(
                self.metered.roster,
                self.metered.date,
                self._number,
                list(readings),
                dialogue,
                self.metered.community,
            )
            self._send_requests(self._attempt, now)

    def _lacking(self, group: Container[str]) -> str | None:
        """A correction takes nobody's shared energy away, and lets nobody take its own back."""
        absent = (
            [] if self._is_owed else [name for name in self.history[-1].terms.members if name not in group]
        )
        why = "; ".join(f"{name}: {self.left_out.get(name, 'it is off the roster')}" for name in absent[:5])
        return f"a correction needs everyone who shared before ({why})" if absent else None

    def _edition(self) -> Edition:
        own = [each.terms for each in self.history]
        claimed = (call.revision for _, call in self._calls.values() if call.revision < MAX_REVISION)
        revision = min(
            1 + max(self._lost_revision, *(each.revision for each in own), *claimed, 0), MAX_REVISION
        )
        return Edition(revision, self._month_to_book(), self._entropy)

    def _month_to_book(self) -> str:
        """A correction counts in the present month. What replaces a void revision takes its place."""
        if not self.history:
            return self.metered.date[:7]
        replaced = [each.terms.booked for each in takewhile(self._is_void, reversed(self.history))]
        return min(replaced) if replaced else max(self.history[-1].terms.booked, self.month or "")

    def _take(self, attempt: Attempt[Draft], name: str, reply: Reply, now: float) -> None:
        try:
            attempt.take(name, reply)
            if not attempt.awaited:
                attempt.advance()
                if not (attempt.draft and self._narrow_search(attempt, now)):
                    self._send_requests(attempt, now)
        except ProtocolError as error:
            self._leave_out({name: f"it sent {error}"}, now)
        except (Misbehaved, NoAgreement) as error:
            if isinstance(error, Misbehaved) and error.bidder != POOL:
                self._leave_out({error.bidder: f"it sent {error}"}, now)
            elif self._search and not self._search.failed():
                self._give_up(f"{self._search.cause}; leaving out any one member did not help")
            else:
                self._search = self._search or Search(attempt.members, f"the sums were wrong: {error}")
                self._attempt = None
                self._begin(now)

    def _narrow_search(self, attempt: Attempt[Draft], now: float) -> bool:
        """An attempt has come as far as a draft. Returns whether it has been dropped."""
        if (search := self._search) is None:
            return False
        if search.passed():
            self._attempt = None
            self._begin(now)
            return True
        self._search = None
        self.left_out |= dict.fromkeys(search.benched, f"{search.cause}, and right without it")
        if reason := self._lacking(attempt.invited):
            self._give_up(reason)
        return bool(reason)

    def _send_requests(self, attempt: Attempt[Draft], now: float) -> None:
        if attempt.draft and attempt.signed:
            self._commit(attempt.draft.committed(attempt.signatures, self._key))
            return
        self.deadline = now + self.metered.roster.market.round_seconds
        self._actions += [
            Send(name, self._calls[name][0], request) for name, request in attempt.awaited.items()
        ]

    def _give_up(self, reason: str) -> None:
        if self._is_owed:
            self.left_out = dict.fromkeys(self._names, reason) | self.left_out
            self._commit(as_firm(self.metered, self._edition()).committed({}, self._key))
        else:
            self._close(reason)

    def _commit(self, settlement: Settlement) -> None:
        self.history.append(settlement)
        self._actions.append(settlement)
        self._close(None)

    def _close(self, failure: str | None) -> None:
        self.is_open, self.deadline, self.failure = False, math.inf, failure
        self._attempt = self._search = None
        for name, (route, call) in self._calls.items():
            reason = failure or self.left_out.get(name)
            refused = reason and self._brings_news(name, call)
            self._actions.append(
                Send(name, route, self._closed(str(reason)) if refused else self._standing(name, call))
            )

    def _flush(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions
