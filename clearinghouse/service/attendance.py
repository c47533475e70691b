"""Who is ready for the next gate, by what each agent last said of itself."""

import datetime as dt
import time
from dataclasses import dataclass

from common.market.community import Community
from common.protocol.membership import MAX_CLOCK_ERROR_SECONDS, READY, RUNNING, UNHEARD, Report, roll_seconds

_MISSED_CALLS = 10  # an agent makes none while it plans its own day


@dataclass(frozen=True)
class _Word:
    report: Report
    heard: float  # on the monotonic clock
    clock_error_seconds: float


class Attendance:
    def __init__(self) -> None:
        self._words: dict[str, _Word] = {}

    def hear(self, name: str, report: Report, now: float) -> None:
        self._words[name] = _Word(report, time.monotonic(), report.clock - now)

    def readiness(self, name: str, community: Community, date: dt.date) -> str:
        """For that day, under that day's community file."""
        if (word := self._words.get(name)) is None:
            return UNHEARD
        report, silent_seconds = word.report, time.monotonic() - word.heard
        if report.is_stopping:
            return "its agent has stopped"
        if silent_seconds > _MISSED_CALLS * roll_seconds(len(community.names)):
            return f"its agent has been silent for {max(1, round(silent_seconds / 60))} min"
        if abs(error := word.clock_error_seconds) > MAX_CLOCK_ERROR_SECONDS:
            return f"its clock is {abs(error):.0f} s {'ahead of' if error > 0 else 'behind'} the house's"
        if report.date == date.isoformat() and report.community_digest != community.digest:
            return "it has a different community file"
        if report.date != date.isoformat() or report.has_data is None:
            return RUNNING
        return READY if report.has_data else "its site's files do not cover the day yet, or have a fault"
