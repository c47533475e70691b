"""From a reading a tick to the means of the history."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from agents.history.store import CELL_SECONDS, CELLS, History, Page, page_number

# Two readings may lie this far apart, or a tick and a half, with no gap between them.
# At the usual 30 s it forgives two lost messages.
_LONGEST_PAUSE_SECONDS = 90.0
_LATE_TICK = 1.5
_DECIMALS = 4  # of a kW: finer than any meter


@dataclass
class _Run:
    """The unbroken readings of one series, as far as they lie in the cell that is still open."""

    since: float
    until: float
    energy_kw_seconds: float = 0.0


class Recorder:
    """A reading stands for the time since the one before, because devices change just after each tick.

    A cell gets a mean only if readings cover all of it. The disk is written as each cell ends.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._runs: dict[str, _Run] = {}
        self._pages: dict[int, Page] = {}  # today's, and any that the disk has yet to take
        self._stored_cell: int | None = None

    def add(
        self, seconds: float, tick_seconds: float, power_kw: Mapping[str, float], levels: Mapping[str, float]
    ) -> None:
        """Give only sound readings. After a GridpactError from the disk, the next cell's end tries again."""
        longest = max(_LONGEST_PAUSE_SECONDS, _LATE_TICK * tick_seconds)
        self._runs = {name: run for name, run in self._runs.items() if 0 <= seconds - run.until <= longest}
        for name, value in power_kw.items():
            self._extend(name, self._runs.setdefault(name, _Run(seconds, seconds)), seconds, value)
        page = self._page(page_number(seconds))
        page.until = seconds
        page.levels.update({label: (seconds, level) for label, level in levels.items()})
        if (cell := int(seconds // CELL_SECONDS)) != self._stored_cell:
            self._stored_cell = cell
            self._store(page_number(seconds))

    def _extend(self, name: str, run: _Run, seconds: float, power_kw: float) -> None:
        while run.until < seconds:
            cell = math.floor(run.until / CELL_SECONDS)
            end = min(seconds, (cell + 1) * CELL_SECONDS)
            run.energy_kw_seconds += power_kw * (end - run.until)
            run.until = end
            if end == (cell + 1) * CELL_SECONDS:
                if run.since <= cell * CELL_SECONDS:
                    cells = self._page(cell // CELLS).power_kw.setdefault(name, [None] * CELLS)
                    # A clock that was set back must not rewrite what may have been settled.
                    if cells[cell % CELLS] is None:
                        cells[cell % CELLS] = round(run.energy_kw_seconds / CELL_SECONDS, _DECIMALS) + 0.0
                run.energy_kw_seconds = 0.0

    def _page(self, number: int) -> Page:
        if number not in self._pages:
            self._pages[number] = self._history.page(number)
            self._history.prune()
        return self._pages[number]

    def _store(self, today: int) -> None:
        for number in sorted(self._pages):
            self._history.store(number, self._pages[number])
            if number != today:
                del self._pages[number]
