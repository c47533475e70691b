"""The signed outcome of a day on its meters, and how anyone checks it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from common.market.charges import Rates
from common.market.community import Community
from common.market.metering import PriceScale
from common.market.slots import Day, Vector
from common.protocol.agreement import Agreement, Line, commitment, consent
from common.protocol.amounts import TICKS_PER_UNIT, Owed, same_amount, ticks
from common.protocol.records import Amount, Extended, Hash, Record, Signature, fingerprint

MAX_REVISION = 99  # of one day: each is a file at every party
_ROUNDING_TICKS = 3  # how far rounding all payments to a sum of zero can move one

Revision = Annotated[int, Field(ge=0, le=MAX_REVISION)]


class Due(Record):
    """One member's line."""

    member: str
    salt: Hash
    readings: Hash | None  # its commitment to them, if it shared on its meter
    taken_kwh: Amount
    given_kwh: Amount
    payment: Amount
    network_fee: Amount
    vat: Amount

    def digest(self) -> str:
        return fingerprint("gridpact due 1", self.model_dump())

    def matches(self, owed: Owed) -> bool:
        return all(
            math.isclose(self.payment, value, rel_tol=1e-10, abs_tol=_ROUNDING_TICKS / TICKS_PER_UNIT)
            if key == "payment"
            else same_amount(getattr(self, key), value)
            for key, value in owed._asdict().items()
        )


class SettlementTerms(Extended):
    community: str
    community_digest: Hash  # of the day's file, whose terms apply
    roster_digest: Hash  # of the file whose keys sign, which may be a later one
    date: str
    revision: Revision  # the highest rules
    booked: Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}$")]  # the month on whose bills it counts
    currency: str
    slots: list[str]
    agreement_root: Hash | None
    members: list[str]  # who shared on their meters. With none, the day-ahead trades stand as firm.
    price_per_kwh: list[Amount]  # at which shared energy is paid
    share: list[Annotated[float, Field(ge=-1, le=1)]]
    line_hashes: dict[str, Hash]  # of every member
    meter_price_per_kwh: list[Amount] | None = None  # at which the meters clear, under a live market

    @property
    def format(self) -> int:
        return 1 if self.meter_price_per_kwh is None else 2

    @property
    def clearing_prices(self) -> Vector:
        """With `share`, they say who shared how much."""
        return np.array(self.price_per_kwh if self.meter_price_per_kwh is None else self.meter_price_per_kwh)

    def root(self) -> str:
        content = self.model_dump()
        content.update(line_hashes=sorted(self.line_hashes.items()))
        return fingerprint("gridpact settlement 1", content)


class Settlement(Record):
    format: Literal[1, 2]
    root: Hash
    terms: SettlementTerms
    lines: dict[str, Due]  # all in the house's copy, and a member's own in its copy
    signatures: dict[str, Signature]
    house_signature: Signature

    def copy_for(self, member: str) -> "Settlement":
        return self.model_copy(update={"lines": {member: self.lines[member]}})


@dataclass(frozen=True)
class MeteredDay:
    """What a party knows of a day before it is settled."""

    community: Community  # as it was on the day
    roster: Community  # as it is now
    day: Day
    agreement: Agreement | None  # its own copy

    @property
    def date(self) -> str:
        return self.day.date.isoformat()

    @cached_property
    def slots(self) -> list[str]:
        return [start.isoformat() for start in self.day.starts]

    @cached_property
    def rates(self) -> Rates:
        return self.community.rates(self.day.starts)

    @property
    def scale(self) -> PriceScale:
        return PriceScale(self.community.market.typical_price_per_kwh)

    @property
    def agreement_root(self) -> str | None:
        return self.agreement.root if self.agreement else None

    @property
    def day_ahead_prices(self) -> Vector:
        if self.agreement and self.agreement.terms.line_hashes:
            return np.array(self.agreement.terms.price_per_kwh)
        return np.full(self.day.slots, self.community.market.typical_price_per_kwh)

    def contract(self, name: str) -> Line | None:
        return self.agreement.lines.get(name) if self.agreement else None

    def contract_hash(self, name: str) -> str | None:
        return self.agreement.terms.line_hashes.get(name) if self.agreement else None

    def trade_kw(self, name: str) -> Vector:
        return np.array(line.trade_kw) if (line := self.contract(name)) else np.zeros(self.day.slots)

    def owed(self, name: str, shared_kw: Vector, prices: Vector) -> Owed:
        """Charges on s, and Σ λ (s − e) h + π."""
        hours, line = self.day.slot_hours, self.contract(name)
        return Owed(
            hours * math.fsum(np.maximum(shared_kw, 0)),
            hours * math.fsum(np.maximum(-shared_kw, 0)),
            hours * math.fsum(prices * (shared_kw - self.trade_kw(name))) + (line.payment if line else 0.0),
            self.rates.fees(shared_kw, hours) + 0.0,
            self.rates.vat(shared_kw, prices, hours),
        )

    def shared_without_meter_kw(self, name: str, any_meters: bool) -> Vector:
        """Nothing, so its contract is closed at the others' prices. If nobody shared, the contract stands."""
        return np.zeros(self.day.slots) if any_meters else self.trade_kw(name)

    def faults_of(self, settlement: Settlement) -> list[str]:
        """Where a valid settlement is at odds with the day's terms or its agreement."""
        terms = settlement.terms
        if (terms.date, terms.community_digest) != (self.date, self.community.digest):
            return ["it is for another day or community file"]
        if self.agreement and terms.agreement_root != self.agreement_root:
            return ["it was made without the day's agreement"]
        prices = np.array(terms.price_per_kwh)
        return [
            f"the line of {name!r} does not follow from its day-ahead contract"
            for name, line in settlement.lines.items()
            if line.readings is None
            and not line.matches(
                self.owed(name, self.shared_without_meter_kw(name, bool(terms.members)), prices)
            )
        ]


def faults_of_settlement(settlement: Settlement, roster: Community) -> list[str]:
    """Why the holders of these keys have not signed this; empty if they have."""
    terms, root, lines = settlement.terms, settlement.root, settlement.lines
    if terms.roster_digest != roster.digest:
        return ["it was signed under a different community file"]
    whole = lines.keys() == terms.line_hashes.keys()
    checks = {
        "its terms do not match its root hash": terms.root() == root,
        "the house's signature is not valid": roster.key_of(None).signed(
            commitment(root), bytes.fromhex(settlement.house_signature)
        ),
        "it is not signed by exactly those who shared": settlement.signatures.keys() == set(terms.members)
        and all(
            name in roster.by_name and roster.key_of(name).signed(consent(root), bytes.fromhex(signature))
            for name, signature in settlement.signatures.items()
        ),
        "it does not have one price and one share a slot": len(terms.price_per_kwh)
        == len(terms.clearing_prices)
        == len(terms.share)
        == len(terms.slots),
        "its format is not that of its terms": settlement.format == terms.format,
        "it holds neither one line nor all": whole or len(lines) == 1,
        "a line does not match its hash": all(
            line.member == name and line.digest() == terms.line_hashes.get(name)
            for name, line in lines.items()
        ),
        "a member's readings count without its signature": all(
            (line.readings is not None) == (name in settlement.signatures) for name, line in lines.items()
        ),
        "the payments do not sum to zero": not whole
        or not sum(ticks(line.payment) for line in lines.values()),
    }
    return [fault for fault, passed in checks.items() if not passed]
