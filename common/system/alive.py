"""A file whose age tells a health check that a loop is still turning."""

import contextlib
import math
import time
from pathlib import Path

ALIVE_FILE = "alive"
_EVERY_SECONDS = 2.0


class Pulse:
    """Call it from the loop itself: a thread of its own would go on beating beside a loop that hangs."""

    def __init__(self, state: Path) -> None:
        self._path, self._touched = state / ALIVE_FILE, -math.inf

    def __call__(self) -> None:
        if time.monotonic() - self._touched >= _EVERY_SECONDS:
            self._touched = time.monotonic()
            with contextlib.suppress(OSError):  # the file then grows old, which is the right signal
                self._path.touch(0o600)
