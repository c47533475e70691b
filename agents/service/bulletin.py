"""What a running agent knows and its state folder does not, left where its owner's page can read it.

Like the log, it goes to whoever has asked for it, and otherwise nowhere. Each entry is replaced whole, so a
writer takes no lock and never waits for a reader.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from agents.steer.signals import Decision, Snapshot
from common.market.community import Community


@dataclass(frozen=True)
class Turn:
    """The latest turn of the service's loop."""

    name: str
    community: Community
    seconds: float  # by the service's clock
    monotonic_seconds: float


@dataclass(frozen=True)
class Tick:
    snapshot: Snapshot
    decision: Decision
    faults: tuple[str, ...] = ()


@dataclass
class Bulletin:
    turn: Turn | None = None
    tick: Tick | None = None  # None at a site without equipment
    equipment_fault: str | None = None  # why no tick takes place
    house_fault: str | None = None  # why there is no connection to the house
    awaiting_consent: tuple[str, ...] = ()  # the changes of the roster about which this member is asked


_current = ContextVar[Bulletin]("bulletin")


def bulletin() -> Bulletin:
    return _current.get(None) or Bulletin()


@contextlib.contextmanager
def keeping_bulletin() -> Iterator[Bulletin]:
    """Make the service inside it: its threads take their context from there."""
    token = _current.set(kept := Bulletin())
    try:
        yield kept
    finally:
        _current.reset(token)
