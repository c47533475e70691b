"""Planning the site alone ahead of its gate, to find out in time whether its data will do."""

import datetime as dt
import math
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from agents.feeds.series import feed_tables
from agents.history.sites import with_history
from agents.history.store import History
from agents.service.recall import recall
from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite, prepare_member
from common.market.community import Community
from common.market.gates import gate
from common.system.service import stamps

_AGAIN_SECONDS = {True: 900.0, False: 60.0}  # after one that went well, and one that did not
_QUIET_SECONDS = 600.0  # before the gate: the feeds' last tries and the real plan must not wait for it
_FEEDS_SECONDS = 3600.0  # before the gate, from when providers are asked about tomorrow anyway


def rehearse(
    source: SiteSource,
    state: Path,
    community: Community,
    name: str,
    date: dt.date,
    warn: Callable[[str], None],
) -> PreparedSite:
    """As at the gate, but nothing is stored or sent."""
    day, past = community.day(date), partial(recall, state, community, name)
    return prepare_member(with_history(source, History(state), day), community, name, day, warn, past)


class Rehearsal:
    """It works in a thread. The house hears only whether it went well."""

    def __init__(self, name: str, site: Path | SiteSource, state: Path) -> None:
        self._name, self._site, self._state = name, site, state
        self._thread: threading.Thread | None = None
        self._about: tuple[object, ...] = ()
        self._again_at = -math.inf
        self._verdict: tuple[dt.date, bool] | None = None

    def has_data(self, date: dt.date) -> bool | None:
        return verdict[1] if (verdict := self._verdict) and verdict[0] == date else None

    def step(self, community: Community, date: dt.date, now: float) -> None:
        left = gate(community, date) - now
        about = date, community.digest, stamps([self._site] if isinstance(self._site, Path) else [])
        is_due = about != self._about or time.monotonic() >= self._again_at
        if is_due and left > _QUIET_SECONDS and not (self._thread and self._thread.is_alive()):
            self._about, self._again_at = about, time.monotonic() + _AGAIN_SECONDS[False]
            self._thread = threading.Thread(target=self._try, args=(community, date, left), daemon=True)
            self._thread.start()

    def finish(self, seconds: float | None = None) -> None:
        if self._thread:
            self._thread.join(seconds)

    def _try(self, community: Community, date: dt.date, seconds_to_gate: float) -> None:
        try:
            source = SiteSource.of(self._name, self._site)
            if seconds_to_gate > _FEEDS_SECONDS and any(feed_tables(source.tables)):
                self._verdict = None
                return
            rehearse(source, self._state, community, self._name, date, lambda _: None)
        except Exception:  # `gridpact check` and the gate say what it was
            self._verdict = date, False
        else:
            self._verdict = date, True
        self._again_at = time.monotonic() + _AGAIN_SECONDS[self._verdict[1]]
