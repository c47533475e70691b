"""A member's bills and savings, by the statement's own code."""

import calendar
import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from common.errors import InputError
from common.market.community import Community
from common.system.chain import CHAIN_FILE
from common.system.files import DAY_FOLDERS
from common.system.live_prices import LIVE_PRICES_FILE
from common.system.openings import opening_file
from common.system.service import SERVICE_FILE, stamps
from common.system.settlements import SETTLED_CHAIN_FILE, corrections_end, meters_due
from gridpact.money.books import read_month
from gridpact.money.records import DayEntry, Outcome
from gridpact.money.statement import Statement, draw_up
from gridpact.money.wording import decimals_of, demands_on, shown
from gridpact.owner.concerns import Concern

MONTHS_SHOWN = 13  # a year of bills, and the month under way
_SETTLING_SECONDS = 3600  # after the meters are due; the house first waits for absent members
_OPENING_DAYS = 3  # the last day's meters and its settlement come first
_DATES_NAMED = 3
_AMISS = {
    Outcome.INVALID: ("The records of {} are damaged or missing", "Restore them from a backup."),
    Outcome.UNKNOWN: (
        "It is not known whether your trade of {} stands",
        "Keep the agent running: it asks by itself.",
    ),
    Outcome.UNSETTLED: (
        "The settlement of {} is overdue",
        "Keep the agent running, and tell the community's operator.",
    ),
    Outcome.SETTLED: (
        "Your meter was not counted on {}",
        "So you shared nothing. Readings that you add to its file still count.",
    ),
}


@dataclass(frozen=True)
class Month:
    statement: Statement  # of the days that have begun
    is_over: bool
    is_sealed: bool

    @property
    def title(self) -> str:
        year, month = self.statement.month.split("-")
        return f"{calendar.month_name[int(month)]} {year}"

    @property
    def has_money(self) -> bool:
        return bool(self.statement.accounts)

    @property
    def standing(self) -> str:
        statement = self.statement
        if not self.is_over:
            sums = (
                f"{'you get' if each.total.amount < 0 else 'you pay'} "
                f"{shown(abs(each.total.amount), decimals_of(each))} {each.currency}"
                for each in statement.accounts
            )
            rest = "Not every day is counted yet" if statement.in_doubt else "The bill is still to come"
            return f"So far {' and '.join(sums) or 'there is nothing to pay'}. {rest}."
        if statement.is_incomplete:
            return "Not complete, so do not pay yet."
        demands = (
            f"{verb} {amount} {account.currency}{' ' + rest if rest[0].isalpha() else ''}".removesuffix(".")
            for account in statement.accounts
            for verb, amount, rest in demands_on(statement, account)
        )
        return f"{'. '.join(demands) or 'Nothing to pay'}."

    def concerns(
        self, state: Path, name: str, community: Community, today: dt.date, seconds: float
    ) -> Iterator[Concern]:
        alike: dict[Outcome, list[DayEntry]] = {}
        for day in self.statement.days:
            if _is_amiss(day, name, community, today, seconds):
                alike.setdefault(day.outcome, []).append(day)
        for outcome, days in alike.items():
            headline, advice = _AMISS[outcome]
            detail = days[0].reason if outcome is Outcome.INVALID else ""
            yield Concern(headline.format(_dates(days)), advice, detail)
        month = self.statement.month
        is_due = month < f"{today - dt.timedelta(_OPENING_DAYS):%Y-%m}"
        if self.is_sealed and is_due and not opening_file(state, month, name).exists():
            advice = "Your amounts are sealed, and the treasurer cannot finish the bills without their sum."
            detail = f"`gridpact open --state {state} --month {month}` opens it, or says what is missing"
            yield Concern(f"{self.title} is not opened yet", advice, detail)


def _is_amiss(day: DayEntry, name: str, community: Community, today: dt.date, seconds: float) -> bool:
    date = dt.date.fromisoformat(day.date)
    if day.outcome is Outcome.UNKNOWN:
        return date < today  # today's own section says so
    if day.outcome is Outcome.UNSETTLED:
        return seconds > meters_due(community, date) + _SETTLING_SECONDS
    if day.outcome is Outcome.SETTLED:
        lacks_meter = name in day.left_out and "corrected since" not in day.reason
        return lacks_meter and seconds < corrections_end(community, date)
    return day.outcome is Outcome.INVALID


def _dates(days: list[DayEntry]) -> str:
    dates = [dt.date.fromisoformat(day.date) for day in days]
    named = ", ".join(f"{date.day} {date:%B}" for date in dates[:_DATES_NAMED])
    return named + (f" and {len(dates) - _DATES_NAMED} more" if dates[_DATES_NAMED:] else "")


class Months:
    """Verifying a month's signatures takes a while, so it is done again only when a file has changed."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._known: dict[str, tuple[object, Month | None]] = {}

    def names(self, today: dt.date) -> list[str]:
        """The latest first."""
        begun = {path.name[:7] for path in self._state.glob(DAY_FOLDERS) if path.name <= today.isoformat()}
        names = sorted(begun, reverse=True)[:MONTHS_SHOWN]
        self._known = {name: known for name, known in self._known.items() if name in names}
        return names

    def month(self, name: str, today: dt.date) -> Month | None:
        """None if it has no day on record."""
        files = sorted(path for path in self._state.glob(f"{name}-*/*") if path.name != LIVE_PRICES_FILE)
        files += [self._state / each for each in (CHAIN_FILE, SETTLED_CHAIN_FILE, SERVICE_FILE)]
        version = stamps(files), min(today.isoformat(), f"{name}-32")
        if name not in self._known or self._known[name][0] != version:
            self._known[name] = version, self._read(name, today)
        return self._known[name][1]

    def _read(self, name: str, today: dt.date) -> Month | None:
        try:
            days = [day for day in read_month(self._state, name) if day.date <= today.isoformat()]
        except InputError as error:
            if "has no day of" in str(error):
                return None
            raise
        is_sealed = any(day.basis and day.basis.community.is_sealed and day.figures for day in days)
        statement = draw_up(name, [replace(day, basis=None) for day in days], of_house=False)
        return Month(statement, name < f"{today:%Y-%m}", is_sealed)


@dataclass(frozen=True)
class Saved:
    amount: float
    currency: str
    baseline: str
    first_date: dt.date
    left_out: list[str]  # the months whose saving is not known, or is in another currency


def saved_in(months: list[Month]) -> Saved | None:
    """`months` has the latest first."""
    traded = [month for month in months if month.has_money]
    known = [(month, saved) for month in traded if (saved := month.statement.saved)]
    if not known:
        return None
    currency = known[0][0].statement.accounts[0].currency
    known = [each for each in known if each[0].statement.accounts[0].currency == currency]
    first = min(day.date for day in known[-1][0].statement.days if day.saving)
    counted = {month.title for month, _ in known}
    return Saved(
        sum(amount for _, (amount, _) in known),
        currency,
        " or ".join(dict.fromkeys(part for _, (_, words) in known for part in words.split(" or "))),
        dt.date.fromisoformat(first),
        [month.title for month in traded if month.title not in counted],
    )
