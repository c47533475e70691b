"""The house's state machine, joined to a socket, the clock and the ledger."""

import datetime as dt
import time
from collections.abc import Callable, Iterable, Sequence

from clearinghouse.plan.machine import Action, HouseMachine, Informed, Store
from clearinghouse.rounds.attempt import Send
from clearinghouse.service.clerk import Clerk
from clearinghouse.service.desk import Desk
from clearinghouse.service.ticker import Ticker
from clearinghouse.service.transcript import Transcript
from common.errors import ProtocolError
from common.market.gates import TOO_LATE
from common.protocol.agreement import Agreement
from common.protocol.messages import Copy, Holdings, Received, bounds_of, decode_to_house, encode
from common.system.logs import log, show_progress
from common.system.transport import Delivery, HouseSocket


class HouseRun:
    """One day. Call `step` until the machine has finished."""

    def __init__(
        self,
        desk: Desk,
        community_file: str,
        date: dt.date,
        socket: HouseSocket,
        transcript: Transcript | None = None,
    ) -> None:
        self._desk, self._archive, self._community = desk, desk.archive, desk.community
        self._community_file, self._socket, self._transcript = community_file, socket, transcript
        day, stored = self._community.day(date), self._archive.ledger.day(date.isoformat())
        lost = date.isoformat() in self._archive.chain.roots.keys() - self._archive.agreed
        self.machine = HouseMachine(self._community, day, desk.key, time.monotonic(), stored, lost=lost)
        self._shown: tuple[object, ...] = ()
        self._reported = set(self.machine.record.left_out)
        if self.machine.record.agreement:
            log.info(f"{date} is already cleared; offering the same agreement to members that ask")
            self._archive.publish(self.machine.date, self.machine.record.agreement)

    def step(
        self,
        has_begun: Callable[[], bool] = lambda: False,
        clerk: Clerk | None = None,
        ticker: Ticker | None = None,
    ) -> None:
        seconds = min(0.5, self.machine.deadline - time.monotonic())
        deliveries = ticker.receive(self._socket, seconds) if ticker else self._socket.receive(seconds)
        for delivery in (*(clerk.sift(deliveries, self._socket) if clerk else deliveries), None):
            if has_begun():
                self._carry_out(self.machine.abandon(TOO_LATE, time.monotonic()))
            now = time.monotonic()
            self._carry_out(self._hear(delivery, now) if delivery else self.machine.tick(now))
        self._desk.flush(self._recover)
        self._report()

    def _hear(self, delivery: Delivery, now: float) -> list[Action]:
        name, route, machine = delivery.member, delivery.route, self.machine
        if not machine.admits(name, now):
            return machine.fault(name, route, ProtocolError("a flood of messages"), now)
        try:
            message = decode_to_house(delivery.body, bounds_of(self._community))
        except ProtocolError as error:
            if self._transcript:
                self._transcript.garbled(name, str(error))
            return machine.fault(name, route, error, now)
        if self._transcript:
            self._transcript.heard(name, message, pool=self._community.is_pool)
        if isinstance(message, Holdings | Copy) or message.date != machine.date:
            if answer := self._desk.answer(name, message, now, self._recover):
                self._carry_out([Send(name, route, answer)])
                agreement = machine.record.agreement
                if not (
                    isinstance(message, Holdings)
                    and agreement
                    and message.roots.get(machine.date) == agreement.root
                ):
                    return []
                return machine.receive(name, route, Received(date=machine.date), now)
            if message.date in self._archive.agreed:
                return []
        return machine.receive(name, route, message, now)

    def _recover(self, holders: Sequence[str], copy: Agreement, community_file: str) -> None:
        known, name, now = self.machine.record.agreement, holders[0], time.monotonic()
        if copy.terms.date != self.machine.date or (known and known.root != copy.root):
            self._archive.recover(copy, community_file)
            return
        if not (known or copy.terms.branch):
            log.warning(f"{self.machine.date}: {name} has brought an agreement that the ledger had lost")
        self._community_file = community_file or self._community_file
        self._carry_out(self.machine.recover(name, copy, now))
        for other in holders[1:]:
            self._carry_out(self.machine.receive(other, b"", Received(date=self.machine.date), now))

    def _carry_out(self, actions: Iterable[Action]) -> None:
        for action in actions:
            match action:
                case Send():
                    self._socket.send(action.route, encode(action.message))
                case Store():
                    self._archive.store(self.machine.date, self._community_file, action.record)
                case Informed():
                    self._desk.confirm(self.machine.date, action.member)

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
