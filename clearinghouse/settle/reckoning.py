"""One attempt at settling, from the first round to a draft that is ready to sign."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from clearinghouse.plan.drafting import round_payments
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement, ask
from clearinghouse.rounds.sealing import seal_lines
from common.market.metering import find_price, find_share
from common.market.rounding import SETTLING_ROOM
from common.market.slots import Vector
from common.protocol.agreement import commitment
from common.protocol.amounts import BALANCE_KW, TICKS_PER_UNIT, Owed
from common.protocol.excerpts import excerpt_for, panel_for
from common.protocol.keys import SecretKey
from common.protocol.messages import SettlementOffer
from common.protocol.phases import (
    DEALING,
    OPENING,
    PRICING,
    SHARING,
    TOTALS,
    Envelope,
    LiveShare,
    MeterPrice,
    MeterShare,
    Probes,
    Size,
    Values,
)
from common.protocol.sealing import METER_CLOSING
from common.protocol.seals import MeterSealing, Tally
from common.protocol.settlement import Due, MeteredDay, Settlement, SettlementTerms

_FLOAT_ERROR = 1e-11  # of a sum's terms


@dataclass(frozen=True)
class Edition:
    revision: int
    booked: str
    entropy: Callable[[int], bytes]


@dataclass(frozen=True)
class Draft:
    terms: SettlementTerms
    lines: dict[str, Due]

    def root(self) -> str:
        return self.terms.root()

    def offers(self, **step: Any) -> dict[str, SettlementOffer]:
        return {
            name: SettlementOffer(**step, terms=excerpt_for(self.terms, name), line=self.lines.get(name))
            for name in self.terms.members
        }

    def committed(self, signatures: Mapping[str, str], key: SecretKey) -> Settlement:
        root = self.root()
        signed = {"signatures": dict(signatures), "house_signature": key.sign(commitment(root)).hex()}
        return Settlement.model_validate({"format": self.terms.format, "root": root, **vars(self), **signed})


def reckon(
    metered: MeteredDay, readings: Mapping[str, str], edition: Edition, live_prices: Vector | None = None
) -> Dialogue[Draft]:
    """`readings` has the commitment of each member that takes part.

    Under a live market, energy is paid at `live_prices`, and where one is NaN at the meters' own price.
    """
    members, slots = list(readings), metered.day.slots
    sizes = dict.fromkeys([POOL, *members], Size.settling(slots))
    yield from _pass_on_the_secret(members, sizes)

    search = find_price(metered.scale.steps(_expected_prices(metered)))
    probes, number = next(search), 1
    try:
        while True:
            excess = yield from ask(PRICING, number, {POOL: Probes(probes)}, sizes)
            probes, number = search.send(excess[POOL].blinded_kw), number + 1
    except StopIteration as found:
        price = found.value
    sides_kw = (yield from ask(SHARING, 1, {POOL: MeterPrice(price)}, sizes))[POOL].blinded_kw
    share = find_share(sides_kw)
    left_kw = sides_kw[0] + share * np.where(share > 0, *sides_kw[1:])
    if (np.abs(left_kw) > BALANCE_KW + _FLOAT_ERROR * np.abs(sides_kw).sum(axis=0)).any():
        raise Misbehaved(POOL, "amounts that do not clear at the price found")

    scale, paid, is_live = metered.scale, price, metered.community.is_live
    if is_live and live_prices is not None:
        paid = np.where(np.isnan(live_prices), price, scale.steps(live_prices))
    question = LiveShare(share, paid) if is_live else MeterShare(share)
    prices, meter_prices = scale.prices(paid), scale.prices(price) if is_live else None
    terms = partial(_terms, metered, members, prices, share, edition, meter_prices)
    if metered.community.is_sealed:
        lost, absent = (
            (yield from ask(METER_CLOSING, 1, {POOL: question}, sizes))[POOL],
            metered.absent(members),
        )
        sealing, hashes = yield from seal_lines(metered.community, members, slots, lost.ticks, absent)
        sealed = MeterSealing(**dict(sealing), readings=list(readings.values()), absent=absent)
        return Draft(terms(hashes, sealed), {})
    disclosed = yield from ask(TOTALS, 1, dict.fromkeys(members, question), sizes)
    owed = {name: Owed(**vars(totals)) for name, totals in disclosed.items()}
    for name, own in owed.items():
        if min(own.taken_kwh, own.given_kwh, own.vat) < 0:
            raise Misbehaved(name, "a negative amount of energy or VAT")
    taken_kwh, given_kwh, *_ = map(math.fsum, zip(*owed.values(), strict=True))
    if not math.isclose(taken_kwh, given_kwh, rel_tol=_FLOAT_ERROR, abs_tol=slots * BALANCE_KW):
        raise NoAgreement("the energy taken is not the energy given")
    lines = _open_lines(metered, readings, owed, prices, edition)
    return Draft(terms(_hashes(lines), None), lines)


def as_firm(metered: MeteredDay, edition: Edition) -> Draft:
    """With too few meters to share on, the day-ahead trades stand."""
    prices = metered.day_ahead_prices
    terms = partial(_terms, metered, [], prices, np.zeros(metered.day.slots), edition, None)
    if metered.community.is_sealed:  # and so do the agreement's seals
        nothing = MeterSealing(
            view="0" * 64, seals=[], imbalance=[], totals=Tally(), readings=[], absent=metered.absent([])
        )
        return Draft(terms({}, nothing), {})
    lines = _open_lines(metered, {}, {}, prices, edition)
    return Draft(terms(_hashes(lines), None), lines)


def _expected_prices(metered: MeteredDay) -> Vector:
    """Where nothing was traded, the day-ahead price is only one of many that would have cleared."""
    return np.where(metered.traded, metered.day_ahead_prices, metered.scale.typical_price)


def _pass_on_the_secret(members: Sequence[str], sizes: Mapping[str, Size]) -> Dialogue[None]:
    dealer = members[0]
    dealing = {**sizes, dealer: Size.settling(0, len(members))}
    sealed = (yield from ask(DEALING, 1, dict.fromkeys(members, Values()), dealing))[dealer].sealed
    if not np.array_equal(sealed, sealed.round().clip(0, 2**32 - 1)):
        raise Misbehaved(dealer, "envelopes that cannot be opened")
    yield from ask(OPENING, 1, dict(zip(members, map(Envelope, sealed), strict=True)), sizes)


def _hashes(lines: Mapping[str, Due]) -> dict[str, str]:
    return {name: line.digest() for name, line in lines.items()}


def _open_lines(
    metered: MeteredDay,
    readings: Mapping[str, str],
    disclosed: Mapping[str, Owed],
    prices: Vector,
    edition: Edition,
) -> dict[str, Due]:
    owed = {
        name: disclosed.get(name)
        or metered.owed(name, metered.shared_without_meter_kw(name, bool(readings)), prices)
        for name in metered.community.names
    }
    payments = {name: own.payment for name, own in owed.items()}
    paid = round_payments(payments, {name: amount + SETTLING_ROOM for name, amount in payments.items()})
    return {
        name: Due(
            member=name,
            salt=edition.entropy(32).hex(),
            readings=readings.get(name),
            **own._replace(payment=paid[name] / TICKS_PER_UNIT)._asdict(),
        )
        for name, own in owed.items()
    }


def _terms(
    metered: MeteredDay,
    members: list[str],
    prices: Vector,
    share: Vector,
    edition: Edition,
    meter_prices: Vector | None,
    line_hashes: dict[str, str],
    sealed: MeterSealing | None,
) -> SettlementTerms:
    community = metered.community
    return SettlementTerms(
        community=community.name,
        community_digest=community.digest,
        roster_digest=metered.roster.digest,
        date=metered.date,
        revision=edition.revision,
        booked=edition.booked,
        currency=community.currency,
        slots=metered.slots,
        agreement_root=metered.agreement_root,
        members=members,
        price_per_kwh=prices.tolist(),
        share=share.tolist(),
        line_hashes=line_hashes,
        meter_price_per_kwh=None if meter_prices is None else meter_prices.tolist(),
        sealed=sealed,
        panel=panel_for(community, metered.date, members, len(line_hashes)),
    )
