"""Who takes part in each tick."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from clearinghouse.rounds.search import Search
from common.protocol.live import Attend
from common.protocol.ticks import ADMISSION_SECONDS, SMALLEST_GROUP, Admissions

ADMISSIONS = 3  # at once, so that agents which start one after another need not wait
LONGEST_BAR_SECONDS = 3600  # a member that keeps failing then costs the others one tick an hour


@dataclass
class Seat:
    route: bytes
    attend: Attend
    tick: int  # the last for which it had a bid


@dataclass(frozen=True)
class _Bar:
    until: float = -math.inf
    seconds: float = 0.0


class Seating:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.seats: dict[str, Seat] = {}
        self._last: frozenset[str] = frozenset()  # the group that was asked last
        self._admissions = Admissions(ADMISSIONS)
        self._bars: dict[str, _Bar] = {}
        self._search: Search | None = None
        self._is_trial = False  # whether the last group was the one that the search asked for

    def seat(self, name: str, route: bytes, attend: Attend) -> None:
        before = self.seats.get(name)
        if before is None or attend.tick >= before.tick:
            self.seats[name] = Seat(route, attend, attend.tick)

    def choose(self, tick: int, previous_tick: int, has_envelope: Callable[[Attend, str], bool]) -> list[str]:
        """The tick's group, in the roster's order. It is empty if it would be too small."""
        self.seats = {name: seat for name, seat in self.seats.items() if seat.tick >= previous_tick}
        benched = set(self._search.benched if self._search else ())
        group = self._large_enough(
            [
                name
                for name in self._names
                if name in self.seats
                and tick >= max(self.seats[name].attend.first_tick, self._bars.get(name, _Bar()).until)
                and name not in benched
                and has_envelope(self.seats[name].attend, name)
            ]
        )
        self._is_trial = self._last.issuperset(group) or self._admissions.take(tick)
        if not self._is_trial:
            group = self._large_enough([name for name in group if name in self._last])
        if group:
            self._last = frozenset(group)
        elif self._is_trial:
            self._search = None  # there are too few to try without anyone
        return group

    def _large_enough(self, group: list[str]) -> list[str]:
        """Without those who ask for a larger one."""
        while True:
            willing = [name for name in group if self.seats[name].attend.min_group_size <= len(group)]
            if len(willing) == len(group):
                return group if len(group) >= SMALLEST_GROUP else []
            group = willing

    def drop(self, names: Collection[str], tick: int, *, at_fault: bool) -> None:
        """Each may come back at once the first time. If it fails again soon, it waits ever longer."""
        for name in names:
            self.seats.pop(name, None)
            if at_fault:
                bar = self._bars.get(name, _Bar())
                again = tick < bar.until + LONGEST_BAR_SECONDS
                seconds = min(max(2 * bar.seconds, ADMISSION_SECONDS), LONGEST_BAR_SECONDS) if again else 0.0
                self._bars[name] = _Bar(tick + seconds, seconds)

    def spoiled(self, group: Sequence[str]) -> None:
        """The masks did not cancel, and they hide whose fault that is."""
        if self._search is None:
            self._search = Search(group, "masks that do not cancel")
        elif self._is_trial and not self._search.failed():
            self._search = None

    def cleared(self, tick: int) -> list[str]:
        """Returns the member, if any, that has now been found to spoil the sums."""
        search = self._search
        if search is None or not self._is_trial or search.passed():
            return []
        self._search = None
        self._bars |= dict.fromkeys(search.benched, _Bar(tick + LONGEST_BAR_SECONDS, LONGEST_BAR_SECONDS))
        return search.benched
