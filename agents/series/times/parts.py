"""Columns that hold a part of a row's time, and how to know those that hold it as plain numbers."""

import re
from dataclasses import dataclass

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, distinct, text_of
from agents.series.formats.table import Table
from agents.series.times.stamps import ABSENT, Stamps, numeric_stamps
from agents.series.times.zones import DAY, HOUR
from agents.series.values.numbers import plain_numbers
from common.market.slots import Vector

_NOT_TIMES = v.ENERGY | {
    "per",
    "pro",
    "ahead",
    "price",
    "kwh",
    "kw",
    "mw",
    "mwh",
    "w",
    "wh",
    "length",
    "value",
}


@dataclass(frozen=True)
class Part:
    columns: tuple[int, ...]
    stamps: Stamps
    end: Stamps | None = None
    numbered: bool = False

    @property
    def timed(self) -> bool:
        """Whether it has times of day. Spreadsheets give plain dates a midnight."""
        return bool((self.stamps.clock > 0).any())

    @property
    def constant(self) -> bool:
        known = self.stamps.day > 0
        fields = (self.stamps.day, self.stamps.month, self.stamps.year, self.stamps.clock)
        return not known.any() or not any(np.ptp(field[known]) for field in fields)


def telling(table: Table, dates: list[Part]) -> list[Part]:
    """Without the columns that say when the file was made."""
    if len(dates) < 2:
        return dates
    dates = [part for part in dates if not v.mentions(table.name(part.columns[0]), v.BOOKKEEPING)] or dates
    return [part for part in dates if not (part.timed and part.constant and len(table.rows) > 1)] or dates


def is_named(table: Table, column: int, vocabulary: frozenset[str]) -> bool:
    """A "delivery hour" is an hour, but "kWh per hour" and "Day-ahead price" are no times."""
    names = (re.sub(r"[(\[].*| of .*", "", label) for label in table.labels[column][:2])
    return any(v.mentions(name, vocabulary) for name in names) and not v.mentions(
        table.title(column), _NOT_TIMES
    )


def repeats_the_calendar(table: Table, column: int) -> bool:
    """A spare year, hour or period. The name is not enough: a load profile may be called "G3-H"."""
    if not is_named(table, column, v.YEAR | v.MONTH | v.DAY | v.HOUR | v.MINUTE | v.PERIOD):
        return False
    numbers = _whole(table, column)
    plausible = ((numbers >= 0) & (numbers <= 366)) | ((numbers >= 1900) & (numbers < 3000))
    return bool(plausible.mean() > 0.9)


def _first_named(table: Table, columns: list[int], vocabulary: frozenset[str]) -> int | None:
    return next((column for column in columns if is_named(table, column, vocabulary)), None)


def _whole(table: Table, column: int) -> Integers:
    cells = table.rows.column(column)
    values = plain_numbers(cells)
    if np.isnan(values).any():
        texts, which = distinct(cells)
        values = np.where(
            np.isnan(values), np.array([_label_number(text_of(t)) for t in texts])[which], values
        )
    sound = (values >= 0) & (values < 1e6) & (values == np.round(values))
    return np.where(sound, values, ABSENT).astype(np.int64)


def _label_number(text: str) -> float:
    """A month by name, an hour as H3 or HE03, the repeated one as 3A and 3B or 2*, a quarter as H3Q2."""
    if quarter := re.fullmatch(r"H([0-9]{1,2})Q([1-4])", text):
        return 4 * int(quarter[1]) - 4 + int(quarter[2])
    found = re.fullmatch(r"(?i)(?:he?|hour|q|p)? ?([0-9]{1,3}) ?[abx*]?", text)
    return int(found[1]) if found else v.month_number(text) or np.nan


def calendar_columns(table: Table, columns: list[int]) -> list[Part]:
    year, month, day = (_first_named(table, columns, names) for names in (v.YEAR, v.MONTH, v.DAY))
    unnamed = not table.header_width and len(columns) > 3 and table.kinds[:4] == ["number"] * 4
    if unnamed and 1970 <= np.median(_whole(table, columns[0])) < 2100:
        year, month, day = columns[:3]
    if month is None or day is None:
        return []
    stamps = Stamps(len(table.rows))
    stamps.month, stamps.day = _whole(table, month), _whole(table, day)
    if year is not None:
        years = _whole(table, year)
        stamps.year = np.where((years >= 0) & (years < 100), years + 10_000, years)
    return [Part(tuple(column for column in (year, month, day) if column is not None), stamps)]


