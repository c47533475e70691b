"""When a row of a timetable applies: by time of day, weekday and season, as suppliers print their tariffs."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from agents.series.formats.grid import Integers, Mask
from agents.series.times import zones
from agents.series.vocabulary import month_number
from common.errors import InputError
from common.market.slots import Day

KEYS = ("hours", "days", "dates", "timezone")
_MINUTES = 1440
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekday": (0, 4), "weekend": (5, 6)}
_LEAP_YEAR = 2024
_WITH_YEAR = 10_000  # dates are the numbers mmdd, or yyyymmdd
_THROUGH = r"\s*(?:-|–|\bto\b)\s*"
_EXAMPLES = {
    "hours": '"07:00-09:30" or "22:00-06:00"',
    "days": '"Mon-Fri" or "Sat, Sun"',
    "dates": '"Nov-Mar", "15 Oct-14 Apr", "25 Dec" or "2026-04-01 to 2026-09-30"',
}

# The first and the last that count. One that ends before it starts runs round midnight, Sunday or New Year.
_Span: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Period:
    """Each part that is not empty must hold."""

    minutes: tuple[_Span, ...] = ()
    weekdays: tuple[_Span, ...] = ()
    dates: tuple[_Span, ...] = ()
    timezone: str | None = None

    @staticmethod
    def of(row: Mapping[str, Any]) -> "Period":
        """A ValueError says what is wrong in the user's terms."""
        if (timezone := row.get("timezone")) is not None:
            try:
                zones.named(timezone := str(timezone))
            except InputError as error:
                raise ValueError(str(error)) from None
        return Period(
            _spans(row, "hours", _hours), _spans(row, "days", _days), _spans(row, "dates", _dates), timezone
        )

    def on_date(self, date: dt.date) -> bool:
        number = 100 * date.month + date.day
        return not self.dates or any(
            _within(number + date.year * _WITH_YEAR * (span[0] > _WITH_YEAR), (span,)) for span in self.dates
        )

    def during(self, day: Day) -> Mask:
        """For each minute of the day."""
        days, minutes = np.divmod(_wall_minutes(day, self.timezone), _MINUTES)
        first = dt.date(1970, 1, 1) + dt.timedelta(days=int(days.min()))
        dates = (first + dt.timedelta(days=n) for n in range(int(np.ptp(days)) + 1))
        applies = np.array([self.on_date(date) and _within(date.weekday(), self.weekdays) for date in dates])
        return np.asarray(applies[days - days.min()] & _within(minutes, self.minutes))


def _within(numbers: Any, spans: tuple[_Span, ...]) -> Any:
    found = np.full(np.shape(numbers), not spans)
    for first, last in spans:
        late, early = numbers >= first, numbers <= last
        found |= late & early if first <= last else late | early
    return found


