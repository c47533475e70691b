"""The helm, joined to the calendar and the disk."""

import math
from pathlib import Path

from agents.history.store import MEMORY_FILE
from agents.service.live_days import read_today, read_tomorrow
from agents.site.file import Site, SiteSource
from agents.steer.helm import Helm
from agents.steer.memory import Memory
from common.errors import GridpactError, InputError
from common.market.community import Community
from common.market.gates import ONE_DAY, gate, local_time
from common.market.slots import Day
from common.system.files import read_json, write_json
from common.system.logs import log

_RETRY_SECONDS = 300.0  # for files that were not ready; reading them costs about as much as a hundred ticks


class Steering:
    """It keeps a helm ready for the present day, and stores what that has learnt once a slot."""

    def __init__(self, community: Community, name: str, source: SiteSource, state: Path) -> None:
        self._community, self._name, self._source, self._state = community, name, source, state
        self._memory = _recalled(state / MEMORY_FILE)
        self._helm = Helm(community, name, self._memory)
        self._day: Day | None = None
        self._today: Site | InputError | None = None
        self._sees_tomorrow = False
        self._read_at = -math.inf
        self._stored_slot: int | None = None

    def helm(self, seconds: float) -> Helm:
        """An InputError while the site cannot be read for that day."""
        community, date = self._community, local_time(self._community, seconds).date()
        if self._day is None or self._day.date != date:
            self._day, self._today, self._sees_tomorrow = community.day(date), None, False
        if self._today is None or (isinstance(self._today, InputError) and self._may_read(seconds)):
            self._read_at = seconds
            try:
                today = read_today(self._source, community, self._name, self._state, self._day)
                self._helm.begin(self._day, today, None)
                self._today, self._read_at = today, -math.inf
            except InputError as error:
                self._today = error
        if isinstance(self._today, InputError):
            raise InputError(*self._today.problems)
        return self._helm

    def between_ticks(self, seconds: float) -> None:
        """The slow work that no bid waits for."""
        day, today = self._day, self._today
        if day is None or not isinstance(today, Site):
            return
        is_open = seconds >= gate(self._community, day.date + ONE_DAY)
        if is_open and not self._sees_tomorrow and self._may_read(seconds):
            self._read_at = seconds
            try:
                tomorrow = read_tomorrow(self._source, self._community, self._state, day, seconds)
            except InputError:
                pass  # its prices come later, or planning says what is wrong
            else:
                self._helm.begin(day, today, tomorrow)
                self._sees_tomorrow = True
        if (slot := day.slot_at(seconds)) != self._stored_slot:
            self._stored_slot = slot
            write_json(self._state / MEMORY_FILE, self._memory.dump())

    def _may_read(self, seconds: float) -> bool:
        return abs(seconds - self._read_at) >= _RETRY_SECONDS


def _recalled(path: Path) -> Memory:
    """It only makes the steering better, and is learnt again within days."""
    if path.exists():
        try:
            return Memory.load(read_json(path))
        except (GridpactError, ValueError, TypeError, KeyError) as error:
            log.warning(f"{path} is of no use, so the steering learns afresh: {error}")
    return Memory()
