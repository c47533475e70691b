"""A day as a statement counts it. The house and the members both get their figures from `agreed_day`."""

import calendar
import datetime as dt
import enum
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

from common.errors import GridpactError, InputError
from common.market.community import Billing, Community
from common.market.slots import Day
from common.protocol.agreement import Agreement, faults_of
from common.protocol.amounts import ENERGY_DECIMALS, MONEY_DECIMALS, TICKS_PER_UNIT, Money, Owed, whole
from common.protocol.opening import Booking, booking_of
from common.protocol.settlement import MeteredDay, Settlement

_DEAREST = 100  # times the typical price: about the end of the live market's ladder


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

    @property
    def largest_part(self) -> Decimal:
        return max(abs(self.payment), abs(self.network_fee), abs(self.vat))

    @staticmethod
    def of(money: Money, taken: int = 0, given: int = 0, days_traded: int = 0) -> "Figures":
        """From whole units."""
        return Figures(
            days_traded,
            Decimal(taken).scaleb(-ENERGY_DECIMALS),
            Decimal(given).scaleb(-ENERGY_DECIMALS),
            Decimal(money.payment) / TICKS_PER_UNIT,
            Decimal(money.network_fee).scaleb(-MONEY_DECIMALS),
            Decimal(money.vat).scaleb(-MONEY_DECIMALS),
        )

    @staticmethod
    def of_day(owed: Owed) -> "Figures":
        taken, given = whole(owed.taken_kwh, ENERGY_DECIMALS), whole(owed.given_kwh, ENERGY_DECIMALS)
        return Figures.of(owed.money, taken, given, int(bool(owed.taken_kwh or owed.given_kwh)))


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
    # The house has no member's figures of a sealed day, and these in their place.
    is_sealed: bool = False
    bookings: tuple[Booking, ...] = ()
    most_money: float = 0.0  # that the public limits leave room for

    @property
    def total(self) -> Figures:
        total = sum(self.figures.values(), Figures())
        for each in self.bookings:
            sums, traders = each.totals, 0 if self.outcome is Outcome.CORRECTED else each.totals.traders
            figures = Figures.of(sums.money, sums.taken, sums.given, traders)
            total = total + figures if each.sign > 0 else total - figures
        return total

    def as_sealed(self, now: Settlement | None = None, before: Settlement | None = None) -> "DayEntry":
        """For the house. `before` is the settlement that `now` corrects."""
        basis = self.basis
        assert basis is not None
        community, bookings = (
            basis.community,
            (booking_of(basis, now), before and booking_of(basis, before, -1)),
        )
        most_kwh = (
            basis.day.slots * basis.day.slot_hours * sum(each.trade_limit_kw for each in community.members)
        )
        return replace(
            self,
            figures=dict.fromkeys(community.names, Figures()),
            is_sealed=True,
            bookings=tuple(each for each in bookings if each),
            most_money=most_kwh * _DEAREST * community.market.typical_price_per_kwh,
        )


def names_by_reason(reasons: Mapping[str, str]) -> dict[str, str]:
    alike: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        alike.setdefault(reason, []).append(name)
    return {reason: ", ".join(names) for reason, names in alike.items()}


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
    is_sealed = bool(terms.sealed) and agreement.holder == "house"
    if not is_sealed and (missing := set(filter(agreement.lacks_line_of, names))):
        faults.append(f"it lacks the line of {min(missing)!r}")
    if faults:
        raise GridpactError(f"the agreement does not verify: {'; '.join(faults)}")
    day = Day.recorded(date, community.timezone, community.slot_minutes, terms.slots)
    basis = MeteredDay(community, community, day, agreement)
    figures = {name: _figures(basis, name) for name in names}
    entry = DayEntry(
        date, Outcome.AGREED, "", terms.community, terms.currency, agreement.root, figures, left_out
    )
    entry = replace(entry, billing=community.billing, basis=basis)
    return entry.as_sealed() if is_sealed else entry


def _figures(basis: MeteredDay, name: str) -> Figures:
    if (line := basis.contract(name)) is None:
        return Figures()
    return Figures.of_day(line.owed(basis.rates, basis.day_ahead_prices, basis.day.slot_hours))
