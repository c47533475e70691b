"""A local day cut into slots."""

import datetime as dt
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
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
    """From local midnight to the next: 23, 24 or 25 hours in most zones."""

    date: dt.date
    timezone: str
    slot_minutes: int = 60

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """Epoch seconds of every slot's start, and of the last one's end."""
        if self.slot_minutes not in SLOT_MINUTES:
            raise InputError(f"slot_minutes is {self.slot_minutes}; use one of {SLOT_MINUTES}")
        first, last = (
            int(dt.datetime.combine(date, dt.time(), zone(self.timezone)).timestamp())
            for date in (self.date, self.date + dt.timedelta(days=1))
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
        local = zone(self.timezone)
        return tuple(dt.datetime.fromtimestamp(int(edge), local) for edge in self.edges[:-1])

    @property
    def slots(self) -> int:
        return len(self.edges) - 1

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    def label(self, slot: int) -> str:
        """The slot's local HH:MM, which is how messages name it."""
        start = self.starts[slot]
        return f"{start:%H:%M}" + (" (after the clocks go back)" if start.fold else "")
