"""An agent's state machine for one day. It does no I/O.

    waiting ──invite──▶ answering ──offer──▶ pledged ──agreement──▶ agreed
                          ▲                   │ │ └────silence────▶ unknown
                          └─────released──────┘ └────released─────▶ alone  (as is every earlier failure)

A `Pledge` comes out before the signature does, and the shell must store it first. From then on the agent
acts on a later invitation or a `Closed` only when the house has signed a release of that root. A house of
the first release signs none, so its bare word has to do.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from agents.joining import MAX_ANSWERED, first_pause, get_ready, spelt_out, too_small
from agents.plan.results import Document, Progress, Status, member_result, planned_entry
from agents.plan.sealed_trader import SealedTrader
from agents.plan.switches import solver_for
from agents.plan.trader import Trader
from agents.site.prepare import PreparedSite
from common.errors import GridpactError, ProtocolError
from common.market.community import Community
from common.market.slots import Day
from common.protocol.agreement import (
    Agreement,
    consent,
    faults_of,
    faults_of_line,
    faults_of_terms,
    release,
)
from common.protocol.excerpts import group_of, is_cut_short_for
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.masking import Masks, Seat
from common.protocol.messages import (
    BROKEN_OFF,
    CLEAR_PHASES,
    Agreed,
    Answer,
    Closed,
    Consent,
    Copy,
    Hello,
    Invite,
    Offer,
    Pledged,
    Received,
    Refusal,
    Rejected,
    Released,
    Reply,
    Round,
    ToAgent,
    ToHouse,
    Undecided,
    Withdraw,
    bounds_of,
    to_bytes,
)
from common.system.files import json_text

LEAST_PATIENCE_SECONDS = 125.0
POLL_SECONDS = (0.5, 5.0)  # after the house's last request, and at the slowest
DOUBT_SECONDS = 20.0  # for other members to call, when the house needs their word to release a pledge
POLLS_A_WAIT = 6  # so that a few lost greetings do not outlast the house's patience
NO_RECORD = "the house has no record of how the attempt that was signed ended, as if restored from a backup"
LOST_LINE = "the day was agreed with it, and the house has lost its line"
LOST_SEAL = "the day was agreed with it, and only its own state folder held its sealed line; restore that"
_CUT_SHORT = "it leaves out what this member has to check"


@dataclass(frozen=True)
class Pledge:
    """What was signed, with the result for either outcome: finding out later needs no site file."""

    attempt: int
    root: str
    if_agreed: Document
    if_alone: Document
    offer: Offer | None = None  # the first release did not keep it


@dataclass(frozen=True)
class Outcome:
    result: Document | None  # None: the agent signed, and does not know what came of it
    agreement: Agreement | None = None
    reason: str | None = None


Action: TypeAlias = ToHouse | Pledge | Released | Outcome  # all but the first are to be stored


@dataclass
class _Attempt:
    seat: Seat
    trader: Trader
    progress: Progress
    reply: Reply
    masks: Masks | None = None


class AgentMachine:
    def __init__(
        self,
        community: Community,
        day: Day,
        name: str,
        key: SecretKey,
        site: PreparedSite | None,  # None only with a pledge to ask about
        now: float,
        pledge: Pledge | None = None,
        patience_seconds: float | None = None,
        entropy: Callable[[int], bytes] = os.urandom,
        masks: type[Masks] = Masks,
        house: PublicKey | None = None,  # its key today, if the community file is an earlier day's
    ) -> None:
        self._community, self._day, self._name, self._key = community, day, name, key
        self._site, self._pledge, self._entropy, self._masks = site, pledge, entropy, masks
        self._date, self.bounds = day.date.isoformat(), bounds_of(community)
        self._patience = patience_seconds or max(LEAST_PATIENCE_SECONDS, community.market.join_seconds)
        shortest_wait = min(community.market.round_seconds, community.market.join_seconds)
        self._slowest_poll = min(POLL_SECONDS[1], max(POLL_SECONDS[0], shortest_wait / POLLS_A_WAIT))
        self._house, self._if_alone = house or community.key_of(None), pledge.if_alone if pledge else None
        self._held_back: Invite | Closed | None = None  # until the pledge is released
        self._doubt: tuple[float, str] | None = None  # since when the house cannot release it, and why
        self._recovery_sent, self._house_signs_releases = 0, True
        self._attempt: _Attempt | None = None
        self._attempts_answered = 0
        self._latest = pledge.attempt if pledge else 0
        self._heard = self.deadline = now
        self._poll = self._first_poll = min(first_pause(community, POLL_SECONDS[0]), self._slowest_poll)
        self.outcome: Outcome | None = None

    def follow(self, earlier: "AgentMachine") -> None:
        """Go on counting from an earlier try at the day, or a house could start a pool's limits afresh."""
        self._latest = max(self._latest, earlier._latest)
        self._attempts_answered = earlier._attempts_answered

    def tick(self, now: float, trouble: str | None = None) -> list[Action]:
        """`trouble` is what the transport knows about why the house is silent."""
        if self.outcome or now < self.deadline:
            return []
        if self._doubt and now - self._doubt[0] >= min(self._patience, DOUBT_SECONDS):
            return [*self.give_up(self._doubt[1]), Received(date=self._date)]
        if now - self._heard >= self._patience:
            return self.give_up(f"{trouble or 'the house is silent'}; gave up after {self._patience:g} s")
        self.deadline = now + self._poll
        self._poll = min(2 * self._poll, self._slowest_poll)
        return [Hello(date=self._date, community_digest=self._community.digest)]

    def receive(self, message: ToAgent, now: float) -> list[Action]:
        if self.outcome:
            return []
        if isinstance(message, Rejected) and message.cause == "version" and self._recovery_sent:
            self._recovery_sent, self._house_signs_releases = self._recovery_sent - 1, False
            held, self._held_back = self._held_back, None
            return self.receive(held, now) if held else []
        if isinstance(message, Rejected):
            return self.give_up(message.reason)
        if message.date != self._date:
            return []
        self._heard = now
        try:
            match message:
                case Agreed():
                    return self._accept(message.agreement)
                case Invite() | Closed() if self._pledge and self._house_signs_releases:
                    return self._ask_for_release(self._pledge, message)
                case Released() if self._pledge and message.root == self._pledge.root:
                    return self._go_free(message, now)
                case Undecided() if self._pledge and message.root == self._pledge.root:
                    self._doubt = self._doubt[0] if self._doubt else now, message.reason
                case Closed() if self._pledge and (
                    message.attempt < self._latest or message.reason == BROKEN_OFF
                ):
                    return self.give_up(NO_RECORD)
                case Closed() if message.attempt >= self._latest:
                    return self._close(message)
                case Invite() | Round() | Offer():
                    return self._reply(message, now)
        except ProtocolError as error:
            refusal: Refusal = "bad_offer" if isinstance(message, Offer) else "bad_request"
            return self._withdraw(refusal, f"the house sent {error}")
        except GridpactError as error:
            return self._withdraw("own_failure", str(error))
        return []

    def give_up(self, reason: str) -> list[Action]:
        if self._pledge is None:
            return self._end_alone(reason)
        self.outcome = Outcome(None, reason=reason)
        return [self.outcome]

    def _ask_for_release(self, pledge: Pledge, word: Invite | Closed) -> list[Action]:
        self._held_back, self._recovery_sent = word, self._recovery_sent + 1
        terms, absent = pledge.offer.terms if pledge.offer else None, None
        members = "\n".join(terms.members if terms and not terms.panel else ()).encode()
        # An offer under an earlier roster cannot be spelt out, and then everyone has to be heard.
        if terms and terms.panel and terms.community_digest == self._community.digest:
            group = set(group_of(terms, self._community))
            absent = "\n".join(name for name in self._community.names if name not in group).encode()
        return [
            Pledged(date=self._date, attempt=pledge.attempt, root=pledge.root, members=members, absent=absent)
        ]

    def _go_free(self, released: Released, now: float) -> list[Action]:
        if not self._house.signed(release(released.root, self._name), bytes.fromhex(released.signature)):
            raise ProtocolError("a release with a bad signature")
        held = self._held_back
        self._held_back = self._pledge = self._attempt = self._doubt = None
        if isinstance(held, Closed):
            return [released, *self._close(held)]
        return [released, *(self.receive(held, now) if held else ())]

    def _close(self, closed: Closed) -> list[Action]:
        return [*self._end_alone(closed.reason), Received(date=self._date)]

    def _withdraw(self, refusal: Refusal, reason: str) -> list[Action]:
        return [*self.give_up(reason), Withdraw(date=self._date, reason=refusal)]

    def _end_alone(self, reason: str) -> list[Action]:
        result = self._result("no_agreement") if self._site else self._if_alone
        self.outcome = Outcome(result | {"reason": reason} if result else None, reason=reason)
        return [self.outcome]

    def _result(self, status: Status, entry: Document | None = None, **details: Any) -> Document:
        assert self._site is not None
        entry = entry or planned_entry(self._site, self._site.alone, None)
        progress = self._attempt.progress if self._attempt else None
        return member_result(
            self._community, self._day, self._name, entry, status, progress=progress, **details
        )

    def _reply(self, request: Invite | Round | Offer, now: float) -> list[Action]:
        attempt = self._attempt
        if isinstance(request, Invite) and request.attempt > self._latest:
            actions = self._join(request)
        elif attempt is None or request.attempt != attempt.seat.invite.attempt:
            return []
        elif request.step == attempt.reply.step:
            return [attempt.reply]
        elif request.step != attempt.reply.step + 1 or isinstance(request, Invite) or self._pledge:
            return []
        elif isinstance(request, Round):
            actions = [self._answer(attempt, request)]
        else:
            actions = self._sign(attempt, request)
        self._poll = self._first_poll
        self.deadline = now + 2 * self._poll
        return actions

    def _join(self, invite: Invite) -> list[Action]:
        if self._site is None:
            reason = "the day is being cleared again, and the site cannot take part as its files are"
            return [*self._end_alone(reason), Withdraw(date=self._date, reason="sits_out")]
        self._latest, self._pledge = invite.attempt, None
        invite = spelt_out(self._community, self._name, invite)
        community, members = self._community, invite.members
        if community.is_pool and self._attempts_answered >= MAX_ANSWERED:
            raise ProtocolError(f"another invitation after {MAX_ANSWERED} attempts for one day")
        if objection := too_small(community, members, self._site.site.privacy.min_group_size):
            return self._withdraw("group_too_small", objection)

        # Two attempts from the same start would differ by exactly the missing member's first proposal.
        retry = community.is_pool and invite.attempt > 1
        noise = np.random.default_rng(int.from_bytes(self._entropy(32))) if retry else None
        seat = Seat(community, self._name, self._key, invite, self._entropy(32), community.is_sealed)
        if community.is_sealed:
            salt = self._entropy(32).hex()
            trader: Trader = SealedTrader(community, self._name, members, self._site, noise, self._day, salt)
        else:
            trader = Trader(community, self._name, members, self._site, noise)
        self._attempt = _Attempt(seat, trader, Progress(), get_ready(seat))
        return [self._attempt.reply]

    def _answer(self, attempt: _Attempt, request: Round) -> Answer:
        if self._community.is_pool and attempt.masks is None:
            self._attempts_answered += 1
            attempt.masks = self._masks(attempt.seat, request.nonces)
        if isinstance(attempt.trader, SealedTrader) and attempt.masks:
            values = attempt.trader.answer_under(request, attempt.masks).pack()
        else:
            values = attempt.trader.answer(request).pack()
        attempt.progress.note(request)
        hidden = None if request.phase in CLEAR_PHASES else attempt.masks
        attempt.reply = Answer(
            date=self._date,
            attempt=request.attempt,
            step=request.step,
            phase=request.phase,
            round=request.round,
            values=hidden.hide(values, request) if hidden else to_bytes(values),
        )
        return attempt.reply

    def _sign(self, attempt: _Attempt, offer: Offer) -> list[Action]:
        assert self._site is not None
        terms, line = offer.terms, offer.line
        faults = faults_of_terms(terms, self._community)
        due = self._date, offer.attempt, attempt.seat.invite.members
        if (terms.date, terms.attempt, group_of(terms, self._community)) != due:
            faults.append("it is for another day, attempt or group")
        if is_cut_short_for(terms, self._name):
            faults.append(_CUT_SHORT)
        if terms.slots != [start.isoformat() for start in self._day.starts]:
            faults.append("its slots are not this machine's; update the time-zone data on both")
        if not faults and isinstance(attempt.trader, SealedTrader):
            line = attempt.trader.own_line(terms)
            offer = offer.model_copy(update={"line": line})
        faults = faults or (faults_of_line(self._name, line, terms, self._community) if line else [])
        if faults or not (line and attempt.trader.accepts(line, terms.price_per_kwh)):
            fault = faults[0] if faults else "its trade or payment is not what this member offered"
            raise ProtocolError(f"an offer that cannot be signed: {fault}")
        root = terms.root()
        agreed = self._agreed_result(
            offer, planned_entry(self._site, attempt.trader.plan, line if attempt.trader.is_party else None)
        )
        self._pledge = Pledge(offer.attempt, root, agreed, self._result("no_agreement"), offer)
        signature = self._key.sign(consent(root)).hex()
        attempt.reply = Consent(date=self._date, attempt=offer.attempt, step=offer.step, signature=signature)
        return [self._pledge, attempt.reply]

    def _agreed_result(self, source: Offer | Agreement, entry: Document | None) -> Document:
        terms = source.terms
        line = source.line if isinstance(source, Offer) else source.lines.get(self._name)
        details = {"price_per_kwh": terms.price_per_kwh, "optimality_gap": terms.optimality_gap}
        return self._result("agreed", entry, line=line, agreement_root=terms.root(), **details)

    def _accept(self, agreement: Agreement) -> list[Action]:
        faults = faults_of(agreement, self._community)
        faults += [_CUT_SHORT] * is_cut_short_for(agreement.terms, self._name)
        if faults or agreement.terms.date != self._date:
            raise ProtocolError(
                f"an agreement that does not verify: {(faults or ['it is for another day'])[0]}"
            )
        if agreement.lacks_line_of(self._name):
            return self._complete(agreement)
        line, site = agreement.lines.get(self._name), self._site
        if self._pledge and self._pledge.root == agreement.root:
            result = self._pledge.if_agreed
        elif site is None and line is None:
            return [
                *self._end_alone("the day cleared without this member's trade"),
                Received(date=self._date),
            ]
        elif site is None:
            raise GridpactError(
                "the agreement is not the one that was signed here, and the site file is needed"
            )
        elif line is None:
            result = self._agreed_result(agreement, None)
        else:
            # It bears this member's signature, so it binds although the stored pledge has been lost.
            fits = len(line.trade_kw) == self._day.slots
            prices, flows_kw = np.array(agreement.terms.price_per_kwh), line.flows_kw(site.model.ports)
            reason = "this member is bound by an agreement whose trade its site file can no longer deliver"
            try:
                plan = solver_for(site, flows_kw).with_vat(prices).deliver(flows_kw) if fits else None
            except GridpactError as error:  # withdrawing would leave a stand-alone schedule
                plan, reason = None, f"this member is bound by an agreement, but {error}"
            if plan is None:
                self.outcome = Outcome(None, agreement, reason)
                return [self.outcome, Received(date=self._date)]
            result = self._agreed_result(agreement, planned_entry(site, plan, line))
        self.outcome = Outcome(result, agreement)
        return [self.outcome, Received(date=self._date)]

    def _complete(self, agreement: Agreement) -> list[Action]:
        """The house lacks a sealed line, and also this member's if it got the agreement back from another."""
        pledge, is_sealed = self._pledge, bool(agreement.terms.sealed)
        if not (pledge and pledge.offer and pledge.offer.line and pledge.root == agreement.root):
            self.outcome = Outcome(None, reason=LOST_SEAL if is_sealed else LOST_LINE)
            return [self.outcome]
        whole = agreement.with_line(pledge.offer.line)
        self.outcome = Outcome(pledge.if_agreed, whole)
        if is_sealed:
            return [self.outcome, Received(date=self._date)]
        return [
            self.outcome,
            Copy(date=self._date, agreement=json_text(whole.model_dump()).encode(), community_file=b""),
        ]
