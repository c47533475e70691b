"""A local day cut into slots."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError

Vector: TypeAlias = NDArray[np.float64]

SLOT_MINUTES = (5, 10, 15, 20, 30, 60)
MAX_SLOTS = 312  # 26 hours, the longest day of any zone, in five-minute slots


def zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        near = get_close_matches(name, sorted(available_timezones()), n=1)
        hint = f"did you mean {near[0]!r}?" if near else "use a name such as 'Europe/Berlin'"
        raise InputError(f"unknown time zone {name!r}; {hint}") from None


def parse_date(text: str | dt.date) -> dt.date:
    try:
        date = dt.date.fromisoformat(str(text)[:10] if isinstance(text, dt.date) else text)
    except ValueError:
        raise InputError(f"{text!r} is not a date; write it as YYYY-MM-DD") from None
    if not 1900 <= date.year <= 2999:
        raise InputError(f"the year of {text!r} is not between 1900 and 2999")
    return date


@dataclass(frozen=True)
class Day:
    """From local midnight to the next: 23, 24 or 25 hours in most zones. Or several `days` as one."""

    date: dt.date
    timezone: str
    slot_minutes: int = 60
    recorded_starts: tuple[dt.datetime, ...] = ()
    days: int = 1

    @staticmethod
    def recorded(date: str, timezone: str, slot_minutes: int, slots: Sequence[str]) -> "Day":
        """A day as it was written down. Its zone's rules may have changed since, so none is looked up."""
        try:
            starts = tuple(map(dt.datetime.fromisoformat, slots))
            step, day = dt.timedelta(minutes=slot_minutes), parse_date(date)
            midnight = dt.datetime.combine(day + dt.timedelta(days=1), dt.time())
            whole = (
                all(start.tzinfo for start in starts)
                and all(later - start == step for start, later in pairwise(starts))
                # Where the clocks skip midnight, a day starts an hour late, or ends an hour early.
                and (starts[0].date(), starts[0].minute) == (day, 0)
                and starts[0].hour <= 1
                and (starts[-1] + step).replace(tzinfo=None) in (midnight, midnight - dt.timedelta(hours=1))
            )
        except (ValueError, IndexError, OverflowError):
            whole = False
        if not whole:
            raise InputError(f"its slots are not those of {date} in {timezone}")
        return Day(day, timezone, slot_minutes, starts)

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """Epoch seconds of every slot's start, and of the last one's end."""
        if self.recorded_starts:
            first = int(self.recorded_starts[0].timestamp())
            return first + 60 * self.slot_minutes * np.arange(len(self.recorded_starts) + 1, dtype=np.int64)
        if self.slot_minutes not in SLOT_MINUTES:
            raise InputError(f"slot_minutes is {self.slot_minutes}; use one of {SLOT_MINUTES}")
        first, last = (
            int(dt.datetime.combine(date, dt.time(), zone(self.timezone)).timestamp())
            for date in (self.date, self.date + dt.timedelta(days=self.days))
        )
        step = 60 * self.slot_minutes
        if last <= first or (last - first) % step:
            raise InputError(
                f"{self.date} lasts {(last - first) / 3600:g} hours in {self.timezone}, which "
                f"slots of {self.slot_minutes} minutes do not fill; use a smaller slot_minutes"
            )
        return np.arange(first, last + 1, step, dtype=np.int64)

    @cached_property
    def starts(self) -> tuple[dt.datetime, ...]:
        if self.recorded_starts:
            return self.recorded_starts
        local = zone(self.timezone)
        return tuple(dt.datetime.fromtimestamp(int(edge), local) for edge in self.edges[:-1])

    @cached_property
    def parts(self) -> tuple[slice, ...]:
        """The slots of each of its days."""
        if self.days == 1:
            return (slice(0, self.slots),)
        ends = accumulate(self.shifted(number).slots for number in range(self.days))
        return tuple(slice(first, end) for first, end in pairwise([0, *ends]))

    def shifted(self, by_days: int, days: int = 1) -> "Day":
        return _shared_day(self.date + dt.timedelta(days=by_days), self.timezone, self.slot_minutes, days)

    @property
    def slots(self) -> int:
        return len(self.edges) - 1

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    def slot_at(self, seconds: float) -> int:
        """For epoch seconds within the day."""
        return int((seconds - self.edges[0]) // (60 * self.slot_minutes))

    def label(self, slot: int) -> str:
        """The slot's local HH:MM, which is how messages name it."""
        again = self.starts[slot].time() in (start.time() for start in self.starts[:slot])
        return f"{self.starts[slot]:%H:%M}" + " (after the clocks go back)" * again


@lru_cache(maxsize=64)  # every site of a community asks for the same few, and working out the slots is slow
def _shared_day(date: dt.date, timezone: str, slot_minutes: int, days: int) -> Day:
    return Day(date, timezone, slot_minutes, days=days)
