"""Agents' state machines, joined to their sockets, the clock and the disk."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import zmq

from agents.machine import Action, AgentMachine, Outcome, Pledge
from agents.state import DayFolder
from common.errors import GridpactError, ProtocolError
from common.keys import PublicKey, SecretKey
from common.logs import log, show_progress
from common.messages import Offer, Round, VersionError, Waiting, Withdraw, decode_to_agent, encode
from common.transport import AgentSocket

_QUIET_SECONDS = 1.5  # a house that starts at the same moment is no cause for a warning


@dataclass(frozen=True)
class Agent:
    machine: AgentMachine
    key: SecretKey
    folder: DayFolder


class _Session:
    def __init__(self, agent: Agent, socket: AgentSocket, talkative: bool) -> None:
        self._machine, self._folder, self.socket = agent.machine, agent.folder, socket
        self._talkative = talkative
        self._warned: str | None = None
        self._shown = ""
        self._fine_at = time.monotonic()

    def step(self, readable: bool, eventful: bool) -> None:
        machine, socket = self._machine, self.socket
        if eventful:
            socket.watch()
        if readable and (raw := socket.receive()) is not None:
            self._carry_out(self._hear(raw))
        if machine.outcome:
            return
        now = time.monotonic()
        if socket.denied and socket.trouble:
            self._carry_out(machine.give_up(socket.trouble))
        elif not socket.trouble:
            self._fine_at, self._warned = now, None
        elif socket.trouble != self._warned and now - self._fine_at > _QUIET_SECONDS:
            self._warned = socket.trouble
            log.warning(f"{socket.trouble}; still trying")
        self._carry_out(machine.tick(now, socket.trouble))

    def _hear(self, raw: bytes) -> list[Action]:
        try:
            message = decode_to_agent(raw)
        except VersionError as error:
            return self._machine.give_up(f"the house speaks {error}; install the same gridpact on both")
        except ProtocolError as error:
            return self._machine.give_up(f"the house sent {error}")
        if isinstance(message, Round):
            self._show(message.phase, message.round)
        elif isinstance(message, Offer):
            self._show("signing", 0)
        elif isinstance(message, Waiting) and not self._shown:
            self._show("joined", 0)
        return self._machine.receive(message, time.monotonic())

    def _show(self, phase: str, number: int) -> None:
        if self._talkative:
            text = f"{phase}, round {number}" if number else phase
            show_progress(text, worth_keeping=phase != self._shown, phase=phase, round=number)
        self._shown = phase

    def _carry_out(self, actions: Iterable[Action]) -> None:
        for action in actions:
            if isinstance(action, Outcome):
                self._folder.store_outcome(action)
            elif not isinstance(action, Pledge):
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
) -> None:
    """Run until every agent's machine has its outcome, and that is on disk."""
    context = zmq.Context()
    context.max_sockets = 3 * len(agents) + 16
    poller = zmq.Poller()
    running: dict[AgentMachine, _Session] = {}
    try:
        for agent in agents:
            socket = AgentSocket(context, address, agent.key, house)
            running[agent.machine] = _Session(agent, socket, talkative)
            poller.register(socket.socket, zmq.POLLIN)
            poller.register(socket.monitor, zmq.POLLIN)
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
    finally:
        for session in running.values():
            session.socket.close()
        context.term()
