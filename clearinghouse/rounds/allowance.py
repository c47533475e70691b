"""How many messages each member may send."""

UNASKED_BURST, UNASKED_PER_SECOND = 200, 20  # an honest agent sends at most two a second
LOOKUP_BURST, LOOKUPS_PER_SECOND = 20, 1  # each may parse or verify a record of thousands of lines
PER_REQUEST = 3  # more messages that each request allows: its reply, a greeting, and the reply again


class Allowance:
    """A token bucket for each member."""

    def __init__(self, burst: float = UNASKED_BURST, per_second: float = UNASKED_PER_SECOND) -> None:
        self._burst, self._per_second = burst, per_second
        self._left: dict[str, tuple[float, float]] = {}

    def admits(self, name: str, now: float) -> bool:
        left, then = self._left.get(name, (self._burst, now))
        left = min(self._burst, left + self._per_second * max(0.0, now - then))
        self._left[name] = (max(left - 1, 0.0), now)
        return left >= 1

    def grant(self, name: str, messages: int) -> None:
        if name in self._left:
            self._left[name] = (self._left[name][0] + messages, self._left[name][1])
