"""What a command shows while it works through the days."""

import logging
import time
import warnings

from common.system.logs import log, show_progress
from gridpact.batch.engine import Tally

_LOG_SECONDS = 5.0
_SETTLING_DAYS = 5  # before these, the workers' start would distort the estimate


def quieten_dask() -> None:
    """It logs in its own format, with tracebacks, about failures that the command reports anyway."""
    logging.disable()
    warnings.showwarning = lambda message, *_, **__: log.warning(str(message))


class ProgressLine:
    def __init__(self) -> None:
        self._logged = -_LOG_SECONDS
        self._first_cleared: float | None = None

    def __call__(self, tally: Tally) -> None:
        now, cleared = time.monotonic(), tally.days["cleared"]
        if cleared and self._first_cleared is None:
            self._first_cleared = now
        text = f"{tally.done} of {tally.total} days" + (f", {bad} bad" if (bad := tally.days["bad"]) else "")
        if self._first_cleared is not None and cleared >= _SETTLING_DAYS:
            left = (now - self._first_cleared) / (cleared - 1) * (tally.total - tally.done)
            text += f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
        if due := now - self._logged >= _LOG_SECONDS:
            self._logged = now
        show_progress(text, worth_keeping=due, done=tally.done, total=tally.total)
