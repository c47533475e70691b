"""Waiting for a moment on a clock that may run faster than real time, or jump."""

import time

from common.market.gates import Clock

_SHORTEST_SECONDS = 0.002  # so that a clock which stands still just before the moment is no busy loop
_LONGEST_SECONDS = 0.1  # so that a jump, or a request to stop, is soon noticed
_SAMPLE_SECONDS = 0.05  # over less, the time that it takes to read the clocks would count


class Pace:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._speed = clock, 1.0
        self._sample = clock(), time.monotonic()

    def seconds_until(self, moment: float) -> float:
        """How long to sleep before looking at the clock again."""
        now, real = self._clock(), time.monotonic()
        if (passed := real - self._sample[1]) >= _SAMPLE_SECONDS:
            self._speed, self._sample = max(1.0, (now - self._sample[0]) / passed), (now, real)
        return min(max((moment - now) / self._speed, _SHORTEST_SECONDS), _LONGEST_SECONDS)