def numeric_dates(table: Table, numeric: list[int], chosen: bool, only_named: bool) -> list[Part]:
    """Columns of epoch or serial numbers: those named as times, or else those that run in order."""
    named = numeric if chosen else [column for column in numeric if is_named(table, column, v.TIME)]
    for columns in (named, [] if only_named else numeric):
        parts: list[Part] = []
        for column in columns:
            values = plain_numbers(table.rows.column(column))
            stamps = numeric_stamps(values) if columns is named or _in_order(values) else None
            # A counter can pass for a serial date, so only epoch numbers may follow the first.
            if stamps and (columns is named or not parts or stamps.offset[0] != ABSENT):
                parts.append(Part((column,), stamps))
        if parts:
            return telling(table, parts)
    return []


def _in_order(values: Vector) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9)


def numeric_clocks(table: Table, columns: list[int], chosen: bool) -> list[Part]:
    """The time of day as hour and minute, as an interval's number, as hhmm or as a fraction of the day."""
    numeric = [column for column in columns if table.kinds[column] == "number"]
    labelled = [c for c in columns if c in numeric or np.mean(_whole(table, c) >= 0) > 0.9]
    hour, minute, period, clock = (
        _first_named(table, labelled, names) for names in (v.HOUR, v.MINUTE, v.PERIOD, v.CLOCK)
    )
    column = next((column for column in (hour, period, clock) if column is not None), None)
    if column is None:
        if not (numeric and (chosen or (len(numeric) > 1 and _counts_the_day(_whole(table, numeric[0]))))):
            return []
        column = numeric[0]
    stamps = Stamps(len(table.rows))
    stamps.clock = whole = _whole(table, column)
    if hour is not None and minute not in (None, hour):
        minutes = _whole(table, minute or 0)
        if not (whole == 0).any() and ((whole == 24) & (minutes > 0)).any():
            whole = whole - 1  # the minutes of the first hour to the twenty-fourth
        stamps.clock = np.where(np.minimum(whole, minutes) < 0, ABSENT, whole * HOUR + minutes * 60)
        return [Part((hour, minute or 0), stamps)]
    if hour is not None and period is not None and period != hour:
        stamps.clock = within = _whole(table, period)
        if within.max() <= 12:  # the quarter of the hour, not of the day
            count = (whole - min(whole[whole >= 0].min(initial=1), 1)) * len(
                set(within[within >= 0])
            ) + within
            stamps.clock = np.where(np.minimum(whole, within) < 0, ABSENT, count)
        return [Part((period, hour), stamps, numbered=True)]
    values = np.nan_to_num(plain_numbers(table.rows.column(column)), nan=-1)
    if np.mean(values % 1 > 0) > 0.3:
        hours = values.max() > 1
        if hours and np.isin(np.round(values % 1, 2), (0.15, 0.3, 0.45)).any():  # 13.45 for 13:45
            values = values // 1 + values % 1 / 0.6
        seconds = np.round(values * (60 if hours else 1440)) * 60
        stamps.clock = np.where((seconds >= 0) & (seconds <= DAY), seconds, ABSENT).astype(np.int64)
    elif 300 < whole.max() <= 2500 and (whole[whole >= 0] % 100 < 60).all():
        stamps.clock = np.where(whole < 0, ABSENT, whole // 100 * HOUR + whole % 100 * 60)
    else:
        return [Part((column,), stamps, numbered=True)]
    return [Part((column,), stamps)]


def _counts_the_day(numbers: Integers) -> bool:
    known = numbers[numbers >= 0]
    if len(known) < 23 or known.min() > 1 or known.max() > 300:
        return False
    return bool(np.mean(np.abs(np.diff(known)) <= 1) > 0.9 and known.max() >= 22)