@lru_cache(maxsize=64)
def _wall_minutes(day: Day, timezone: str | None) -> Integers:
    """What the clock shows in each minute of the day, counted from 1970."""
    clock = zones.named(timezone or day.timezone)
    instants = np.arange(day.edges[0], day.edges[-1], 60)
    # No zone changes its clocks between two quarter-hours.
    offsets = np.repeat([zones.offset_at(clock, instant) for instant in instants[::15].tolist()], 15)
    return np.asarray((instants + offsets[: len(instants)]) // 60)


@lru_cache(maxsize=256)
def check_together(periods: tuple[Period, ...]) -> None:
    """Refuse a hole or an idle row at once, and not on the Saturday in November that would show it."""
    if len({period.timezone for period in periods}) > 1:
        return  # what their clocks leave open depends on the day, which is checked when it is read
    years = {edge // _WITH_YEAR for period in periods for span in period.dates for edge in span} - {0}
    sampled = {_LEAP_YEAR, *years, *(year + side for year in years for side in (-1, 1))}
    seasons: dict[tuple[bool, ...], dt.date] = {}
    for year in sorted(sampled):
        for date in (dt.date(year, 1, 1) + dt.timedelta(days=n) for n in range(366)):
            seasons.setdefault(tuple(period.on_date(date) for period in periods), date)
    hours = np.array([_within(np.arange(_MINUTES), period.minutes) for period in periods])
    used: set[int] = set()
    for season, date in seasons.items():
        for weekday, name in enumerate(_WEEKDAYS):
            applies = hours & (np.array(season) & [_within(weekday, p.weekdays) for p in periods])[:, None]
            covered = applies.any(axis=0)
            used.update(applies.argmax(axis=0)[covered].tolist())
            if not covered.all() and not years:  # a tariff with years is meant to run out
                hour, minute = divmod(int(covered.argmin()), 60)
                around = f" around {date.day} {date:%b}" if len(seasons) > 1 else ""
                raise ValueError(uncovered(f"{hour:02}:{minute:02} on a {name.title()}{around}"))
    for row in sorted(set(range(len(periods))) - used):
        raise ValueError(
            f"row {row + 1} never applies, because the first row that fits counts; put the exceptions "
            "before the general rows"
        )


def uncovered(when: str) -> str:
    return f"no row applies at {when}; end the list with a row for all other times, as in {{ value = 0.3 }}"


def _spans(row: Mapping[str, Any], key: str, read: Callable[[str], _Span]) -> tuple[_Span, ...]:
    if key not in row:
        return ()
    given = row[key] if isinstance(row[key], list | tuple) and row[key] else [row[key]]
    spans = []
    for text in (part.strip() for each in given for part in str(each).split(",")):
        try:
            spans.append(read(text.lower()))
        except ValueError:
            raise ValueError(f"{key} has {text!r:.60}; write it like {_EXAMPLES[key]}") from None
    return tuple(spans)


def _hours(text: str) -> _Span:
    first, end = map(_minute, re.split(_THROUGH, text))
    if first in (end, _MINUTES):
        raise ValueError
    # Suppliers print the end as 06:59 as well as 07:00.
    return first, (end if end % 15 == 14 else end - 1) % _MINUTES


def _minute(text: str) -> int:
    if not (found := re.fullmatch(r"(\d\d?)(?:[:.]([0-5]\d))? ?([ap]m)?", text)):
        raise ValueError
    hour, minute = int(found[1]), int(found[2] or 0)
    if 60 * hour + minute > _MINUTES or (found[3] and not 1 <= hour <= 12):
        raise ValueError
    return 60 * (hour % 12 + 12 * (found[3] == "pm") if found[3] else hour) + minute


def _ends(text: str, through: str = _THROUGH) -> tuple[str, str]:
    first, *others = re.split(through, text)
    (last,) = others or [first]
    return first, last


def _days(text: str) -> _Span:
    def weekday(name: str) -> int:
        (found,) = (n for n, whole in enumerate(_WEEKDAYS) if len(name) > 1 and whole.startswith(name))
        return found

    if group := _DAY_GROUPS.get(text.removesuffix("s")):
        return group
    first, last = _ends(text)
    return weekday(first), weekday(last)


def _dates(text: str) -> _Span:
    if re.match(r"\d{4}-", text):
        ends = _ends(text, r"\s+-\s+|\s*(?:–|\bto\b)\s*")
        first, last = (dt.date.fromisoformat(end) for end in ends)
        if not 1900 <= first.year <= 2999 or last < first:
            raise ValueError
        return int(f"{first:%Y%m%d}"), int(f"{min(last, dt.date(2999, 12, 31)):%Y%m%d}")
    opens, closes = _ends(text)
    return _day_of_year(opens, 1), _day_of_year(closes, 31)


def _day_of_year(text: str, default_day: int) -> int:
    """Months go by name, because 04-05 is April to some and May to others."""
    found = re.fullmatch(r"(?:(\d\d?)\.? ?)?([^\W\d]+)\.?(?(1)|(?: (\d\d?))?)", text)
    if not found:
        raise ValueError
    month, day = month_number(found[2]), found[1] or found[3]
    dt.date(_LEAP_YEAR, month, int(day or 1))  # a ValueError if there is no such date
    return 100 * month + int(day or default_day)
