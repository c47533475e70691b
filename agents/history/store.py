"""The history on disk: a file for each UTC day, with five-minute means and the last levels.

Every slot of every time zone is made of whole cells, so the history outlives a change of either.
"""

import contextlib
import datetime as dt
from array import array
from collections import defaultdict
from collections.abc import Iterator, MutableSequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from agents.forecast.ridge import HISTORY_DAYS
from agents.series import Samples
from common.errors import InputError
from common.market.slots import SLOT_MINUTES, Day, Vector
from common.protocol.messages import SETTLING_DAYS
from common.system.files import DAY_FOLDERS, read_versioned, write_atomically
from common.system.logs import log

HISTORY_FOLDER = "history"
MEMORY_FILE = "steering.json"  # beside that folder: what the steering has learnt
HISTORY_FORMAT = 1
CELL_SECONDS = 60 * min(SLOT_MINUTES)
PAGE_SECONDS = 86_400
CELLS = PAGE_SECONDS // CELL_SECONDS
KEPT_DAYS = max(HISTORY_DAYS, SETTLING_DAYS) + 2  # all that is ever read; a local day straddles two files

METER = "meter"  # the net inflow
REST = "rest"  # the meter without any asset but the loads

_EPOCH = dt.date(1970, 1, 1)


class Page(BaseModel):
    """One UTC day. An asset goes by its label."""

    format: Literal[1] = 1
    until: FiniteFloat = 0.0  # the time of the last look at the equipment
    power_kw: dict[str, Annotated[list[FiniteFloat | None], Field(min_length=CELLS, max_length=CELLS)]] = {}
    levels: dict[str, tuple[FiniteFloat, FiniteFloat]] = {}  # the time and the value


def page_number(seconds: float) -> int:
    return int(seconds // PAGE_SECONDS)


class History:
    def __init__(self, state: Path) -> None:
        self.folder = state / HISTORY_FOLDER
        self._damaged: set[int] = set()

    @property
    def exists(self) -> bool:
        return self.folder.is_dir()

    def page(self, number: int) -> Page:
        """A damaged file is a gap. One of a newer format is an InputError, so that it is never replaced."""
        if (path := self._path(number)).exists():
            try:
                return Page.model_validate(read_versioned(path, HISTORY_FORMAT))
            except (InputError, ValidationError) as error:
                if "needs a newer gridpact" in str(error):
                    raise
                if number not in self._damaged:
                    self._damaged.add(number)
                    log.warning(f"{path} is damaged, and counts as a day without readings")
        return Page()

    def store(self, number: int, page: Page) -> None:
        write_atomically(self._path(number), page.model_dump_json() + "\n")

    def prune(self) -> None:
        """By count and not by age, so that a clock that jumps ahead erases nothing."""
        scraps = self.folder.glob(".*.tmp")  # of a write that a crash cut short
        for path in [*scraps, *map(self._path, self._numbers()[:-KEPT_DAYS])]:
            with contextlib.suppress(OSError):
                path.unlink()

    def series(self, until: float) -> dict[str, Samples]:
        """Every power, from the cells that were over by then."""
        # As lists, four months of numbers would leave the process 18 MB larger for good.
        starts: dict[str, MutableSequence[int]] = defaultdict(lambda: array("q"))
        values: dict[str, MutableSequence[float]] = defaultdict(lambda: array("d"))
        for number, page in self._pages(until):
            for name, cells in page.power_kw.items():
                for cell, power_kw in enumerate(cells):
                    start = number * PAGE_SECONDS + cell * CELL_SECONDS
                    if power_kw is not None and start + CELL_SECONDS <= until:
                        starts[name].append(start)
                        values[name].append(power_kw)
        return {name: Samples(starts[name], values[name], step_seconds=CELL_SECONDS) for name in starts}

    def levels(self, since: float, until: float) -> dict[str, tuple[float, float]]:
        """The time and the value of each asset's latest level between these instants."""
        pages = (self.page(number) for number in range(page_number(since), page_number(until) + 1))
        return {
            label: level
            for page in pages
            for label, level in page.levels.items()
            if since <= level[0] <= until
        }

    def meter_kw(self, day: Day) -> Vector:
        """NaN in each slot of which any part went unread: nobody is billed on a guess."""
        first, last = page_number(day.edges[0]), page_number(day.edges[-1] - 1)
        pages = [self.page(number).power_kw.get(METER, [None] * CELLS) for number in range(first, last + 1)]
        cells = np.array(pages, float).ravel()
        start, end = (day.edges[[0, -1]] - first * PAGE_SECONDS) // CELL_SECONDS
        return np.asarray(cells[start:end].reshape(day.slots, -1).mean(axis=1))

    def has_passed(self, seconds: float) -> bool:
        """Whether the recording has gone on beyond this instant, so that no gap before it will be filled."""
        latest = self._numbers()[-1:]
        return bool(latest) and self.page(latest[0]).until >= seconds + CELL_SECONDS

    def _pages(self, until: float) -> Iterator[tuple[int, Page]]:
        return ((number, self.page(number)) for number in self._numbers() if number <= page_number(until))

    def _numbers(self) -> list[int]:
        numbers = []
        for path in self.folder.glob(f"{DAY_FOLDERS}.json"):
            with contextlib.suppress(ValueError):
                numbers.append((dt.date.fromisoformat(path.stem) - _EPOCH).days)
        return sorted(numbers)

    def _path(self, number: int) -> Path:
        return self.folder / f"{_EPOCH + dt.timedelta(days=number)}.json"
