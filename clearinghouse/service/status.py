"""All that the house shows about itself. No trade, payment or price has a field here."""

import datetime as dt
import math
import time
from dataclasses import dataclass, field

from clearinghouse.service.ledger import DaySummary
from common.protocol.membership import READY, RUNNING

STALL_SECONDS = 60.0
RECENT_DAYS = 31
PHASES = (
    "waiting",
    "joining",
    "trading",
    "trimming",
    "payment",
    "disclosure",
    "sealing",
    "signing",
    "agreed",
    "failed",
)


@dataclass(frozen=True)
class LiveStatus:
    members: int = 0  # in the latest tick
    trouble: str | None = None  # why that has no price
    ticks: int = 0  # since the house started
    priced_ticks: int = 0
    last_priced: int | None = None  # in epoch seconds
    round_seconds: float = 0.0  # from that tick's requests until most members had its price


@dataclass(frozen=True)
class Status:
    community: str
    currency: str
    members: tuple[str, ...]
    date: str  # the day being cleared, or the next to be
    phase: str = "waiting"
    round: int = 0
    attempt: int = 0
    residuals: tuple[float, ...] = ()  # imbalance and price error, in money
    joined: frozenset[str] = frozenset()
    left_out: dict[str, str] = field(default_factory=dict)
    gate: dt.datetime | None = None
    stale_files: bool = False
    recent: tuple[DaySummary, ...] = ()  # the latest first
    live: LiveStatus | None = None
    readiness: dict[str, str] = field(default_factory=dict)  # for `date`, in words
    changes: tuple[str, ...] = ()  # of the roster, that are open or about to start

    @property
    def ready(self) -> set[str]:
        return {name for name in self.members if self.readiness.get(name) == READY}

    @property
    def in_trouble(self) -> set[str]:
        return {name for name, words in self.readiness.items() if words not in (READY, RUNNING)}


class Board:
    """The clearing posts a whole new status and the server's threads read it, so neither ever waits."""

    def __init__(self, status: Status) -> None:
        self.status = status
        self._posted = time.monotonic()

    def post(self, status: Status) -> None:
        self.status, self._posted = status, time.monotonic()

    def report_failure(self) -> None:
        self._posted = -math.inf

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self._posted < STALL_SECONDS
