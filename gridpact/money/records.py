"""A day as a statement counts it. The house and the members both get their figures from `agreed_day`."""

import calendar
import datetime as dt
import enum
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

from common.errors import GridpactError, InputError
from common.market.community import Billing, Community
from common.market.slots import Day
from common.protocol.agreement import Agreement, faults_of
from common.protocol.amounts import TICKS_PER_UNIT, ticks
from common.protocol.settlement import MeteredDay

# Fees and energies are signed as floats. Each becomes a decimal once, and is only added from then on.
_FEE_STEP = Decimal("1e-9")
_ENERGY_STEP_KWH = Decimal("1e-6")


class Outcome(enum.StrEnum):
    AGREED = "agreed"
    NO_AGREEMENT = "no_agreement"
    NO_RECORD = "no_record"
    UNKNOWN = "unknown"
    INVALID = "invalid"
    SETTLED = "settled"  # on meters
    UNSETTLED = "unsettled"
    CORRECTED = "corrected"  # a day of an earlier month, with the difference that this month's bill takes up

    @property
    def in_doubt(self) -> bool:
        """Whether money may be owed for the day that cannot be counted."""
        return self in (Outcome.UNKNOWN, Outcome.INVALID, Outcome.UNSETTLED)


@dataclass(frozen=True)
class Figures:
    """Positive amounts are paid."""

    days_traded: int = 0
    bought_kwh: Decimal = Decimal(0)
    sold_kwh: Decimal = Decimal(0)
    payment: Decimal = Decimal(0)
    network_fee: Decimal = Decimal(0)
    vat: Decimal = Decimal(0)

    @property
    def amount(self) -> Decimal:
        return self.payment + self.network_fee + self.vat

    def __add__(self, other: "Figures") -> "Figures":
        return Figures(**{key: value + getattr(other, key) for key, value in vars(self).items()})

    def __sub__(self, other: "Figures") -> "Figures":
        return self + Figures(**{key: -value for key, value in vars(other).items()})

    @staticmethod
    def of(
        taken_kwh: Decimal, given_kwh: Decimal, payment: float, network_fee: float, vat: float
    ) -> "Figures":
        return Figures(
            int(any((taken_kwh, given_kwh))),
            taken_kwh.quantize(_ENERGY_STEP_KWH),
            given_kwh.quantize(_ENERGY_STEP_KWH),
            Decimal(ticks(payment)) / TICKS_PER_UNIT,
            Decimal(network_fee).quantize(_FEE_STEP),
            Decimal(vat).quantize(_FEE_STEP),
        )


@dataclass(frozen=True)
class Saving:
    """What a day saved a member. Only its own state folder can tell."""

    amount: float
    on_meter: (
        bool  # against the same readings with nothing shared; otherwise as planned, against running alone
    )
    # Of the day's highest import in each window of a peak charge, with nothing shared and as settled.
    peak_costs: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class DayEntry:
    date: str
    outcome: Outcome
    reason: str = ""
    community: str = ""
    currency: str = ""
    root: str = ""
    figures: Mapping[str, Figures] = field(default_factory=dict)  # by member, traders or not
    left_out: Mapping[str, str] = field(default_factory=dict)
    billing: Billing | None = None
    settlement_root: str = ""
    saving: Saving | None = None
    basis: MeteredDay | None = None  # what settling or exporting the day needs


def dates_of(month: str) -> list[str]:
    if not re.fullmatch(r"(19|2[0-9])[0-9]{2}-(0[1-9]|1[0-2])", month):
        raise InputError(f"{month!r} is not a month; write it as YYYY-MM")
    first = dt.date.fromisoformat(f"{month}-01")
    return [f"{month}-{day:02}" for day in range(1, calendar.monthrange(first.year, first.month)[1] + 1)]


def agreed_day(
    date: str, agreement: Agreement, community: Community, names: Iterable[str], left_out: Mapping[str, str]
) -> DayEntry:
    """The figures of the named members. Raises unless the agreement verifies and holds all their lines."""
    terms, names = agreement.terms, list(names)
    faults = faults_of(agreement, community)
    if terms.date != date:
        faults.append(f"it is for {terms.date!r}")
    if missing := (terms.line_hashes.keys() - agreement.lines.keys()) & set(names):
        faults.append(f"it lacks the line of {min(missing)!r}")
    if faults:
        raise GridpactError(f"the agreement does not verify: {'; '.join(faults)}")
    day = Day.recorded(date, community.timezone, community.slot_minutes, terms.slots)
    basis = MeteredDay(community, community, day, agreement)
    figures = {name: _figures(basis, name) for name in names}
    entry = DayEntry(
        date, Outcome.AGREED, "", terms.community, terms.currency, agreement.root, figures, left_out
    )
    return replace(entry, billing=community.billing, basis=basis)


def _figures(basis: MeteredDay, name: str) -> Figures:
    if (line := basis.contract(name)) is None:
        return Figures()

    def energy_kwh(sign: int) -> Decimal:
        total_kw = math.fsum(sign * kw for kw in line.trade_kw if sign * kw > 0)
        return Decimal(total_kw) * basis.day.slot_minutes / 60

    vat = basis.rates.vat(basis.trade_kw(name), basis.day_ahead_prices, basis.day.slot_hours)
    return replace(
        Figures.of(energy_kwh(1), energy_kwh(-1), line.payment, line.network_fee - vat, vat), days_traded=1
    )
