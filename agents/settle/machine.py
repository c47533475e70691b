"""An agent's state machine for settling one day. It does no I/O.

    calling ──invite──▶ answering ──offer──▶ signed ──the latest settlement──▶ done
       └──the latest settlement, with nothing to add to it; a refusal; or silence──▶ done

The shell stores the readings before the machine starts, and each `Keep` that comes out. A signature needs
no record: whatever the house makes of it follows from those readings, and can be fetched at any time. Only
a sealed line exists nowhere else, so it comes out as a `Due`, to be stored before the signature leaves.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from agents.joining import MAX_ANSWERED, first_pause, get_ready, spelt_out, too_small
from agents.settle.readings import Readings
from agents.settle.sharer import Sharer
from common.errors import GridpactError, ProtocolError
from common.market.community import parse_past_community
from common.protocol.agreement import consent
from common.protocol.excerpts import faults_of_panel, group_of, is_cut_short_for
from common.protocol.keys import SecretKey
from common.protocol.masking import Masks, Seat
from common.protocol.messages import (
    CLEAR_PHASES,
    LAST_ATTEMPT,
    Answer,
    Call,
    Closed,
    Consent,
    Invite,
    Refusal,
    Reply,
    Round,
    Settled,
    SettlementOffer,
    ToAgent,
    ToHouse,
    Withdraw,
    to_bytes,
)
from common.protocol.settlement import Due, MeteredDay, Settlement, faults_of_settlement

CALL_SECONDS = 1.0, 5.0  # after the house's last request, and at the slowest
CALLS_A_WAIT = 6  # so that a few lost ones do not outlast the house's patience
PATIENCE_SECONDS = 125.0


@dataclass(frozen=True)
class Stance:
    """What a member brings to a day."""

    name: str
    readings: Readings | None
    wait: bool = False  # for readings that it does not have yet
    min_group_size: int | None = None


@dataclass(frozen=True)
class Keep:
    settlement: Settlement
    roster_file: str  # empty for today's


Action: TypeAlias = ToHouse | Keep | Due


@dataclass
class _Attempt:
    seat: Seat
    sharer: Sharer
    reply: Reply
    masks: Masks | None = None


class SettlingAgent:
    def __init__(
        self,
        metered: MeteredDay,
        stance: Stance,
        key: SecretKey,
        held: Settlement | None,
        now: float,
        patience_seconds: float | None = None,
        entropy: Callable[[int], bytes] = os.urandom,
        masks: type[Masks] = Masks,
        sealed_lines: Iterable[Due] = (),  # that it has signed for this day
    ) -> None:
        self.metered, self.stance, self._key, self.held, self._entropy = metered, stance, key, held, entropy
        self._masks, self._sealed_lines = masks, {line.digest(): line for line in sealed_lines}
        self._commitment = stance.readings.digest() if stance.readings else None
        self._patience = patience_seconds or PATIENCE_SECONDS
        market, (fastest, slowest) = metered.roster.market, CALL_SECONDS
        self._slowest = min(
            slowest, max(fastest, min(market.round_seconds, market.join_seconds) / CALLS_A_WAIT)
        )
        self._attempt: _Attempt | None = None
        self._latest = self._answered = 0
        self._heard = self.deadline = now
        self._pause = self._first_pause = min(first_pause(metered.roster, fastest), self._slowest)
        self._has_asked = False  # for a settlement with its readings in it
        self.done = False
        self.trouble: str | None = None  # why it did not get that

    @property
    def is_answering(self) -> bool:
        return self._attempt is not None and not self.done

    @property
    def has_news(self) -> bool:
        return not self.held or self._commitment not in (None, self.held.lines[self.stance.name].readings)

    def tick(self, now: float, trouble: str | None = None) -> list[Action]:
        """`trouble` is what the transport knows about why the house is silent."""
        if self.done or now < self.deadline:
            return []
        if now - self._heard >= self._patience:
            return self._end(f"{trouble or 'the house is silent'}; gave up after {self._patience:g} s")
        self.deadline, self._pause = now + self._pause, min(2 * self._pause, self._slowest)
        metered, held = self.metered, self.held
        call = Call(
            date=metered.date,
            community_digest=metered.community.digest,
            roster_digest=metered.roster.digest,
            contract=metered.contract_hash(self.stance.name),
            readings=self._commitment,
            wait=self.stance.wait,
            revision=held.terms.revision if held else 0,
            root=held.root if held else None,
            attempt=min(self._latest, LAST_ATTEMPT),
        )
        return [call]

    def receive(self, message: ToAgent, now: float) -> list[Action]:
        if self.done or message.date != self.metered.date:
            return []
        self._heard = now
        try:
            match message:
                case Settled():
                    return self._accept(message, now)
                case Closed():
                    return self._end(message.reason)
                case Invite() | Round() | SettlementOffer():
                    return self._reply(message, now)
        except ProtocolError as error:
            refusal: Refusal = "bad_offer" if isinstance(message, SettlementOffer) else "bad_request"
            return self._withdraw(refusal, f"the house sent {error}")
        except GridpactError as error:
            return self._withdraw("own_failure", str(error))
        return []

    def _end(self, trouble: str | None) -> list[Action]:
        self.done, self.trouble = True, trouble
        return []

    def _withdraw(self, refusal: Refusal, reason: str) -> list[Action]:
        return [*self._end(reason), Withdraw(date=self.metered.date, reason=refusal)]

    def _reply(self, request: Invite | Round | SettlementOffer, now: float) -> list[Action]:
        attempt = self._attempt
        if isinstance(request, Invite) and request.attempt > self._latest:
            actions = self._join(request)
        elif attempt is None or request.attempt != attempt.seat.invite.attempt:
            return []
        elif request.step == attempt.reply.step:
            return [attempt.reply]
        elif request.step != attempt.reply.step + 1 or isinstance(request, Invite):
            return []
        elif isinstance(request, Round):
            attempt.reply = self._answer(attempt, request)
            actions = [attempt.reply]
        else:
            actions = self._sign(attempt, request)
        self._pause = self._first_pause
        self.deadline = now + self._pause
        return actions

    def _join(self, invite: Invite) -> list[Action]:
        metered, stance = self.metered, self.stance
        self._latest, self._attempt, self._has_asked = invite.attempt, None, True
        invite = spelt_out(metered.community, stance.name, invite)
        if not metered.roster.by_name.keys() >= set(invite.members):
            raise ProtocolError("an invitation with someone who has left the roster")
        if self._answered >= MAX_ANSWERED:
            raise ProtocolError(f"another invitation after {MAX_ANSWERED} attempts for one day")
        if stance.readings is None:
            return self._withdraw("sits_out", "it has no readings")
        if reason := too_small(metered.community, invite.members, stance.min_group_size):
            self.trouble = reason  # it stays, to hear how the day is settled without it
            return [Withdraw(date=metered.date, reason="group_too_small")]
        seat = Seat(
            metered.roster, stance.name, self._key, invite, self._entropy(32), metered.community.is_sealed
        )
        sharer = Sharer(metered, stance.readings, seat, self._entropy)
        self._attempt, self.trouble = _Attempt(seat, sharer, get_ready(seat)), None
        return [self._attempt.reply]

    def _answer(self, attempt: _Attempt, request: Round) -> Answer:
        if attempt.masks is None:
            self._answered += 1
            attempt.masks = self._masks(attempt.seat, request.nonces)
        values = attempt.sharer.answer(request, attempt.masks).pack()
        raw = to_bytes(values) if request.phase in CLEAR_PHASES else attempt.masks.hide(values, request)
        return Answer(**request.model_dump(include={"date", "attempt", "step", "phase", "round"}), values=raw)

    def _sign(self, attempt: _Attempt, offer: SettlementOffer) -> list[Action]:
        line = attempt.sharer.line_to_sign(offer)
        if line is None or (self.held and offer.terms.revision <= self.held.terms.revision):
            raise ProtocolError("a settlement that is not what this member worked out")
        signature = self._key.sign(consent(offer.terms.root())).hex()
        attempt.reply = Consent(date=offer.date, attempt=offer.attempt, step=offer.step, signature=signature)
        if offer.terms.sealed is None:
            return [attempt.reply]
        self._sealed_lines[line.digest()] = line
        return [line, attempt.reply]

    def _with_own_line(self, settlement: Settlement) -> Settlement:
        """The house's copy of a sealed settlement holds none."""
        terms, name = settlement.terms, self.stance.name
        assert terms.sealed is not None
        if faults := self.metered.faults_of(settlement):
            raise ProtocolError(f"a settlement that does not verify: {faults[0]}")
        if line := self._sealed_lines.get(terms.line_hashes.get(name, "")):
            return settlement.with_lines(line)
        if name in terms.members or (name in terms.sealed.absent and not self.metered.contract(name)):
            raise GridpactError(
                "its state folder has lost a sealed line of this day; restore it from a backup"
            )
        return settlement.with_lines(self.metered.line_of_absent(name, terms))

    def _accept(self, settled: Settled, now: float) -> list[Action]:
        settlement, held, text = settled.settlement, self.held, settled.roster_file.decode(errors="replace")
        if held and settlement.terms.revision <= held.terms.revision:
            if settlement.root == held.root and settled.latest and not self.has_news:
                return self._end(None)
            return []  # a late copy
        # An earlier roster comes from the house, which has proved its key on this connection.
        roster = parse_past_community(text, "the settlement's roster") if text else self.metered.roster
        terms = settlement.terms
        faults = faults_of_settlement(settlement, roster) or faults_of_panel(terms, self.metered.community)
        if not faults and self.stance.name in group_of(terms, self.metered.community):
            faults = ["it is for someone else"] * is_cut_short_for(terms, self.stance.name)
        if settlement.terms.sealed and not faults:
            settlement = self._with_own_line(settlement)
        if faults or (settlement.terms.date, list(settlement.lines)) != (
            self.metered.date,
            [self.stance.name],
        ):
            raise ProtocolError(
                f"a settlement that does not verify: {(faults or ['it is for someone else'])[0]}"
            )
        self.held, self.deadline = settlement, now
        if settled.latest and not self.has_news:
            self._end(None)
        elif settled.latest and self._has_asked:
            self._end(self.trouble or "the day was settled without this member's readings")
        return [Keep(settlement, text)]
