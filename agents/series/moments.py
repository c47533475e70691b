"""Which columns say when a row is, and what they say on the wall clock."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np

from agents.series import vocabulary as v
from agents.series import zones
from agents.series.dates import date_order, days_of
from agents.series.grid import Integers, Mask, commonest, distinct, text_of
from agents.series.numbers import plain_numbers
from agents.series.spec import FileSeries
from agents.series.stamps import ABSENT, Stamps, numeric_stamps, read_stamps
from agents.series.table import Table
from agents.series.zones import DAY, HOUR
from common.errors import InputError


@dataclass(frozen=True)
class Moment:
    """One time a row, from one or more columns."""

    columns: tuple[int, ...]
    name: str  # of the column that gives the time of day
    days: Integers  # since 1970
    clock: Integers  # seconds after midnight; or, if `numbered`, the interval's number within the day
    offset: Integers
    ending: bool = False
    numbered: bool = False
    yearless: bool = False
    zone: dt.tzinfo | None = None  # that the header states

    @property
    def known(self) -> Mask:
        return (self.days != ABSENT) & (self.clock != ABSENT)

    @property
    def wall(self) -> Integers:
        return self.days * DAY + self.clock

    @property
    def anchored(self) -> bool:
        return self.zone is not None or bool((self.offset != ABSENT).any())

    def take(self, rows: Integers) -> "Moment":
        return replace(self, days=self.days[rows], clock=self.clock[rows], offset=self.offset[rows])


@dataclass(frozen=True)
class When:
    stamp: Moment
    end: Moment | None
    columns: frozenset[int]  # all that hold times, used or not


@dataclass(frozen=True)
class _Part:
    columns: tuple[int, ...]
    stamps: Stamps
    end: Stamps | None = None
    numbered: bool = False

    @property
    def timed(self) -> bool:
        """Whether it has times of day. Spreadsheets give plain dates a midnight."""
        return bool((self.stamps.clock > 0).any())


def find_times(table: Table, series: FileSeries, home: dt.tzinfo) -> When:
    chosen = [table.find(name, "time_column") for name in series.time_column]
    taken = [] if series.column is None else [table.find(series.column, "column")]
    columns = chosen or [column for column in range(len(table.kinds)) if column not in taken]
    dates, clocks = (
        [_Part((c,), *read_stamps(table.rows.column(c), home)) for c in columns if table.kinds[c] == kind]
        for kind in ("date", "clock")
    )
    numeric = [column for column in columns if table.kinds[column] == "number"]
    dates = _telling(table, dates)
    if not dates or (len(table.rows) > 1 and all(_constant(part) for part in dates)):
        counted = _calendar_columns(table, columns) or _numeric_dates(
            table, numeric, bool(chosen), bool(dates)
        )
        dates = counted or dates
    if not dates:
        raise InputError(
            f"no column holds dates; the first row is {', '.join(table.rows.row(0))[:80]!r}. Name the "
            "columns with time_column, or write the times like 2025-03-30 14:00"
        )
    numeric = [column for column in numeric if all(column not in part.columns for part in dates)]
    timed = [part for part in dates if part.timed]
    if not timed and not clocks:
        clocks = _numeric_clocks(table, numeric, bool(chosen))
    parts = [half for part in dates for half in (part.stamps, part.end) if half]
    example = text_of(max(table.rows.column(dates[0].columns[0])[:50].tolist(), key=len))
    order = series.date_order or date_order(parts, example)
    if timed or not clocks:
        pairs = [(part, part) for part in timed or dates]
    elif len(dates) == len(clocks):
        pairs = list(zip(dates, clocks, strict=True))
    else:
        pairs = [(dates[0], clock) for clock in clocks]
    moments = [moment for pair in pairs for moment in _moments(table, *pair, order, home)]
    stamp, end = _choose(table, moments)
    used = {column for part in dates + clocks for column in part.columns}
    used |= {
        c for c in numeric if _is_named(table, c, v.YEAR | v.MONTH | v.DAY | v.HOUR | v.MINUTE | v.PERIOD)
    }
    return When(stamp, end, frozenset(used))


def _constant(part: _Part) -> bool:
    known = part.stamps.day > 0
    fields = (part.stamps.day, part.stamps.month, part.stamps.year, part.stamps.clock)
    return not known.any() or not any(np.ptp(field[known]) for field in fields)


def _telling(table: Table, dates: list[_Part]) -> list[_Part]:
    """Without the columns that say when the file was made."""
    dates = [part for part in dates if not v.mentions(table.name(part.columns[0]), v.BOOKKEEPING)] or dates
    return [part for part in dates if len(dates) == 1 or not (part.timed and _constant(part))] or dates


def _is_named(table: Table, column: int, vocabulary: frozenset[str]) -> bool:
    """ "Delivery hour" is the hour, but "kWh per hour" and "Day-ahead price" are no times."""
    name = re.sub(r"[(\[].*", "", table.name(column))
    others = {"per", "pro", "ahead", "price", "kwh", "kw", "mw", "mwh", "w", "wh", "of", "length", "value"}
    return (
        v.mentions(name, vocabulary)
        and not v.mentions(name, v.ENERGY | others)
        or (vocabulary >= v.HOUR and v.words(name) == ["hour", "of", "day"])
    )


def _whole(table: Table, column: int) -> Integers:
    cells = table.rows.column(column)
    values = plain_numbers(cells)
    if np.isnan(values).any():
        # Months by name, and the repeated hour as 3A and 3B or 2*.
        texts, which = distinct(cells)
        marked = [re.fullmatch(rb"(\d+) ?[abABxX*]", text) for text in texts]
        read = [
            int(m[1]) if m else v.month_number(text_of(t)) or np.nan
            for m, t in zip(marked, texts, strict=True)
        ]
        values = np.where(np.isnan(values), np.array(read, float)[which], values)
    sound = (values >= 0) & (values < 1e6) & (values == np.round(values))
    return np.where(sound, values, ABSENT).astype(np.int64)


def _calendar_columns(table: Table, columns: list[int]) -> list[_Part]:
    year, month, day = (
        next((column for column in columns if _is_named(table, column, names)), None)
        for names in (v.YEAR, v.MONTH, v.DAY)
    )
    if not table.header_width and len(columns) > 4 and table.kinds[:4] == ["number"] * 4:
        if 1970 <= np.median(_whole(table, columns[0])) < 2100:
            year, month, day = columns[:3]
    if month is None or day is None:
        return []
    stamps = Stamps(len(table.rows))
    stamps.month, stamps.day = _whole(table, month), _whole(table, day)
    if year is not None:
        years = _whole(table, year)
        stamps.year = np.where((years >= 0) & (years < 100), years + 10_000, years)
    return [_Part(tuple(column for column in (day, month, year) if column is not None), stamps)]


def _numeric_dates(table: Table, numeric: list[int], chosen: bool, only_named: bool) -> list[_Part]:
    named = numeric if chosen else [column for column in numeric if _is_named(table, column, v.TIME)]
    for columns in (named, [] if only_named else numeric):
        parts = []
        for column in columns:
            values = plain_numbers(table.rows.column(column))
            steps = np.diff(values[np.isfinite(values)])
            orderly = len(steps) and steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9
            if (columns is named or orderly) and (stamps := numeric_stamps(values)):
                if columns is named or not parts or stamps.offset[0] != ABSENT:
                    parts.append(_Part((column,), stamps))
        if parts:
            return _telling(table, parts)
    return []


def _numeric_clocks(table: Table, numeric: list[int], chosen: bool) -> list[_Part]:
    """The time of day as hour and minute, as an interval's number, as hhmm or as a fraction of the day."""
    hour, minute, period, clock = (
        next((column for column in numeric if _is_named(table, column, names)), None)
        for names in (v.HOUR, v.MINUTE, v.PERIOD, v.CLOCK)
    )
    column = next((column for column in (hour, period, clock) if column is not None), None)
    if column is None:
        if not (numeric and (chosen or (len(numeric) > 1 and _counts_the_day(_whole(table, numeric[0]))))):
            return []
        column = numeric[0]
    stamps = Stamps(len(table.rows))
    stamps.clock = whole = _whole(table, column)
    values = plain_numbers(table.rows.column(column))
    if hour is not None and minute is not None and minute != hour:
        minutes = _whole(table, minute)
        stamps.clock = np.where(np.minimum(whole, minutes) < 0, ABSENT, whole * HOUR + minutes * 60)
        return [_Part((hour, minute), stamps)]
    if hour is not None and period is not None and period != hour:
        within = _whole(table, period)
        if within.max() > 12:
            stamps.clock = within
        else:
            first = int(whole[whole >= 0].min(initial=1))
            count = (whole - first) * within.max() + within
            stamps.clock = np.where(np.minimum(whole, within) < 0, ABSENT, count)
        return [_Part((period, hour), stamps, numbered=True)]
    if np.mean(whole >= 0) < 0.5 or np.mean(np.nan_to_num(values) % 1 > 0) > 0.3:
        hours = np.nanmax(values) > 1
        if hours and np.isin(np.round(values % 1, 2), (0.15, 0.3, 0.45)).any():  # 13.45 for 13:45
            values = values // 1 + values % 1 / 0.6
        seconds = np.round(values * (60 if hours else 1440)) * 60
        stamps.clock = np.where((seconds >= 0) & (seconds <= DAY), seconds, ABSENT).astype(np.int64)
    elif 300 < whole.max() <= 2400 and (whole[whole >= 0] % 100 < 60).all():
        stamps.clock = np.where(whole < 0, ABSENT, whole // 100 * HOUR + whole % 100 * 60)
    else:
        return [_Part((column,), stamps, numbered=True)]
    return [_Part((column,), stamps)]


def _counts_the_day(numbers: Integers) -> bool:
    known = numbers[numbers >= 0]
    return (
        len(known) > 20
        and known.min() <= 1
        and known.max() <= 300
        and np.mean(abs(np.diff(known)) == 1) > 0.9
    )


def _moments(table: Table, date: _Part, time: _Part, order: str, home: dt.tzinfo) -> list[Moment]:
    days = days_of(date.stamps, order)
    clock = time.stamps.clock
    if date is time:
        clock = np.maximum(clock, 0)  # spreadsheets leave out midnight
    else:
        # A date written once, or in a merged cell, holds until the times start again.
        blank = (table.rows.column(date.columns[0]) == b"") & (clock != ABSENT)
        if blank.any():
            source = np.maximum.accumulate(np.where(blank, 0, np.arange(len(days))))
            days = np.where(clock >= clock[source], days[source], ABSENT)
    columns = tuple(dict.fromkeys(date.columns + time.columns))
    name = table.name(time.columns[0])
    title = " ".join(table.title(column) for column in columns)
    own = table.title(time.columns[0])
    own = own if v.mentions(own, v.START | v.END) else title
    offset = time.stamps.offset
    if (offset == ABSENT).all():
        offset = _offset_column(table, home)
    start = Moment(
        columns,
        name,
        days,
        clock,
        offset,
        ending=time.end is None and v.mentions(own, v.END) and not v.mentions(own, v.START),
        numbered=time.numbered,
        yearless=not date.stamps.year.any(),
        zone=zones.stated(title, home),
    )
    if time.end is None:
        return [start]
    if time.end.day.any():
        days = days_of(time.end, order)
    clock = time.end.clock if time.timed or time.end.clock.max() > 0 else np.zeros_like(clock)
    if (start.offset == ABSENT).all() and not (time.end.offset == ABSENT).any():
        start = replace(start, offset=time.end.offset)  # "00:00 - 01:00 UTC"
    return [start, replace(start, days=days, clock=clock, offset=time.end.offset, ending=True)]


def _offset_column(table: Table, home: dt.tzinfo) -> Integers:
    """A column of its own that says CET or CEST, or +01:00."""
    for column, kind in enumerate(table.kinds):
        name = table.name(column)
        if kind == "text" and (v.mentions(name, v.ZONE) or v.words(name) == ["time", "zone"]):
            cells, which = distinct(table.rows.column(column))
            stamps, _ = read_stamps(np.array([b"2000-01-01 00:00 " + cell for cell in cells]), home)
            return np.where(stamps.day > 0, stamps.offset, ABSENT)[which]
    return np.full(len(table.rows), ABSENT)


def _choose(table: Table, moments: list[Moment]) -> tuple[Moment, Moment | None]:
    moments = [moment for moment in moments if moment.known.any()]
    if not moments:
        raise InputError(f"no time can be read from rows such as {', '.join(table.rows.row(0))[:80]!r}")
    if len(moments) == 1:
        return moments[0], None
    anchored = [moment for moment in moments if moment.anchored]
    local = [moment for moment in moments if v.mentions(moment.name, v.LOCAL)]
    # A zone named once, on the start, holds for the end beside it.
    starts = [m for m in anchored if not m.ending] or [m for m in local if not m.ending]
    starts = starts or [m for m in moments if not m.ending] or anchored or moments
    starts = [m for m in starts if m.zone is dt.UTC or m.zone == dt.UTC] or starts
    starts = [m for m in starts if v.mentions(m.name, v.START)] or starts
    first = starts[0]
    ends = [moment for moment in moments if moment.ending and not first.ending]
    ends.sort(key=lambda end: (end.anchored != first.anchored, end.zone != first.zone))
    for other in starts[1:]:
        lead = _lead(first, other)
        if lead == 0 or (first.anchored and other.anchored and first.zone != other.zone):
            continue
        steps = np.abs(np.diff(first.wall[first.known]))
        if len(starts) == 2 and steps.any() and 0 <= commonest(steps[steps > 0]) - lead <= 60:
            ends = ends or [other]
        else:
            names = [moment.name for moment in starts]
            raise InputError(
                f'the columns {v.listed(names)} give different times; choose with time_column = "{names[0]}"'
            )
    if ends and ends[0].zone not in (None, first.zone) and first.zone is not None:
        ends = []
    return first, ends[0] if ends and not first.numbered else None


def _lead(first: Moment, other: Moment) -> int:
    both = first.known & other.known
    lead = other.wall - first.wall
    lead -= np.where((first.offset != ABSENT) & (other.offset != ABSENT), other.offset - first.offset, 0)
    return commonest(lead[both]) if both.any() else 0
