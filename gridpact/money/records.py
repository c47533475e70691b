"""A day as a statement counts it. The house and the members both get their figures from `agreed_day`."""

import calendar
import datetime as dt
import enum
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from common.agreement import TICKS_PER_UNIT, Agreement, Line, faults_of, ticks
from common.community import Community
from common.errors import GridpactError, InputError

# Fees and energies are signed as floats. Each becomes a decimal once, and is only added from then on.
_FEE_STEP = Decimal("1e-9")
_ENERGY_STEP_KWH = Decimal("1e-6")


class Outcome(enum.StrEnum):
    AGREED = "agreed"
    NO_AGREEMENT = "no_agreement"
    NO_RECORD = "no_record"
    UNKNOWN = "unknown"
    INVALID = "invalid"

    @property
    def in_doubt(self) -> bool:
        """Whether money may be owed for the day that cannot be counted."""
        return self in (Outcome.UNKNOWN, Outcome.INVALID)


@dataclass(frozen=True)
class Figures:
    """Positive amounts are paid."""

    days_traded: int = 0
    bought_kwh: Decimal = Decimal(0)
    sold_kwh: Decimal = Decimal(0)
    payment: Decimal = Decimal(0)
    network_fee: Decimal = Decimal(0)

    @property
    def amount(self) -> Decimal:
        return self.payment + self.network_fee

    def __add__(self, other: "Figures") -> "Figures":
        return Figures(**{key: value + getattr(other, key) for key, value in vars(self).items()})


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
    figures = {name: _figures(agreement.lines.get(name), community.slot_minutes) for name in names}
    return DayEntry(
        date, Outcome.AGREED, "", terms.community, terms.currency, agreement.root, figures, left_out
    )


def _figures(line: Line | None, slot_minutes: int) -> Figures:
    if line is None:
        return Figures()

    def energy_kwh(sign: int) -> Decimal:
        total_kw = math.fsum(sign * kw for kw in line.trade_kw if sign * kw > 0)
        return (Decimal(total_kw) * slot_minutes / 60).quantize(_ENERGY_STEP_KWH)

    payment = Decimal(ticks(line.payment)) / TICKS_PER_UNIT
    return Figures(1, energy_kwh(1), energy_kwh(-1), payment, Decimal(line.network_fee).quantize(_FEE_STEP))
