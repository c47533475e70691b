"""The live market's machine, joined to the socket, the clock and the disk."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from clearinghouse.rounds.allowance import PER_REQUEST, Allowance
from clearinghouse.service.status import LiveStatus
from clearinghouse.service.transcript import Transcript
from clearinghouse.steer.machine import Action, Dropped, LiveHouse, Priced, Tell
from common.errors import ProtocolError
from common.market.community import Community
from common.market.gates import Clock
from common.protocol.live import LIVE_ROUTE, Attend, NoPrice, decode_live_to_house
from common.protocol.messages import encode
from common.system.live_prices import PriceLog
from common.system.logs import log
from common.system.pace import Pace
from common.system.transport import Delivery, HouseSocket

_LONGEST_WAIT_SECONDS = 10.0  # of real time, for bids, however long a tick is


class Ticker:
    def __init__(
        self, state: Path, community: Community, transcript: Transcript | None, clock: Clock
    ) -> None:
        self._transcript, self._clock, self._pace = transcript, clock, Pace(clock)
        self._prices, self._messages = PriceLog(state), Allowance()
        self._status, self._opened = LiveStatus(), -math.inf
        self._start(community)

    @property
    def status(self) -> LiveStatus | None:
        return self._status if self._machine else None

    def follow(self, community: Community) -> None:
        if community.digest != self._community.digest:
            self._start(community)

    def receive(self, socket: HouseSocket, seconds: float) -> list[Delivery]:
        """Wait for messages as the socket does, run the ticks meanwhile, and return the other messages."""
        if self._machine and self._clock() < self._machine.current - self._community.market.live_seconds:
            self._start(self._community)  # the clock has been set back
        if machine := self._machine:
            seconds = min(seconds, self._pace.seconds_until(machine.deadline))
        deliveries, others = socket.receive(seconds), []
        if machine and not machine.is_asking:
            self._turn(machine, socket)  # first, or those who are early for this tick would seem far ahead
        for delivery in deliveries:
            if not delivery.route.startswith(LIVE_ROUTE):
                others.append(delivery)
            elif self._messages.admits(delivery.member, time.monotonic()):
                self._hear(delivery, socket)
        if machine:
            self._turn(machine, socket)
            self._status = replace(self._status, members=len(machine.group), trouble=machine.trouble)
        return others

    def _start(self, community: Community) -> None:
        self._community, self._machine = community, LiveHouse(community) if community.is_live else None

    def _turn(self, machine: LiveHouse, socket: HouseSocket) -> None:
        before = machine.current
        self._carry_out(machine.tick(self._clock()), socket)
        if machine.current != before:
            self._opened = time.monotonic()
            self._status = replace(self._status, ticks=self._status.ticks + 1)
        elif time.monotonic() > self._opened + _LONGEST_WAIT_SECONDS:
            self._carry_out(machine.stop_waiting(), socket)

    def _hear(self, delivery: Delivery, socket: HouseSocket) -> None:
        try:
            message = decode_live_to_house(delivery.body)
        except ProtocolError as error:
            if self._transcript:
                self._transcript.garbled(delivery.member, str(error))
            return  # if that was its bid, it counts as silent
        if self._transcript:
            self._transcript.heard_live(delivery.member, message)
        if self._machine:
            self._carry_out(
                self._machine.receive(delivery.member, delivery.route, message, self._clock()), socket
            )
        elif isinstance(message, Attend):
            refusal = NoPrice(tick=message.tick, reason="the house's community file has no live market")
            socket.send(delivery.route, encode(refusal))

    def _carry_out(self, actions: Iterable[Action], socket: HouseSocket) -> None:
        message, body = None, b""
        for action in actions:
            match action:
                case Tell():
                    if action.message.type in ("bid_request", "deal"):
                        self._messages.grant(action.member, PER_REQUEST)
                    if action.message is not message:  # a whole group gets the same outcome
                        message, body = action.message, encode(action.message)
                    socket.send(action.route, body)
                case Priced():
                    self._prices.add(self._community, action.tick, action.price_per_kwh)
                    self._status = replace(
                        self._status,
                        priced_ticks=self._status.priced_ticks + 1,
                        last_priced=action.tick,
                        round_seconds=time.monotonic() - self._opened,
                    )
                case Dropped():
                    log.warning(
                        f"the live market goes on without {action.member}: {action.reason}",
                        member=action.member,
                    )
