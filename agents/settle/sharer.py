"""What a member answers in each phase of one attempt at settling."""

from collections.abc import Callable

import numpy as np

from agents.sealer import Sealer, Stake
from agents.settle.blinding import Blinding, pad, seal, unseal
from agents.settle.readings import Readings
from common.errors import ProtocolError
from common.market.metering import PRICE_ROUNDS
from common.market.rounding import SETTLING_ROOM
from common.market.slots import Vector
from common.protocol.amounts import Owed
from common.protocol.excerpts import faults_of_panel, group_of, is_cut_short_for
from common.protocol.masking import Masks, Seat
from common.protocol.messages import Round, SettlementOffer
from common.protocol.phases import (
    Envelope,
    Envelopes,
    Excess,
    LiveShare,
    MeterPrice,
    MeterShare,
    MeterSides,
    Probes,
    Size,
    Totals,
    Values,
)
from common.protocol.seals import Blindings
from common.protocol.settlement import Due, MeteredDay, SettlementTerms, faults_of_seals

_PHASES = ("dealing", "opening", *["pricing"] * PRICE_ROUNDS, "sharing")


class Sharer:
    def __init__(
        self, metered: MeteredDay, readings: Readings, seat: Seat, entropy: Callable[[int], bytes]
    ) -> None:
        self._metered, self._readings, self._seat, self._entropy = metered, readings, seat, entropy
        self._members = seat.invite.members
        self._phases = (*_PHASES, "closing" if metered.community.is_sealed else "disclosure")
        self._bid, self._size = readings.bid(metered), Size.settling(metered.day.slots)
        self._price = self._paid = self._share = np.zeros(metered.day.slots)
        self._blinding: Blinding
        self._owed: Owed | None = None
        self._sealer: Sealer[Due] | None = None

    def answer(self, request: Round, masks: Masks) -> Values:
        """The caller passes each step once, in order."""
        if self._sealer:
            return self._sealer.answer(request)
        if self._phases[request.step - 1 : request.step] != (request.phase,):
            raise ProtocolError(f"a {request.phase} round out of turn")
        match request.phase:
            case "dealing":
                secret, deals = self._entropy(32), self._members[0] == self._readings.member
                return Envelopes(
                    np.array([seal(secret, pad(self._seat, name)) for name in self._members if deals])
                )
            case "opening":
                secret = unseal(
                    Envelope.read(request.values, self._size).sealed, pad(self._seat, self._members[0])
                )
                self._blinding = Blinding(secret, self._size.slots)
                return Values()
            case "pricing":
                probes = Probes.read(request.values, self._size).prices
                return Excess(self._bid.excess_kw(probes) * self._blinding.for_next_probes())
            case "sharing":
                self._price = self._paid = self._whole(MeterPrice.read(request.values, self._size).price)
                return MeterSides(self._bid.sides_kw(self._price) * self._blinding.by_slot)
            case _:  # the disclosure, or the closing
                if self._metered.community.is_live:
                    question = LiveShare.read(request.values, self._size)
                    self._share, self._paid = question.share, self._whole(question.paid)
                else:
                    self._share = MeterShare.read(request.values, self._size).share
                if (np.abs(self._share) > 1).any():
                    raise ProtocolError("a share of more than all")
                shared_kw = self._bid.shared_kw(self._price, self._share)
                self._owed = self._metered.owed(self._readings.member, shared_kw, self._prices_per_kwh)
                if request.phase == "disclosure":
                    return Totals(*self._owed)
                self._sealer = self._close(shared_kw, self._owed, masks)
                return self._sealer.answer(request)

    def line_to_sign(self, offer: SettlementOffer) -> Due | None:
        """If the offer holds this day's terms, the prices of the rounds and what the member worked out."""
        metered, terms, community = self._metered, offer.terms, self._metered.community
        line = self._sealer.line if self._sealer else offer.line
        expected = {
            "community": community.name,
            "community_digest": community.digest,
            "roster_digest": metered.roster.digest,
            "date": metered.date,
            "currency": community.currency,
            "slots": metered.slots,
            "agreement_root": metered.agreement_root or terms.agreement_root,
            "price_per_kwh": self._prices_per_kwh.tolist(),
            "share": self._share.tolist(),
            "meter_price_per_kwh": metered.scale.prices(self._price).tolist() if community.is_live else None,
        }
        is_right = (
            line is not None
            and self._owed is not None
            and all(getattr(terms, key) == value for key, value in expected.items())
            and not (faults_of_panel(terms, community) or is_cut_short_for(terms, self._readings.member))
            and group_of(terms, community) == self._members
            and terms.booked >= metered.date[:7]
            and (line.member, line.readings) == (self._readings.member, self._readings.digest())
            and line.digest() == terms.line_hashes.get(line.member)
            and line.matches(self._owed)
            and (self._seals_hold(terms) if community.is_sealed else terms.sealed is None)
        )
        return line if is_right else None

    def _seals_hold(self, terms: SettlementTerms) -> bool:
        metered, sealed = self._metered, terms.sealed
        if faults := faults_of_seals(terms):
            raise ProtocolError(f"a settlement that cannot be signed: {faults[0]}")
        return (
            self._sealer is not None
            and sealed is not None
            and self._sealer.is_in(sealed, terms.members)
            and sealed.readings[terms.members.index(self._readings.member)] == self._readings.digest()
            and metered.agrees_on_the_absent(terms)
        )

    def _close(self, shared_kw: Vector, owed: Owed, masks: Masks) -> Sealer[Due]:
        name, contract = self._readings.member, self._metered.contract(self._readings.member)
        stake = Stake(
            shared_kw, owed, owed.payment + SETTLING_ROOM, contract=contract.blindings if contract else None
        )

        def write_line(payment: float, blindings: Blindings) -> Due:
            amounts, salt = owed._replace(payment=payment)._asdict(), self._entropy(32).hex()
            return Due(
                member=name, salt=salt, readings=self._readings.digest(), **amounts, blindings=blindings
            )

        return Sealer(self._metered.community, name, stake, masks, write_line)

    @property
    def _prices_per_kwh(self) -> np.ndarray:
        return self._metered.scale.prices(self._paid)

    def _whole(self, steps: Vector) -> Vector:
        scale = self._metered.scale
        if not np.array_equal(steps, scale.steps(scale.prices(steps))):
            raise ProtocolError("a price that is no whole step")
        return steps
