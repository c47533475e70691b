"""A connection on which an agent hears of the roster's changes, and says whether it is ready."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path

import zmq

from agents.service.bulletin import bulletin
from agents.site.file import SiteSource
from common.errors import GridpactError, InputError, ProtocolError
from common.protocol.changes import Enacted, Proposal
from common.protocol.membership import (
    ROSTER_ROUTE,
    News,
    Remind,
    Report,
    Roll,
    decode_from_registrar,
    from_json,
    roll_seconds,
)
from common.protocol.messages import VersionError, bounds_of, encode
from common.system.logs import log
from common.system.service import Settings
from common.system.timeline import Timeline
from common.system.transport import AgentSocket

_CATCH_UP_SECONDS = 5.0  # a house that settles a single day gives no answer at all
_MAX_SAID = 1000


def asks_own_consent(site: Path | SiteSource) -> bool | None:
    """None while the site file cannot say."""
    try:
        privacy = (SiteSource.read(site) if isinstance(site, Path) else site).tables.get("privacy", {})
    except InputError:
        return None
    # A misspelt key may have been meant to ask for it.
    if not isinstance(privacy, dict) or privacy.keys() - {"min_group_size", "own_consent"}:
        return None
    return wish if isinstance(wish := privacy.get("own_consent", False), bool) else None


def lacks_consent_of(name: str, proposal: Proposal, timeline: Timeline) -> bool:
    """Nobody is asked about a member's own leaving, about itself, or before it is on the roster."""
    community = timeline.head.community
    is_asked = name in community.by_name and name != proposal.change.name and not proposal.is_own_leave
    return is_asked and name not in proposal.consenting(community)


class Follower(contextlib.AbstractContextManager["Follower"]):
    def __init__(
        self,
        settings: Settings,
        name: str,
        own_consent: Callable[[], bool | None],
        report: Callable[[], Report],
        changed: Callable[[Enacted], None],
    ) -> None:
        self._settings, self._name = settings, name
        self._own_consent, self._report, self._changed = own_consent, report, changed
        self._context, roster = zmq.Context(), settings.roster
        house, bounds = roster.community.key_of(None), bounds_of(roster.community)
        self._socket = AgentSocket(self._context, roster.address, settings.key, house, ROSTER_ROUTE, bounds)
        self._connection = 0  # that the following are about
        self._call_at, self._behind_until = math.inf, math.inf
        self._said: set[str] = set()

    @property
    def is_behind(self) -> bool:
        """Whether the house may have changes that this agent is about to hear of."""
        return not self._socket.connected or time.monotonic() < self._behind_until

    def step(self) -> None:
        socket, now = self._socket, time.monotonic()
        socket.watch()
        if socket.connections != self._connection:
            self._connection, self._call_at, self._behind_until = (
                socket.connections,
                now,
                now + _CATCH_UP_SECONDS,
            )
        while (raw := socket.receive()) is not None:
            try:
                if isinstance(word := decode_from_registrar(raw, socket.bounds), News):
                    self._hear(word)
            except VersionError:  # a house of an earlier release, or one that clears a single day
                self._call_at, self._behind_until = math.inf, -math.inf
            except GridpactError as error:
                self._say(f"cannot follow the roster: {error}")
        if socket.connected and now >= self._call_at:
            self._call_at = now + roll_seconds(len(self._settings.roster.community.names))
            self._call(self._report())

    def _call(self, report: Report) -> None:
        timeline = self._settings.timeline
        roll = Roll(head=timeline.head.community.digest, known=timeline.known, report=report)
        self._socket.send(encode(roll))

    def _hear(self, news: News) -> None:
        timeline = self._settings.timeline
        if news.enacted and self._take_up(from_json(Enacted, news.enacted)):
            self._call_at, self._behind_until = -math.inf, time.monotonic() + _CATCH_UP_SECONDS
            return
        self._behind_until = -math.inf
        if lost := timeline.next_for(news.head, news.known):
            self._socket.send(encode(Remind(enacted=lost.model_dump_json().encode())))
        awaiting = []
        for each in news.open:
            proposal = each.proposal
            asked = (each.needed or self._own_consent()) and lacks_consent_of(self._name, proposal, timeline)
            advice = "; `gridpact roster` shows it, and takes this member's consent" if asked else ""
            if asked or self._name not in proposal.consents:
                self._say(f"proposed: {proposal} (code {proposal.change.code}){advice}")
            if asked:
                awaiting.append(str(proposal))
        bulletin().awaiting_consent = tuple(awaiting)

    def _take_up(self, enacted: Enacted) -> bool:
        timeline, proposal = self._settings.timeline, enacted.proposal
        news = f"from {enacted.act.first_day}, {proposal} (code {enacted.change.code})"
        try:
            if self._own_consent() is not False and lacks_consent_of(self._name, proposal, timeline):
                raise ProtocolError(
                    "this member has not consented, and its site file asks for that or cannot be read"
                )
            timeline.take_up(enacted)
        except ProtocolError as error:
            self._say(f"refused the change that {news}: {error}. This member keeps the roster that it has")
            return False
        log.warning(f"the roster changes: {news}")
        self._changed(enacted)
        return True

    def _say(self, text: str) -> None:
        if text not in self._said:
            self._said = {text} if len(self._said) > _MAX_SAID else self._said | {text}
            log.warning(text)

    def take_leave(self) -> None:
        if self._socket.connected and self._call_at != math.inf:
            self._call(self._report().model_copy(update={"is_stopping": True}))

    def __exit__(self, *_: object) -> None:
        self._socket.close()
        self._context.term()
