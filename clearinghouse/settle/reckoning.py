"""One attempt at settling, from the first round to a draft that is ready to sign."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clearinghouse.plan.drafting import round_payments
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement, ask
from common.market.metering import find_price, find_share
from common.market.slots import Vector
from common.protocol.agreement import commitment
from common.protocol.amounts import BALANCE_KW, TICKS_PER_UNIT, Owed
from common.protocol.keys import SecretKey
from common.protocol.messages import SettlementOffer
from common.protocol.phases import (
    DEALING,
    LIVE_TOTALS,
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
            name: SettlementOffer(**step, terms=self.terms, line=self.lines[name])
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

    scale, paid, meter_prices = metered.scale, price, None
    if metered.community.is_live:
        meter_prices = scale.prices(price)
        if live_prices is not None:
            paid = np.where(np.isnan(live_prices), price, scale.steps(live_prices))
        disclosed = yield from ask(LIVE_TOTALS, 1, dict.fromkeys(members, LiveShare(share, paid)), sizes)
    else:
        disclosed = yield from ask(TOTALS, 1, dict.fromkeys(members, MeterShare(share)), sizes)
    owed = {name: Owed(**vars(totals)) for name, totals in disclosed.items()}
    for name, own in owed.items():
        if min(own.taken_kwh, own.given_kwh, own.vat) < 0:
            raise Misbehaved(name, "a negative amount of energy or VAT")
    taken_kwh, given_kwh, *_ = map(math.fsum, zip(*owed.values(), strict=True))
    if not math.isclose(taken_kwh, given_kwh, rel_tol=_FLOAT_ERROR, abs_tol=slots * BALANCE_KW):
        raise NoAgreement("the energy taken is not the energy given")
    return _draft(metered, readings, owed, scale.prices(paid), share, edition, meter_prices)


def as_firm(metered: MeteredDay, edition: Edition) -> Draft:
    """With too few meters to share on, the day-ahead trades stand."""
    return _draft(metered, {}, {}, metered.day_ahead_prices, np.zeros(metered.day.slots), edition)


def _expected_prices(metered: MeteredDay) -> Vector:
    """Where nothing was traded, the day-ahead price is only one of many that would have cleared."""
    traded = np.any([metered.trade_kw(name) for name in metered.community.names], axis=0)
    return np.where(traded, metered.day_ahead_prices, metered.scale.typical_price)


def _pass_on_the_secret(members: Sequence[str], sizes: Mapping[str, Size]) -> Dialogue[None]:
    dealer = members[0]
    dealing = {**sizes, dealer: Size.settling(0, len(members))}
    sealed = (yield from ask(DEALING, 1, dict.fromkeys(members, Values()), dealing))[dealer].sealed
    if not np.array_equal(sealed, sealed.round().clip(0, 2**32 - 1)):
        raise Misbehaved(dealer, "envelopes that cannot be opened")
    yield from ask(OPENING, 1, dict(zip(members, map(Envelope, sealed), strict=True)), sizes)


def _draft(
    metered: MeteredDay,
    readings: Mapping[str, str],
    disclosed: Mapping[str, Owed],
    prices: Vector,
    share: Vector,
    edition: Edition,
    meter_prices: Vector | None = None,
) -> Draft:
    community = metered.community
    owed = {
        name: disclosed.get(name)
        or metered.owed(name, metered.shared_without_meter_kw(name, bool(readings)), prices)
        for name in community.names
    }
    payments = {name: own.payment for name, own in owed.items()}
    paid = round_payments(payments, {name: amount + 2 / TICKS_PER_UNIT for name, amount in payments.items()})
    lines = {
        name: Due(
            member=name,
            salt=edition.entropy(32).hex(),
            readings=readings.get(name),
            **own._replace(payment=paid[name] / TICKS_PER_UNIT)._asdict(),
        )
        for name, own in owed.items()
    }
    terms = SettlementTerms(
        community=community.name,
        community_digest=community.digest,
        roster_digest=metered.roster.digest,
        date=metered.date,
        revision=edition.revision,
        booked=edition.booked,
        currency=community.currency,
        slots=metered.slots,
        agreement_root=metered.agreement_root,
        members=list(readings),
        price_per_kwh=prices.tolist(),
        share=share.tolist(),
        line_hashes={name: line.digest() for name, line in lines.items()},
        meter_price_per_kwh=None if meter_prices is None else meter_prices.tolist(),
    )
    return Draft(terms, lines)
