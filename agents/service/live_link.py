"""The live market's machine, joined to a socket of its own and the clock."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import zmq

from agents.steer.machine import LiveAgent
from common.errors import ProtocolError
from common.market.gates import Clock
from common.market.live import LiveBid, LiveOutcome
from common.protocol.keys import SecretKey
from common.protocol.live import LIVE_ROUTE, Attend, Bid, LiveToHouse, decode_live_to_agent
from common.protocol.messages import encode
from common.system.live_prices import PriceLog
from common.system.logs import log
from common.system.pace import Pace
from common.system.roster import Roster
from common.system.transport import AgentSocket

_LONGEST_WAIT_SECONDS = 15.0  # of real time, however long a tick is; the house waits 10
_BATCH = 64  # messages between two looks at the clock


class LiveLink(contextlib.AbstractContextManager["LiveLink"]):
    """For one thread, which calls `next_tick` and then, if it has a bid, `trade`.

    The community must have a live market. Under another roster or key, make a new link.
    """

    def __init__(
        self,
        roster: Roster,
        name: str,
        key: SecretKey,
        min_group_size: int | None,
        clock: Clock = time.time,
        state: Path | None = None,
    ) -> None:
        """The prices that it hears are kept in `state`, to be held against each day's settlement."""
        self._community, self._clock, self._pace = roster.community, clock, Pace(clock)
        self._new_machine = functools.partial(LiveAgent, roster.community, name, key, min_group_size)
        self._machine, self._prices = self._new_machine(clock()), PriceLog(state) if state else None
        self._context = zmq.Context()
        self._socket = AgentSocket(
            self._context, roster.address, key, roster.community.key_of(None), LIVE_ROUTE
        )
        self._has_traded = True  # in the open tick
        self.trouble: str | None = None  # why the last trade had no price

    def next_tick(self, stop: threading.Event) -> float | None:
        """Wait for a tick, and give its epoch seconds. One that is missed is skipped. None once stopped."""
        seconds = self._community.market.live_seconds
        if not self._has_traded:
            self._send([self._machine.leave()])
        self._listen(0.0)
        while not stop.is_set():
            if self._clock() < self._machine.current - seconds:  # it has been set back
                self._machine = self._new_machine(self._clock())
            if (tick := self._machine.open_tick(self._clock())) is not None:
                self._has_traded = False
                return float(tick)
            self._listen(self._pace.seconds_until(self._machine.current + seconds))
        return None

    def trade(self, bid: LiveBid) -> LiveOutcome | None:
        """Bid in the tick that `next_tick` gave. None if there is no price, at most two thirds into it."""
        machine, socket, until = self._machine, self._socket, time.monotonic() + _LONGEST_WAIT_SECONDS
        if self._has_traded:
            return machine.outcome
        self._has_traded = True
        self._listen(0.0)
        self._send(machine.offer(bid, self._clock()))
        while machine.is_trading:
            if not socket.connected:
                machine.give_up(socket.trouble or "there is no connection to the house")
            elif time.monotonic() >= until:
                machine.give_up("the house did not answer in time")
            else:
                self._listen(self._pace.seconds_until(machine.deadline))
                self._send(machine.tick(self._clock()))
        if machine.trouble != self.trouble:
            log.info(f"no live price: {machine.trouble}" if machine.trouble else "there is a live price")
        self.trouble = machine.trouble
        if machine.outcome and self._prices:
            self._prices.add(self._community, machine.current, machine.outcome.price_per_kwh)
        return machine.outcome

    def _listen(self, seconds: float) -> None:
        if seconds:
            self._socket.socket.poll(round(1000 * seconds))
        self._socket.watch()
        for _ in range(_BATCH):
            if (raw := self._socket.receive()) is None:
                return
            with contextlib.suppress(ProtocolError):  # as from a house that knows no live market
                self._send(self._machine.receive(decode_live_to_agent(raw), self._clock()))

    def _send(self, messages: Iterable[LiveToHouse]) -> None:
        """Nothing is queued for a house that is away, since it would be stale on arrival."""
        for message in messages:
            if self._socket.connected:
                self._socket.send(encode(message), expects_answer=isinstance(message, Attend | Bid))

    def __exit__(self, *_: object) -> None:
        self._send([self._machine.leave()])
        self._socket.close()
        self._context.term()
