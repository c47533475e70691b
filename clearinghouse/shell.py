"""The house's state machine, joined to a socket, the clock and the ledger."""

import datetime as dt
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from clearinghouse.archive import answer_past, day_folder, publish
from clearinghouse.ledger import Ledger
from clearinghouse.machine import Action, DayRecord, HouseMachine, Informed, Send, Store
from clearinghouse.transcript import Transcript
from common.community import Community
from common.errors import ProtocolError
from common.gates import TOO_LATE
from common.keys import SecretKey
from common.logs import log, show_progress
from common.messages import decode_to_house, encode
from common.transport import Delivery, HouseSocket


class HouseRun:
    """One day. Call `step` until the machine has finished."""

    def __init__(
        self,
        community: Community,
        community_file: str,
        date: dt.date,
        key: SecretKey,
        socket: HouseSocket,
        ledger: Ledger,
        transcript: Transcript | None = None,
        has_begun: Callable[[], bool] = lambda: False,
    ) -> None:
        self._has_begun = has_begun
        self._community, self._community_file = community, community_file
        self._socket, self._ledger, self._transcript = socket, ledger, transcript
        stored = ledger.day(date.isoformat())
        self.machine = HouseMachine(community, community.day(date), key, time.monotonic(), stored)
        self.folder: Path = day_folder(ledger, self.machine.date)
        self._informed: list[str] = []
        self._shown: tuple[object, ...] = ()
        self._reported = set(self.machine.record.left_out)
        if self.machine.record.agreement:
            log.info(f"{date} is already cleared; offering the same agreement to members that ask")
            publish(ledger, self.machine.date, self.machine.record)

    def run(self) -> DayRecord:
        while not self.machine.finished:
            self.step()
        return self.machine.record

    def step(self) -> None:
        for delivery in self._socket.receive(min(0.5, self.machine.deadline - time.monotonic())):
            self._close_if_late()
            self._carry_out(self._hear(delivery, time.monotonic()))
        self._close_if_late()
        self._carry_out(self.machine.tick(time.monotonic()))
        if self._informed:  # one commit for all, since each waits for the disk
            self._ledger.mark_informed(self.machine.date, self._informed)
            self._informed.clear()
        self._report()

    def _close_if_late(self) -> None:
        if self._has_begun():
            self._carry_out(self.machine.abandon(TOO_LATE, time.monotonic()))

    def _hear(self, delivery: Delivery, now: float) -> list[Action]:
        name, route, machine = delivery.member, delivery.route, self.machine
        if not machine.admits(name, now):
            return machine.fault(name, route, ProtocolError("a flood of messages"), now)
        try:
            message = decode_to_house(delivery.body)
        except ProtocolError as error:
            if self._transcript:
                self._transcript.garbled(name, str(error))
            return machine.fault(name, route, error, now)
        if self._transcript:
            self._transcript.heard(name, message, pool=self._community.is_pool)
        if message.date != machine.date and (answer := answer_past(self._ledger, name, message)):
            return [Send(name, route, answer)]
        return machine.receive(name, route, message, now)

    def _carry_out(self, actions: Iterable[Action]) -> None:
        for action in actions:
            match action:
                case Send():
                    self._socket.send(action.route, encode(action.message))
                case Store():
                    self._ledger.store(self.machine.date, self._community_file, action.record)
                    publish(self._ledger, self.machine.date, action.record)
                case Informed():
                    self._informed.append(action.member)

    def _report(self) -> None:
        machine = self.machine
        for name in machine.record.left_out.keys() - self._reported:
            self._reported.add(name)
            log.warning(f"left out {name}: {machine.record.left_out[name]}", member=name)
        phase, number, residuals = machine.progress
        present = len(machine.present)
        if (phase, number, present) == self._shown:
            return
        text = f"{phase}, round {number}" if number else phase
        if phase == "joining":
            text += f": {present} of {len(self._community.names)} members are here"
        elif residuals:
            text += f": unsettled trades worth {max(residuals):.4g} {self._community.currency}"
        worth_keeping = (phase,) != self._shown[:1] or number % 10 == 0
        self._shown = (phase, number, present)
        show_progress(
            text, worth_keeping=worth_keeping, phase=phase, round=number, attempt=machine.record.attempt
        )
