"""Showing the house which agreements this member holds, so that a restored house gets its days back."""

import contextlib
import datetime as dt
import math
import time
from pathlib import Path

import zmq

from agents.service.bulletin import bulletin
from common.errors import GridpactError, ProtocolError
from common.protocol.agreement import load_agreement
from common.protocol.keys import SecretKey
from common.protocol.messages import MAX_HOLDINGS, Copy, Holdings, Wanted, decode_to_agent, encode
from common.system.chain import Chain
from common.system.files import DAY_FOLDERS, json_text, read_bytes
from common.system.logs import log
from common.system.roster import Roster
from common.system.text import decode
from common.system.transport import AgentSocket

_REPEAT_SECONDS = 3.0
_UNKNOWN_ROOT = "0" * 64  # of a damaged file: saying nothing would tell the house that there is no agreement


def holdings(state: Path) -> Holdings:
    """It first chains the days of an earlier release, or one that a crash left out."""
    chain, unchained = Chain(state), {}
    for path in state.glob(f"{DAY_FOLDERS}/agreement.json"):
        if path.parent.name not in chain.roots:
            unchained[path.parent.name] = _UNKNOWN_ROOT
            with contextlib.suppress(GridpactError):
                unchained[path.parent.name] = load_agreement(path).root
    chain.add({date: root for date, root in unchained.items() if root != _UNKNOWN_ROOT})
    held = sorted((unchained | chain.roots).items())
    since = held[-MAX_HOLDINGS][0] if len(held) > MAX_HOLDINGS else dt.date.min.isoformat()
    return Holdings(date=since, roots=dict(held[-MAX_HOLDINGS:]))


def copy_for_the_house(state: Path, date: str) -> Copy:
    """An empty one lets the house go on to the next day."""
    try:
        shown = load_agreement(state / date / "agreement.json").for_the_house()
        agreement = json_text(shown.model_dump()).encode()
        # Thousands of rosters would swamp the house, which can rebuild a day only from a whole copy anyway.
        community = b"" if shown.terms.branch else read_bytes(state / date / "community.toml")
    except GridpactError:
        agreement = community = b""
    return Copy(date=date, agreement=agreement, community_file=decode(community).encode())


class Witness(contextlib.AbstractContextManager["Witness"]):
    """A connection of its own, which speaks whenever it is made anew: a restored house has restarted."""

    def __init__(self, state: Path, roster: Roster, key: SecretKey) -> None:
        self._state, self._context = state, zmq.Context()
        self._socket = AgentSocket(self._context, roster.address, key, roster.community.key_of(None))
        self._heard_on = 0  # the connection on which the house last wanted nothing more
        self._spoke = -math.inf

    def step(self) -> None:
        socket = self._socket
        socket.watch()
        bulletin().house_fault = socket.trouble
        while (raw := socket.receive()) is not None:
            with contextlib.suppress(ProtocolError):
                word = decode_to_agent(raw)
                if isinstance(word, Wanted) and not word.content:
                    self._say(copy_for_the_house(self._state, word.date))
                else:  # which includes the first release's refusal
                    self._heard_on = socket.connections
        if socket.connected and not self.heard and time.monotonic() > self._spoke + _REPEAT_SECONDS:
            try:
                self._say(holdings(self._state))
            except (GridpactError, ValueError) as error:
                self._heard_on = socket.connections
                log.warning(f"cannot show the house this member's agreements: {error}")

    @property
    def heard(self) -> bool:
        return self._heard_on == self._socket.connections > 0

    def _say(self, message: Holdings | Copy) -> None:
        self._spoke = time.monotonic()
        self._socket.send(encode(message))

    def __exit__(self, *_: object) -> None:
        self._socket.close()
        self._context.term()
