"""The thread in which a site with equipment is recorded and steered, beside its planning and settling."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from agents.history.recorder import Recorder
from agents.history.sites import is_recorded
from agents.history.store import History
from agents.service.bulletin import Turn, bulletin
from agents.service.mqtt import open_equipment
from agents.site.file import Privacy, SiteSource
from agents.steer.signals import Equipment
from common.errors import GridpactError
from common.market.gates import Clock
from common.protocol.keys import SecretKey
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import stamps
from common.system.tomlfile import validate

_LOOK_SECONDS = 0.25  # at a clock that need not run at the usual speed
_RETRY_SECONDS = 5.0
_STOP_SECONDS = 5.0  # within the 10 that Docker allows; after that the commands' expiry does the work


class LiveLoop(contextlib.AbstractContextManager["LiveLoop"]):
    """It starts afresh whenever the site file, the roster or the key changes, and after any failure."""

    def __init__(
        self, name: str, site: Path | SiteSource, state: Path, clock: Clock, equipment: Equipment | None
    ) -> None:
        """Without `equipment` it uses what the site file names, if anything."""
        self._name, self._site, self._state, self._clock = name, site, state, clock
        self._own_equipment = equipment
        self._recorder = Recorder(History(state))  # it outlives each start, so that an edit leaves no gap
        self._terms: tuple[Roster, SecretKey] | None = None
        self._seen: list[object] = []
        self._renew, self._is_over = threading.Event(), False
        # The copy carries the caller's choice of where messages go.
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._run,), name="gridpact-live", daemon=True
        )

    def follow(self, roster: Roster, key: SecretKey) -> None:
        """Call it often. The first call starts the thread."""
        bulletin().turn = Turn(self._name, roster.community, self._clock(), time.monotonic())
        seen = stamps([self._site] if isinstance(self._site, Path) else [])
        if self._terms is None or self._terms[0] is not roster or seen != self._seen:
            is_first, self._terms, self._seen = self._terms is None, (roster, key), seen
            self._renew.set()
            if is_first:
                self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._renew.set()
        if self._thread.is_alive():
            self._thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        said = None
        while True:
            self._renew.clear()
            if self._is_over:
                return
            assert self._terms is not None
            try:
                self._serve(*self._terms)
                said = None
            except Exception as error:  # planning and settling go on, whatever it was
                if (fault := str(error) if isinstance(error, GridpactError) else repr(error)) != said:
                    said = fault
                    log.warning(f"{fault}; until that is mended, no device is recorded or steered")
                bulletin().tick, bulletin().equipment_fault = None, fault
                self._renew.wait(_RETRY_SECONDS)

    def _serve(self, roster: Roster, key: SecretKey) -> None:
        source, community = SiteSource.of(self._name, self._site), roster.community
        with self._equipment(source, roster) as equipment:
            bulletin().equipment_fault = None
            if equipment is None:
                bulletin().tick = None
                if is_recorded(source):
                    bulletin().equipment_fault = fault = f'{source.place} has "live" keys but no [mqtt] table'
                    log.warning(f"{fault}, so nothing is recorded")
                self._renew.wait()
                return
            # Other agents need not load the steering.
            from agents.service.live_link import LiveLink
            from agents.service.ticks import Ticks

            ticks = Ticks(community, self._name, source, self._state, equipment, self._recorder)
            if not community.is_live:
                for seconds in self._plain_ticks(ticks.seconds_apart):
                    ticks.tick(seconds, lambda bid: None)
                return
            least = _min_group_size(source)
            try:
                with LiveLink(roster, self._name, key, least, self._clock, self._state) as link:
                    while (due := link.next_tick(self._renew)) is not None:
                        ticks.tick(due, link.trade)
            finally:
                ticks.release(self._clock(), "the agent stopped, or is reading its files again")

    def _equipment(
        self, source: SiteSource, roster: Roster
    ) -> contextlib.AbstractContextManager[Equipment | None]:
        if self._own_equipment is not None:
            return contextlib.nullcontext(self._own_equipment)
        return open_equipment(source, roster.community, self._name, self._clock)

    def _plain_ticks(self, seconds_apart: float) -> Iterator[float]:
        last = None
        while not self._renew.wait(_LOOK_SECONDS):
            if (seconds := math.floor(self._clock() / seconds_apart) * seconds_apart) != last:
                yield (last := seconds)


def _min_group_size(source: SiteSource) -> int | None:
    return validate(Privacy, source.tables.get("privacy", {}), f"{source.place}: privacy").min_group_size
