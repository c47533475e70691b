"""A command's short conversation with a running house."""

import contextlib
import datetime as dt
import time
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from pathlib import Path

import zmq

from common.errors import GridpactError, InputError, ProtocolError
from common.market.gates import next_date
from common.protocol.changes import Enacted
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.membership import (
    ROSTER_ROUTE,
    News,
    Refused,
    Roll,
    ToRegistrar,
    Welcome,
    decode_from_registrar,
    from_json,
)
from common.protocol.messages import LARGE, VersionError, encode
from common.system.roster import Roster, key_for, load_keys
from common.system.timeline import Timeline, read_application
from common.system.transport import AgentSocket

_DIAL_SECONDS = 3.0  # by when an address that refuses has said so for both IPv4 and IPv6
_ANSWER_SECONDS = 15.0
_LOOK_MS = 50


class EarlierHouse(GridpactError):
    """It is there and has let this key in, but knows nothing of the roster's messages."""


class KeyRefused(GridpactError):
    pass


class Line:
    def __init__(self, socket: AgentSocket, address: str) -> None:
        self._socket, self._address = socket, address

    def wait_until_connected(self) -> None:
        socket, began = self._socket, time.monotonic()
        while not socket.connected:
            socket.monitor.poll(_LOOK_MS)
            socket.watch()
            if socket.denied:
                raise KeyRefused(socket.trouble)
            waited = time.monotonic() - began
            if not socket.connected and waited > (_DIAL_SECONDS if socket.trouble else _ANSWER_SECONDS):
                raise GridpactError(socket.trouble or f"cannot reach the house at {self._address}")

    def ask(self, message: ToRegistrar) -> News | Welcome:
        self._socket.send(encode(message))
        if not self._socket.socket.poll(round(1000 * _ANSWER_SECONDS)):
            raise GridpactError(f"the house at {self._address} gives no answer; it must run as a service")
        try:
            answer = decode_from_registrar(self._socket.receive() or b"", self._socket.bounds)
        except VersionError:
            raise EarlierHouse(
                f"the house at {self._address} is of an earlier release, or runs with --date"
            ) from None
        if isinstance(answer, Refused):
            raise InputError(f"the house refuses: {printable(answer.reason)}")
        return answer

    def news(self, message: ToRegistrar) -> News:
        if not isinstance(answer := self.ask(message), News):
            raise ProtocolError("the house sent an answer to another question")
        return answer


def counted(members: Sized) -> str:
    return f"{len(members)} member{'s' * (len(members) != 1)}"


def printable(text: str) -> str:
    """The house's words must not steer a terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)


@contextlib.contextmanager
def line_to(address: str, key: SecretKey, house: PublicKey) -> Iterator[Line]:
    context = zmq.Context()
    socket = AgentSocket(context, address, key, house, ROSTER_ROUTE, LARGE)  # a newcomer cannot know the size
    try:
        line = Line(socket, address)
        line.wait_until_connected()
        yield line
    finally:
        socket.close()
        context.term()


@dataclass(frozen=True)
class Party:
    """The operator or a member, as its own files have it."""

    timeline: Timeline
    key: SecretKey
    key_file: Path
    name: str | None  # None for the house

    @staticmethod
    def read(community_file: Path, key_file: Path, state: Path | None, now: float) -> "Party":
        timeline = Timeline(Roster.read(community_file), state)
        timeline.detach()
        head = timeline.head.community
        roster = timeline.settling_on(next_date(head, now))
        key = key_for(roster, keys := load_keys(key_file))
        if key.public == head.key_of(None):
            return Party(timeline, key, key_file, None)
        application = state and read_application(state)
        changes = [*(each.change for each in timeline.changes), *([application] if application else [])]
        names = {text: each.name for each in changes for text in (each.old_key, each.new_key)}
        names |= {member.public_key: member.name for member in roster.community.members}
        if str(key.public) not in names:
            raise InputError(
                f"wrong key: {key_file} belongs to nobody in {community_file}; its public key is "
                f"{keys[0].public}" + ("" if state else ". If the roster has changed since, give --state")
            )
        return Party(timeline, key, key_file, names[str(key.public)])

    @property
    def public_keys(self) -> list[str]:
        """With a new one that waits for its day."""
        return [str(key.public) for key in load_keys(self.key_file)]

    @contextlib.contextmanager
    def line(self) -> Iterator[Line]:
        """The operator tries loopback too, since many routers do not lead back in from inside."""
        head = self.timeline.head
        house, address = head.community.key_of(None), head.address
        with contextlib.ExitStack() as stack:
            try:
                line = stack.enter_context(line_to(address, self.key, house))
            except GridpactError as error:
                if self.name or (near := f"tcp://127.0.0.1:{address.rpartition(':')[2]}") == address:
                    raise
                try:
                    line = stack.enter_context(line_to(near, self.key, house))
                except GridpactError:
                    raise error from None
            yield line

    def catch_up(self, line: Line) -> tuple[News, list[Enacted], str | None]:
        """The news, the changes that this party's service has not taken up, and any objection to the next."""
        timeline, fresh = self.timeline, list[Enacted]()
        while True:
            news = line.news(Roll(head=timeline.head.community.digest, known=timeline.known))
            if not news.enacted:
                return news, fresh, None
            enacted = from_json(Enacted, news.enacted)
            try:
                timeline.take_up(enacted)
            except ProtocolError as error:
                return news, fresh, f"the house says that {enacted.proposal}, but {error}"
            fresh.append(enacted)

    def tomorrow(self, news: News) -> dt.date:
        """By the house's clock, which decides when a change starts."""
        try:
            return next_date(self.timeline.head.community, news.clock)
        except (OverflowError, ValueError, OSError):
            raise ProtocolError("the house sent a time that is none") from None
