"""What a service still has to do for past days."""

import datetime as dt
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from common.errors import GridpactError
from common.system.logs import log


class Chores:
    """Days for which something is still to be done, each with a pause that doubles."""

    def __init__(self, first_pause_seconds: float, longest_pause_seconds: float) -> None:
        self._first, self._longest = first_pause_seconds, longest_pause_seconds
        self._next: dict[dt.date, tuple[float, float]] = {}

    def __contains__(self, date: dt.date) -> bool:
        return date in self._next

    def add(self, date: dt.date) -> None:
        self._next[date] = -math.inf, self._first

    def due(self) -> dt.date | None:
        return min((date for date, (at, _) in self._next.items() if at <= time.monotonic()), default=None)

    def postpone(self, date: dt.date) -> None:
        pause = self._next[date][1]
        self._next[date] = time.monotonic() + pause, min(2 * pause, self._longest)

    def drop(self, date: dt.date) -> None:
        self._next.pop(date, None)


@contextmanager
def carrying_on(date: dt.date) -> Iterator[None]:
    """A full disk or one day's damaged file must not cost the days that follow."""
    try:
        yield
    except GridpactError as error:
        log.error(f"{date}: {error}", date=date.isoformat())
