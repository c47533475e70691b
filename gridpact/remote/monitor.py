"""How a running house lets people and health checks see that it works."""

import contextlib
import datetime as dt
from typing import Any, Self

from clearinghouse.ledger import DaySummary, Ledger
from clearinghouse.machine import HouseMachine
from clearinghouse.status import RECENT_DAYS, Board, Status
from common.alive import Pulse
from common.community import Community
from common.errors import GridpactError
from common.gates import gate, local_time
from common.logs import log


class Monitor:
    def __init__(
        self,
        ledger: Ledger,
        community: Community,
        date: dt.date,
        address: str | None,
        default_address: str | None = None,
    ) -> None:
        """An address that the user gave must work. The default is given up with a warning."""
        self._ledger, self._pulse = ledger, Pulse(ledger.path.parent)
        self._recent: tuple[DaySummary, ...] = ()
        self._changes = -1
        self.stale_files = False
        self.board = Board(self._status(community, date))
        self._server = contextlib.ExitStack()
        chosen = default_address if address is None else address
        if chosen is not None:
            from clearinghouse.web import serving

            try:
                self._server.enter_context(serving(chosen, self.board))
            except GridpactError as error:
                if address is not None:
                    raise
                log.warning(f"{error}; going on without it")

    def waiting(self, community: Community, date: dt.date) -> None:
        self.board.post(self._status(community, date))
        self._pulse()

    def clearing(self, community: Community, machine: HouseMachine) -> None:
        phase, number, residuals = machine.progress
        status = self._status(
            community,
            dt.date.fromisoformat(machine.date),
            phase=phase,
            round=number,
            attempt=machine.record.attempt,
            residuals=tuple(residuals),
            joined=frozenset(machine.present),
            left_out=dict(machine.record.left_out),
        )
        self.board.post(status)
        self._pulse()

    def _status(self, community: Community, date: dt.date, **progress: Any) -> Status:
        if self._changes != self._ledger.changes:
            self._recent, self._changes = self._ledger.recent(RECENT_DAYS), self._ledger.changes
        return Status(
            community.name,
            community.currency,
            community.names,
            date.isoformat(),
            gate=local_time(community, gate(community, date)),
            stale_files=self.stale_files,
            recent=self._recent,
            **progress,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()
