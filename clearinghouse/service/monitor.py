"""How a running house lets people and health checks see that it works."""

import contextlib
import datetime as dt
from dataclasses import replace

from clearinghouse.plan.machine import HouseMachine
from clearinghouse.service.ledger import DaySummary, Ledger
from clearinghouse.service.status import RECENT_DAYS, Board, LiveStatus, Status
from common.errors import GridpactError
from common.market.community import Community
from common.market.gates import gate, local_time
from common.system.alive import Pulse
from common.system.logs import log


class Monitor(contextlib.AbstractContextManager["Monitor"]):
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
        self._ledger_changes = -1
        self.stale_files = False
        self.live: LiveStatus | None = None
        self.readiness: dict[str, str] = {}
        self.changes: tuple[str, ...] = ()
        self.board = Board(self._status(community, date))
        self._server = contextlib.ExitStack()
        chosen = default_address if address is None else address
        if chosen is not None:
            from clearinghouse.service.web import serving

            try:
                self._server.enter_context(serving(chosen, self.board))
            except GridpactError as error:
                if address is not None:
                    raise
                log.warning(f"{error}; going on without it")

    def show(self, community: Community, date: dt.date, machine: HouseMachine | None = None) -> None:
        """With no machine, the house is waiting for the date's gate."""
        status = self._status(community, date)
        if machine:
            phase, number, residuals = machine.progress
            status = replace(status, phase=phase, round=number, residuals=tuple(residuals))
            joined, left_out = frozenset(machine.present), dict(machine.record.left_out)
            status = replace(status, attempt=machine.record.attempt, joined=joined, left_out=left_out)
        self.board.post(status)
        self._pulse()

    def _status(self, community: Community, date: dt.date) -> Status:
        if self._ledger_changes != self._ledger.changes:
            self._recent, self._ledger_changes = self._ledger.recent(RECENT_DAYS), self._ledger.changes
        return Status(
            community.name,
            community.currency,
            community.names,
            date.isoformat(),
            gate=local_time(community, gate(community, date)),
            stale_files=self.stale_files,
            recent=self._recent,
            live=self.live,
            readiness=self.readiness,
            changes=self.changes,
        )

    def __exit__(self, *_: object) -> None:
        self._server.close()
