"""Agents' state machines, joined to their sockets, the clock and the disk."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import zmq

from agents.plan.machine import Action, AgentMachine, Outcome, Pledge
from agents.service.state import DayFolder
from common.errors import GridpactError, ProtocolError
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.messages import (
    Hello,
    Offer,
    Rejected,
    Released,
    Round,
    ToAgent,
    VersionError,
    Waiting,
    Withdraw,
    decode_to_agent,
    encode,
)
from common.system.logs import log, show_progress
from common.system.transport import AgentSocket

_QUIET_SECONDS = 1.5  # a house that starts at the same moment is no cause for a warning

# Told whether the house has let the agent in, it gives a reason to stop now, or None.
Objection: TypeAlias = Callable[[bool], str | None]


@dataclass(frozen=True)
class Agent:
    machine: AgentMachine
    key: SecretKey
    folder: DayFolder
    # An agent with an objection to end its wait can afford to be early, or not yet on the house's roster.
    objection: Objection | None = None
    sits_out: bool = False


class _Session:
    def __init__(self, agent: Agent, socket: AgentSocket, talkative: bool) -> None:
        self._machine, self._folder, self.socket = agent.machine, agent.folder, socket
        self._agent, self._talkative = agent, talkative
        self._joined = False
        self._turned_away: str | None = None
        self.last_word: ToAgent | None = None
        self._warned: str | None = None
        self._shown = ""
        self._fine_at = time.monotonic()

    def step(self, readable: bool, eventful: bool) -> None:
        machine, socket = self._machine, self.socket
        if eventful:
            socket.watch()
        objection = self._agent.objection
        if objection and (reason := objection(self._joined)):
            self._carry_out(machine.give_up(f"{socket.trouble}; {reason}" if socket.trouble else reason))
        elif readable and (raw := socket.receive()) is not None:
            self._carry_out(self._hear(raw))
        if machine.outcome:
            return
        now = time.monotonic()
        if socket.denied and socket.trouble and not objection:
            self._carry_out(machine.give_up(socket.trouble))
        elif not socket.trouble:
            self._fine_at, self._warned = now, None
        elif socket.trouble != self._warned and now - self._fine_at > _QUIET_SECONDS:
            self._warned = socket.trouble
            log.warning(f"{socket.trouble}; still trying")
        self._carry_out(machine.tick(now, socket.trouble or self._turned_away))

    def _hear(self, raw: bytes) -> list[Action]:
        try:
            message = decode_to_agent(raw, self.socket.bounds)
        except VersionError as error:
            return self._machine.give_up(f"the house speaks {error}; install the same gridpact on both")
        except ProtocolError as error:
            return self._machine.give_up(f"the house sent {error}")
        if isinstance(message, Rejected) and message.cause == "date" and self._agent.objection:
            if message.reason != self._turned_away:
                log.info(f"{message.reason}; still trying")
            self._turned_away = message.reason
            return []
        if not isinstance(message, Rejected):
            self._joined, self._turned_away = True, None
        if isinstance(message, Round):
            self._show(message.phase, message.round)
        elif isinstance(message, Offer):
            self._show("signing", 0)
        elif isinstance(message, Waiting) and not self._shown:
            self._show("joined", 0)
        actions = self._machine.receive(message, time.monotonic())
        if outcome := self._machine.outcome:
            self.last_word = message
            if self._talkative and any(isinstance(action, Withdraw) for action in actions):
                log.warning(f"withdrew from {message.date}: {outcome.reason}")
        return actions

    def _show(self, phase: str, number: int) -> None:
        if self._talkative:
            text = f"{phase}, round {number}" if number else phase
            show_progress(text, worth_keeping=phase != self._shown, phase=phase, round=number)
        self._shown = phase

    def _carry_out(self, actions: Iterable[Action]) -> None:
        for action in actions:
            if isinstance(action, Outcome):
                self._folder.store_outcome(action)
            elif isinstance(action, Released):
                self._folder.store_release(action)
            elif not isinstance(action, Pledge):
                if self._agent.sits_out and isinstance(action, Hello):
                    # The house does not answer a withdrawal, but its answer to the greeting confirms it.
                    self.socket.send(encode(Withdraw(date=action.date, reason="sits_out")))
                self.socket.send(encode(action))
            else:
                try:
                    self._folder.store_pledge(action)
                except GridpactError:
                    # Nothing was signed. Saying so spares the others the wait.
                    self.socket.send(encode(Withdraw(date=action.if_alone["date"], reason="own_failure")))
                    raise


def take_part(
    agents: Sequence[Agent],
    address: str,
    house: PublicKey,
    *,
    talkative: bool = True,
    pulse: Callable[[], None] = lambda: None,
) -> list[ToAgent | None]:
    """Run until every agent's outcome is on disk. Returns the message, if any, that ended each day."""
    context = zmq.Context()
    context.max_sockets = 3 * len(agents) + 16
    poller = zmq.Poller()
    running: dict[AgentMachine, _Session] = {}
    try:
        for agent in agents:
            socket = AgentSocket(context, address, agent.key, house, bounds=agent.machine.bounds)
            running[agent.machine] = _Session(agent, socket, talkative)
            poller.register(socket.socket, zmq.POLLIN)
            poller.register(socket.monitor, zmq.POLLIN)
        sessions = list(running.values())
        while running:
            pulse()
            wait = min(0.5, min(machine.deadline for machine in running) - time.monotonic())
            ready = dict(poller.poll(max(0, round(1000 * wait) + 1)))
            for machine, session in list(running.items()):
                socket = session.socket
                session.step(socket.socket in ready, socket.monitor in ready)
                if machine.outcome:
                    poller.unregister(socket.socket)
                    poller.unregister(socket.monitor)
                    running.pop(machine).socket.close()
        return [session.last_word for session in sessions]
    finally:
        for session in running.values():
            session.socket.close()
        context.term()
