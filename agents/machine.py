"""An agent's state machine for one day. It does no I/O.

    waiting ──invite──▶ answering ──offer──▶ pledged ──agreement──▶ agreed
                          ▲                   │ │ └────silence────▶ unknown
                          └───later invite────┘ └─────closed──────▶ alone  (as is every earlier failure)

A `Pledge` comes out before the signature does, and the shell must store it first. From then on only the
house's word releases the agent: the agreement, a later invitation, or a `Closed` that covers the attempt.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from agents.prepare import PreparedSite
from agents.results import Document, Progress, Status, member_result, planned_entry
from agents.trader import Trader
from common.agreement import Agreement, consent, faults_of, faults_of_line, faults_of_terms
from common.community import Community
from common.errors import GridpactError, ProtocolError
from common.keys import SecretKey
from common.masking import Masks, attempt_digest, nonce_statement
from common.messages import (
    MAX_ATTEMPTS,
    Agreed,
    Answer,
    Closed,
    Consent,
    Hello,
    Invite,
    Nonce,
    Offer,
    Ready,
    Received,
    Refusal,
    Rejected,
    Reply,
    Round,
    ToAgent,
    ToHouse,
    Withdraw,
    to_bytes,
)
from common.slots import Day

LEAST_PATIENCE_SECONDS = 125.0
POLL_SECONDS = (0.5, 5.0)  # after the house's last request, and at the slowest
SMALLEST_PRIVATE_POOL = 3


@dataclass(frozen=True)
class Pledge:
    """What was signed, with the result for either outcome: finding out later needs no site file."""

    attempt: int
    root: str
    if_agreed: Document
    if_alone: Document


@dataclass(frozen=True)
class Outcome:
    result: Document | None  # None: the agent signed, and does not know what came of it
    agreement: Agreement | None = None
    reason: str | None = None


Action: TypeAlias = ToHouse | Pledge | Outcome


@dataclass
class _Attempt:
    invite: Invite
    nonce: str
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
    ) -> None:
        self._community, self._day, self._name, self._key = community, day, name, key
        self._site, self._pledge, self._entropy = site, pledge, entropy
        self._date = day.date.isoformat()
        self._patience = patience_seconds or max(LEAST_PATIENCE_SECONDS, community.market.join_seconds)
        shortest_wait = min(community.market.round_seconds, community.market.join_seconds)
        self._slowest_poll = min(POLL_SECONDS[1], max(POLL_SECONDS[0], shortest_wait / 6))
        self._attempt: _Attempt | None = None
        self._attempts_answered = 0
        self._latest = pledge.attempt if pledge else 0
        self._heard = self.deadline = now
        self._poll = POLL_SECONDS[0]
        self.outcome: Outcome | None = None

    def follow(self, earlier: "AgentMachine") -> None:
        """Go on counting from an earlier try at the day, or a house could start a pool's limits afresh."""
        self._latest = max(self._latest, earlier._latest)
        self._attempts_answered = earlier._attempts_answered

    def tick(self, now: float, trouble: str | None = None) -> list[Action]:
        """`trouble` is what the transport knows about why the house is silent."""
        if self.outcome or now < self.deadline:
            return []
        if now - self._heard >= self._patience:
            return self.give_up(f"{trouble or 'the house is silent'}; gave up after {self._patience:g} s")
        self.deadline = now + self._poll
        self._poll = min(2 * self._poll, self._slowest_poll)
        return [Hello(date=self._date, community_digest=self._community.digest)]

    def receive(self, message: ToAgent, now: float) -> list[Action]:
        if self.outcome:
            return []
        if isinstance(message, Rejected):
            return self.give_up(message.reason)
        if message.date != self._date:
            return []
        self._heard = now
        try:
            match message:
                case Agreed():
                    return self._accept(message.agreement)
                case Closed() if message.attempt >= self._latest:
                    return [*self._end_alone(message.reason), Received(date=self._date)]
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

    def _withdraw(self, refusal: Refusal, reason: str) -> list[Action]:
        return [*self.give_up(reason), Withdraw(date=self._date, reason=refusal)]

    def _end_alone(self, reason: str) -> list[Action]:
        stored = self._pledge.if_alone if self._pledge else None
        result = self._result("no_agreement") if self._site else stored
        self.outcome = Outcome(result | {"reason": reason} if result else None, reason=reason)
        return [self.outcome]

    def _result(self, status: Status, entry: Document | None = None, **details: Any) -> Document:
        assert self._site is not None
        return member_result(
            self._community,
            self._day,
            self._name,
            entry or planned_entry(self._site, self._site.alone, None),
            status,
            progress=self._attempt.progress if self._attempt else None,
            **details,
        )

    def _reply(self, request: Invite | Round | Offer, now: float) -> list[Action]:
        attempt = self._attempt
        if isinstance(request, Invite) and request.attempt > self._latest:
            actions = self._join(request)
        elif attempt is None or request.attempt != attempt.invite.attempt:
            return []
        elif request.step == attempt.reply.step:
            return [attempt.reply]
        elif request.step != attempt.reply.step + 1 or isinstance(request, Invite) or self._pledge:
            return []
        else:
            actions = (
                [self._answer(attempt, request)]
                if isinstance(request, Round)
                else self._sign(attempt, request)
            )
        self._poll = POLL_SECONDS[0]
        self.deadline = now + 2 * self._poll
        return actions

    def _join(self, invite: Invite) -> list[Action]:
        community, members = self._community, invite.members
        if self._site is None:
            reason = "the day is being cleared again, and the site cannot take part as its files are"
            return [*self._end_alone(reason), Withdraw(date=self._date, reason="sits_out")]
        self._latest, self._pledge = invite.attempt, None
        present = set(members)
        if self._name not in present or members != [name for name in community.names if name in present]:
            raise ProtocolError("an invitation whose members are not those of the roster")
        if community.is_pool and self._attempts_answered >= 2 * MAX_ATTEMPTS:
            raise ProtocolError(f"another invitation after {2 * MAX_ATTEMPTS} attempts for one day")
        default = min(SMALLEST_PRIVATE_POOL, len(community.names)) if community.is_pool else 1
        least = self._site.site.privacy.min_group_size or default
        if len(members) < least:
            reason = f"only {len(members)} members take part, and privacy.min_group_size asks for {least}"
            return self._withdraw("group_too_small", reason)

        # Two attempts from the same start would differ by exactly the missing member's first proposal.
        retry = community.is_pool and invite.attempt > 1
        noise = np.random.default_rng(int.from_bytes(self._entropy(32))) if retry else None
        nonce = self._entropy(32).hex()
        signature = self._key.sign(nonce_statement(attempt_digest(community, invite), nonce)).hex()
        ready = Ready(
            date=self._date, attempt=invite.attempt, step=0, nonce=Nonce(value=nonce, signature=signature)
        )
        trader = Trader(community, self._name, members, self._site, noise)
        self._attempt = _Attempt(invite, nonce, trader, Progress(), ready)
        return [ready]

    def _answer(self, attempt: _Attempt, request: Round) -> Answer:
        if self._community.is_pool and attempt.masks is None:
            self._attempts_answered += 1
            attempt.masks = Masks(
                self._community, self._name, self._key, attempt.invite, attempt.nonce, request.nonces
            )
        values = attempt.trader.answer(request)
        attempt.progress.note(request)
        hidden = attempt.masks if request.phase != "disclosure" else None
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
        faults = faults_of_terms(terms, self._community) or faults_of_line(
            self._name, line, terms, self._community
        )
        if (terms.date, terms.attempt, terms.members) != (self._date, offer.attempt, attempt.invite.members):
            faults.append("it is for another day, attempt or group")
        if faults or not attempt.trader.accepts(line):
            fault = faults[0] if faults else "its trade or payment is not what this member offered"
            raise ProtocolError(f"an offer that cannot be signed: {fault}")
        root = terms.root()
        agreed = self._agreed_result(offer, planned_entry(self._site, attempt.trader.plan, line))
        self._pledge = Pledge(offer.attempt, root, agreed, self._result("no_agreement"))
        signature = self._key.sign(consent(root)).hex()
        attempt.reply = Consent(date=self._date, attempt=offer.attempt, step=offer.step, signature=signature)
        return [self._pledge, attempt.reply]

    def _agreed_result(self, source: Offer | Agreement, entry: Document | None) -> Document:
        terms = source.terms
        line = source.line if isinstance(source, Offer) else source.lines.get(self._name)
        details = {"price_per_kwh": terms.price_per_kwh, "optimality_gap": terms.optimality_gap}
        return self._result("agreed", entry, line=line, root=terms.root(), **details)

    def _accept(self, agreement: Agreement) -> list[Action]:
        line, site = agreement.lines.get(self._name), self._site
        faults = faults_of(agreement, self._community)
        if agreement.terms.date != self._date or (line is None and self._name in agreement.terms.line_hashes):
            faults.append("it is for another day or member")
        if faults:
            raise ProtocolError(f"an agreement that does not verify: {faults[0]}")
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
            plan = site.solver.deliver(line.flows_kw(site.model.ports))
            if plan is None:
                reason = (
                    "this member is bound by an agreement whose trade its site file can no longer deliver"
                )
                self.outcome = Outcome(None, agreement, reason)
                return [self.outcome, Received(date=self._date)]
            result = self._agreed_result(agreement, planned_entry(site, plan, line))
        self.outcome = Outcome(result, agreement)
        return [self.outcome, Received(date=self._date)]
