"""What a member answers in each phase of one attempt at settling."""

from collections.abc import Callable

import numpy as np

from agents.settle.blinding import Blinding, pad, seal, unseal
from agents.settle.readings import Readings
from common.errors import ProtocolError
from common.market.metering import PRICE_ROUNDS
from common.market.slots import Vector
from common.protocol.amounts import Owed
from common.protocol.keys import SecretKey
from common.protocol.masking import attempt_digest
from common.protocol.messages import Invite, Round, SettlementOffer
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
from common.protocol.settlement import MeteredDay

_PHASES = ("dealing", "opening", *["pricing"] * PRICE_ROUNDS, "sharing", "disclosure")


class Sharer:
    def __init__(
        self,
        metered: MeteredDay,
        readings: Readings,
        key: SecretKey,
        invite: Invite,
        entropy: Callable[[int], bytes],
    ) -> None:
        self._metered, self._readings, self._key, self._entropy = metered, readings, key, entropy
        self._members, self._attempt = invite.members, attempt_digest(metered.roster, invite)
        self._bid, self._size = readings.bid(metered), Size.settling(metered.day.slots)
        self._price = self._paid = self._share = np.zeros(metered.day.slots)
        self._blinding: Blinding
        self._owed: Owed | None = None

    def answer(self, request: Round) -> Values:
        """The caller passes each step once, in order."""
        if _PHASES[request.step - 1 : request.step] != (request.phase,):
            raise ProtocolError(f"a {request.phase} round out of turn")
        match request.phase:
            case "dealing":
                secret, deals = self._entropy(32), self._members[0] == self._readings.member
                return Envelopes(np.array([seal(secret, self._pad(name)) for name in self._members if deals]))
            case "opening":
                secret = unseal(Envelope.read(request.values, self._size).sealed, self._pad(self._members[0]))
                self._blinding = Blinding(secret, self._size.slots)
                return Values()
            case "pricing":
                probes = Probes.read(request.values, self._size).prices
                return Excess(self._bid.excess_kw(probes) * self._blinding.for_next_probes())
            case "sharing":
                self._price = self._paid = self._whole(MeterPrice.read(request.values, self._size).price)
                return MeterSides(self._bid.sides_kw(self._price) * self._blinding.by_slot)
            case _:  # the disclosure
                if self._metered.community.is_live:
                    question = LiveShare.read(request.values, self._size)
                    self._share, self._paid = question.share, self._whole(question.paid)
                else:
                    self._share = MeterShare.read(request.values, self._size).share
                if (np.abs(self._share) > 1).any():
                    raise ProtocolError("a share of more than all")
                shared_kw = self._bid.shared_kw(self._price, self._share)
                self._owed = self._metered.owed(self._readings.member, shared_kw, self._prices_per_kwh)
                return Totals(*self._owed)

    def accepts(self, offer: SettlementOffer) -> bool:
        """Whether it holds this day's terms, the prices of the rounds and what the member worked out."""
        metered, terms, line, community = self._metered, offer.terms, offer.line, self._metered.community
        expected = {
            "community": community.name,
            "community_digest": community.digest,
            "roster_digest": metered.roster.digest,
            "date": metered.date,
            "currency": community.currency,
            "slots": metered.slots,
            "agreement_root": metered.agreement_root or terms.agreement_root,
            "members": self._members,
            "price_per_kwh": self._prices_per_kwh.tolist(),
            "share": self._share.tolist(),
            "meter_price_per_kwh": metered.scale.prices(self._price).tolist() if community.is_live else None,
        }
        return (
            self._owed is not None
            and all(getattr(terms, key) == value for key, value in expected.items())
            and terms.booked >= metered.date[:7]
            and (line.member, line.readings) == (self._readings.member, self._readings.digest())
            and line.digest() == terms.line_hashes.get(line.member)
            and line.matches(self._owed)
        )

    @property
    def _prices_per_kwh(self) -> np.ndarray:
        return self._metered.scale.prices(self._paid)

    def _whole(self, steps: Vector) -> Vector:
        scale = self._metered.scale
        if not np.array_equal(steps, scale.steps(scale.prices(steps))):
            raise ProtocolError("a price that is no whole step")
        return steps

    def _pad(self, other: str) -> bytes:
        return pad(self._key, self._metered.roster.key_of(other), self._attempt)
