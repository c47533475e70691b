"""The signed outcome of a day on its meters, and how anyone checks it."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from common.market.charges import Rates
from common.market.community import Community
from common.market.metering import PriceScale
from common.market.slots import Day, Vector
from common.protocol.agreement import Agreement, Line, commitment, consent
from common.protocol.amounts import TICKS_PER_UNIT, Owed, same_amount, ticks
from common.protocol.excerpts import (
    Branch,
    Panel,
    among,
    counts_its_rows,
    excerpt_for,
    faults_of_panel,
    group_of,
    member_count,
    root_of,
)
from common.protocol.records import Amount, Extended, Hash, Record, Signature, fingerprint
from common.protocol.seals import ROUNDING_DECIMALS, Blindings, MeterSealing, opens

MAX_REVISION = 99  # of one day: each is a file at every party
_ROUNDING_TICKS = 3  # how far rounding all payments to a sum of zero can move one

_NO_SALT = "0" * 64  # of a line that is never hashed

Revision = Annotated[int, Field(ge=0, le=MAX_REVISION)]


class Due(Extended):
    """One member's line."""

    member: str
    salt: Hash
    readings: Hash | None  # its commitment to them, if it shared on its meter
    taken_kwh: Amount
    given_kwh: Amount
    payment: Amount
    network_fee: Amount
    vat: Amount
    blindings: Blindings | None = None  # of a sealed line

    @property
    def owed(self) -> Owed:
        return Owed(self.taken_kwh, self.given_kwh, self.payment, self.network_fee, self.vat)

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
    line_hashes: dict[str, Hash]  # of every member; if sealed, of those who shared
    meter_price_per_kwh: list[Amount] | None = None  # at which the meters clear, under a live market
    sealed: MeterSealing | None = None
    panel: Panel | None = None  # these two as in an agreement
    branch: Branch | None = None

    @property
    def format(self) -> int:
        return 4 if self.panel else 3 if self.sealed else 1 if self.meter_price_per_kwh is None else 2

    @property
    def clearing_prices(self) -> Vector:
        """With `share`, they say who shared how much."""
        return np.array(self.price_per_kwh if self.meter_price_per_kwh is None else self.meter_price_per_kwh)

    def root(self) -> str:
        return root_of(self, "gridpact settlement 1")


class Settlement(Record):
    format: Literal[1, 2, 3, 4]
    root: Hash
    terms: SettlementTerms
    lines: dict[str, Due]  # a member's own in its copy; in the house's all, or none if they are sealed
    signatures: dict[str, Signature]
    house_signature: Signature

    def copy_for(self, member: str) -> "Settlement":
        copy = self
        if (terms := excerpt_for(self.terms, member)) is not self.terms:
            copy = self.model_copy(
                update={"terms": terms, "signatures": among(self.signatures, terms.members)}
            )
        return copy if terms.sealed else copy.with_lines(self.lines[member])

    def with_lines(self, *lines: Due) -> "Settlement":
        return self.model_copy(update={"lines": {line.member: line for line in lines}})

    def readings_of(self, member: str) -> str | None:
        """The commitment on which it shared, if it did."""
        if sealed := self.terms.sealed:
            return sealed.readings[self.terms.members.index(member)] if member in self.signatures else None
        return self.lines[member].readings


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
        if self.agreement and self.agreement.terms.traders:
            return np.array(self.agreement.terms.price_per_kwh)
        return np.full(self.day.slots, self.community.market.typical_price_per_kwh)

    @property
    def traded(self) -> NDArray[np.bool_]:
        """The slots with a day-ahead trade. Of open contracts, only the house can tell."""
        if self.agreement and self.agreement.terms.sealed:
            return np.array(self.agreement.terms.sealed.traded)
        return np.asarray(np.any([self.trade_kw(name) for name in self.community.names], axis=0))

    def absent(self, members: Collection[str]) -> list[str]:
        """Who holds a sealed contract, and is not among these."""
        present = set(members)
        holders = group_of(self.agreement.terms, self.community) if self.agreement else []
        return [name for name in holders if name not in present]

    def agrees_on_the_absent(self, terms: SettlementTerms) -> bool:
        """Only sealed terms name them, and a member that holds no agreement cannot tell."""
        if terms.sealed is None or self.agreement is None:
            return True
        return sorted(terms.sealed.absent) == sorted(self.absent(group_of(terms, self.community)))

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

    def line_of_absent(self, name: str, terms: SettlementTerms) -> Due:
        """Under seals nobody else can work it out. The absent share what the others' rounding came to."""
        assert terms.sealed is not None
        shared_kw = self.shared_without_meter_kw(name, bool(terms.members))
        owed, absent = self.owed(name, shared_kw, np.array(terms.price_per_kwh)), terms.sealed.absent
        rounding = terms.sealed.totals.rounding / 10**ROUNDING_DECIMALS / len(absent) if name in absent else 0
        payment = round(owed.payment * TICKS_PER_UNIT - rounding) / TICKS_PER_UNIT
        return Due(member=name, salt=_NO_SALT, readings=None, **owed._replace(payment=payment)._asdict())

    def faults_of(self, settlement: Settlement) -> list[str]:
        """Where a valid settlement is at odds with the day's terms or its agreement."""
        terms = settlement.terms
        if (terms.date, terms.community_digest) != (self.date, self.community.digest):
            return ["it is for another day or community file"]
        if self.agreement and terms.agreement_root != self.agreement_root:
            return ["it was made without the day's agreement"]
        if bool(terms.sealed) != self.community.is_sealed:
            return ["it is sealed where the day's contracts are open, or the reverse"]
        if faults := faults_of_panel(terms, self.community):
            return faults
        if not self.agrees_on_the_absent(terms):
            return ["those whom it names as absent are not the holders of the other contracts"]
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
    sealed = terms.sealed
    whole = lines.keys() == terms.line_hashes.keys() and not (sealed or terms.branch)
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
        "it does not have the rows that it counts": counts_its_rows(terms),
        "it holds neither one line nor all": whole or len(lines) == 1 or bool(sealed and not lines),
        "a line does not match its hash": all(
            line.member == name
            and (line.digest() == terms.line_hashes.get(name) or bool(sealed and name not in terms.members))
            for name, line in lines.items()
        ),
        "a member's readings count without its signature": all(
            (line.readings is not None) == (name in settlement.signatures) for name, line in lines.items()
        ),
        "the payments do not sum to zero": not whole
        or not sum(ticks(line.payment) for line in lines.values()),
    }
    faults = [fault for fault, passed in checks.items() if not passed] or faults_of_seals(terms)
    if faults or not sealed:
        return faults
    seals = sealed.by_member(terms.members)
    return [
        f"the line of {name!r} does not open its seal"
        for name, line in lines.items()
        if name in seals and not opens(seals[name], line.blindings, line.owed.money)
    ]


def faults_of_seals(terms: SettlementTerms) -> list[str]:
    if not (sealed := terms.sealed):
        return []
    if sorted(terms.line_hashes) != sorted(terms.members) or not len(terms.members) == len(
        sealed.readings
    ) == len(sealed.seals):
        return ["it does not have a sealed line of everyone who shared"]
    if not terms.members:
        return []
    return sealed.faults(
        terms.members, len(terms.slots), all_here=not sealed.absent, out_of=member_count(terms)
    )
