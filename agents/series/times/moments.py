"""Which columns say when a row is, and what they say on the wall clock."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, Mask, commonest, distinct, text_of
from agents.series.formats.table import Table
from agents.series.spec import FileSeries
from agents.series.times import zones
from agents.series.times.dates import date_order, days_of
from agents.series.times.parts import (
    Part,
    calendar_columns,
    numeric_clocks,
    numeric_dates,
    repeats_the_calendar,
    telling,
)
from agents.series.times.stamps import ABSENT, read_stamps
from agents.series.times.zones import DAY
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
    zone: dt.tzinfo | None = None  # that the cells or the header state
    has_twin: bool = False  # another column gives the same time on another clock

    @property
    def known(self) -> Mask:
        return np.asarray((self.days != ABSENT) & (self.clock != ABSENT))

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


def find_times(table: Table, series: FileSeries, home: dt.tzinfo) -> When:
    chosen = [table.find(name, "time_column") for name in series.time_column]
    taken = [table.find(name, "column") for name in series.columns]
    columns = chosen or [column for column in range(len(table.kinds)) if column not in taken]
    dates, clocks = (
        [Part((c,), *read_stamps(table.rows.column(c), home)) for c in columns if table.kinds[c] == kind]
        for kind in ("date", "clock")
    )
    numeric = [column for column in columns if table.kinds[column] == "number"]
    dates = telling(table, dates)
    if not dates or (len(table.rows) > 1 and all(part.constant for part in dates)):
        counted = calendar_columns(table, columns) or numeric_dates(table, numeric, bool(chosen), bool(dates))
        dates = counted or dates
    if not dates:
        # Dates in text are known without help, so only a column of numbers can be worth naming.
        unnamed = not chosen and numeric_dates(table, numeric, True, False)
        raise InputError(
            f"{'the chosen columns hold no' if chosen else 'no column holds'} dates; the first row is "
            f"{', '.join(table.rows.row(0))[:80]!r}. Write the times like 2025-03-30 14:00"
            + ", or name their column with time_column"
            * bool(unnamed)
        )
    numeric = [column for column in numeric if all(column not in part.columns for part in dates)]
    timed = [part for part in dates if part.timed]
    if timed and len(table.rows) == 1:  # its start or its end may fall on midnight
        timed = [part for part in dates if part.stamps.clock[0] != ABSENT]
    if not timed and not clocks:
        others = [column for column in columns if all(column not in part.columns for part in dates)]
        clocks = numeric_clocks(table, others, bool(chosen))
    parts = [half for part in dates for half in (part.stamps, part.end) if half]
    example = text_of(max(table.rows.column(dates[0].columns[0])[:50].tolist(), key=len))
    order = series.date_order or date_order(parts, example)
    pairs = [(part, part) for part in timed]
    plain = [part for part in dates if all(part is not other for other in timed)]
    if len(plain) == len(clocks):
        pairs += zip(plain, clocks, strict=True)
    elif plain and clocks:
        pairs += [(plain[0], clock) for clock in clocks]
    pairs = pairs or [(part, part) for part in plain]
    moments = [moment for pair in pairs for moment in _moments(table, *pair, order, home)]
    stamp, end = _choose(table, moments)
    used = {column for part in dates + clocks for column in part.columns}
    used |= {column for column in numeric if repeats_the_calendar(table, column) or _is_offset(table, column)}
    return When(stamp, end, frozenset(used))


def _moments(table: Table, date: Part, time: Part, order: str, home: dt.tzinfo) -> list[Moment]:
    days = days_of(date.stamps, order)
    clock = time.stamps.clock
    if date is time:
        # Spreadsheets leave out midnight. Beside a row that spells it out, a bare date heads the day's total.
        bare = clock == ABSENT
        spelt = days[(clock == 0) | (clock == DAY)]
        clock = np.where(bare & ~np.isin(days, spelt), 0, clock) if bare.any() else clock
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
        offset = _offset_column(table, time.columns[0], home)
    places = time.stamps.places | (time.end.places if time.end else set())
    if len(places) > 1:
        raise InputError(
            f"the times in {name!r} name the zones {v.listed(sorted(map(str, places)))}; write them in one"
        )
    start = Moment(
        columns,
        name,
        days,
        clock,
        offset,
        ending=time.end is None and v.mentions(own, v.END) and not v.mentions(own, v.START),
        numbered=time.numbered,
        yearless=not date.stamps.year.any(),
        zone=places.pop() if places else zones.stated(re.sub(zones.OFFSET_NAME, "", title), home),
    )
    if time.end is None:
        return [start]
    if time.end.day.any():
        days = days_of(time.end, order)
    clock = time.end.clock if time.timed or time.end.clock.max() > 0 else np.zeros_like(clock)
    if (start.offset == ABSENT).all() and not (time.end.offset == ABSENT).any():
        start = replace(start, offset=time.end.offset)  # "00:00 - 01:00 UTC"
    return [start, replace(start, days=days, clock=clock, offset=time.end.offset, ending=True)]


def _is_offset(table: Table, column: int) -> bool:
    return bool(re.search(zones.OFFSET_NAME, table.name(column)))


def _offset_column(table: Table, beside: int, home: dt.tzinfo) -> Integers:
    """A column of its own that says CET or CEST, or +01:00: the next one to the right, if several."""
    for column in sorted(range(len(table.kinds)), key=lambda column: (column < beside, column)):
        kind = table.kinds[column]
        name = table.name(column)
        if kind == "number" and _is_offset(table, column):
            cells, which = distinct(table.rows.column(column))
            offsets = [zones.offset_seconds(text_of(cell)) for cell in cells]
            return np.array([ABSENT if seconds is None else seconds for seconds in offsets])[which]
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
    starts = [m for m in starts if m.zone == dt.UTC] or starts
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
    first = replace(first, has_twin=any(m.ending == first.ending and m.zone != first.zone for m in moments))
    return first, ends[0] if ends and not first.numbered else None


def _lead(first: Moment, other: Moment) -> int:
    both = first.known & other.known
    lead = other.wall - first.wall
    lead -= np.where((first.offset != ABSENT) & (other.offset != ABSENT), other.offset - first.offset, 0)
    return commonest(lead[both]) if both.any() else 0
