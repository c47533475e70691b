"""Moves the demo's clock, a tick at a time and no faster than the homes and the agents follow."""

import contextlib
import datetime as dt
import json
import time
from collections.abc import Callable
from typing import Any

from gridpact.showcase.broker import Subscriber
from gridpact.showcase.clock import FileClock
from gridpact.showcase.street import HOUSEHOLDS, TICK_SECONDS

_LOOK_SECONDS = 0.02
_DELIVERY_SECONDS = 0.05  # for a message that has reached us to reach the others too
_READING_SECONDS = 0.25  # the same on a busy machine, for a reading: one that is late would be billed wrongly
_LATE = 0.75  # of a tick: by then the house and the agents have all stopped waiting
_PATIENCE_SECONDS = 8.0  # with a party that is silent in a tick; the demo then goes on without it


class Conductor(contextlib.AbstractContextManager["Conductor"]):
    def __init__(self, host: str, port: int, clock: FileClock) -> None:
        self.clock = clock
        self.readings: dict[str, dict[str, Any]] = {}  # the latest, by home
        self.statuses: dict[str, dict[str, Any]] = {}  # the latest, of each agent that is online
        self.online: set[str] = set()
        self._broker = Subscriber(host, port, "homes/+", "gridpact/+/status", "gridpact/+/availability")

    @property
    def all_are_there(self) -> bool:
        return len(self.online) == len(self.readings) == len(HOUSEHOLDS)

    def tick(self) -> None:
        """With the clock a second short of the tick the homes report, and then the agents decide."""
        due = (self.clock() // TICK_SECONDS + 1) * TICK_SECONDS
        self.clock.set(due - 1)
        self.wait(lambda: all(each["seconds"] >= due for each in self.readings.values()))
        time.sleep(_READING_SECONDS)
        self.clock.set(due)
        # Those who wait for a silent party give up by the clock, so then it has to move on.
        if not self.wait(lambda: self._have_decided(due)):
            self.clock.set(due + _LATE * TICK_SECONDS)
            self.wait(lambda: self._have_decided(due))
        time.sleep(_DELIVERY_SECONDS)

    def wait(self, condition: Callable[[], bool], patience_seconds: float = _PATIENCE_SECONDS) -> bool:
        """Whether it came true in time. The clock stands still meanwhile."""
        deadline = time.monotonic() + patience_seconds
        while True:
            for levels, payload in self._broker.heard(_LOOK_SECONDS):
                self._hear(levels, payload)
            if (is_true := condition()) or time.monotonic() >= deadline:
                return is_true

    def _hear(self, levels: list[str], payload: bytes) -> None:
        name = levels[1]
        if levels[0] == "homes":
            self.readings[name] = json.loads(payload)
        elif levels[2] == "status":
            self.statuses[name] = json.loads(payload)
        elif payload == b"online":
            self.online.add(name)
        else:
            self.online.discard(name)
            self.statuses.pop(name, None)

    def _have_decided(self, due: float) -> bool:
        return all(
            name in self.statuses
            and dt.datetime.fromisoformat(self.statuses[name]["time"]).timestamp() >= due
            for name in self.online
        )

    def __exit__(self, *_: object) -> None:
        self._broker.__exit__()
