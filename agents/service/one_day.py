"""`gridpact agent` for one day."""

import contextlib
import datetime as dt
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

from agents.history.sites import with_history
from agents.history.store import History
from agents.plan.machine import AgentMachine, Outcome
from agents.plan.results import Document, plan_warnings
from agents.service.bookkeeper import Bookkeeper
from agents.service.notices import deliver, note_outcome, read_notify
from agents.service.recall import recall
from agents.service.shell import Agent, Objection, take_part
from agents.service.state import DayFolder
from agents.service.witness import Witness, holdings
from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite, prepare_member
from common.errors import GridpactError, InputError, Interrupted, problems_in
from common.market.community import Community, parse_past_community
from common.protocol.keys import SecretKey
from common.protocol.messages import Agreed, Rejected, ToAgent
from common.protocol.settlement import Settlement
from common.system.alive import Pulse
from common.system.files import exclusive
from common.system.logs import log
from common.system.roster import Roster
from common.system.tomlfile import read_text

_WITNESS_SECONDS = 5.0  # how long an agent that needs nothing from the house waits to show it its agreements
_LOOK_SECONDS = 0.02

Reporter: TypeAlias = Callable[[Document, Path], None]  # draws a result as a page


@dataclass
class Visit:
    """One member's call on the house about one day. Each outcome is on disk when it is returned."""

    roster: Roster
    name: str
    key: SecretKey
    state: Path
    date: dt.date
    wait_seconds: float | None
    pulse: Callable[[], None] = lambda: None  # called while it waits
    last_try: AgentMachine | None = None

    def __post_init__(self) -> None:
        self.name = self.roster.community.member(self.name).name

    @property
    def folder(self) -> DayFolder:
        return self._folder(self.roster.text)

    def find_outcome(self, source: Path | SiteSource, write_report: Reporter) -> tuple[Outcome, bool]:
        """Take part in the day, or learn how it ended. Also returns whether the house had its say."""
        settled, alive = self.folder.settled(), Pulse(self.state)
        site = None if settled else self._prepare(source)
        with contextlib.ExitStack() as stack:
            has_past = bool(holdings(self.state).roots)
            witness = stack.enter_context(Witness(self.state, self.roster, self.key)) if has_past else None

            def pulse() -> None:
                alive()
                if witness:
                    witness.step()

            self.pulse = pulse
            outcome, answered = (settled, True) if settled else self.join(site)
            until = time.monotonic() + min(_WITNESS_SECONDS, self.wait_seconds or _WITNESS_SECONDS)
            while witness and outcome.agreement and not witness.heard and time.monotonic() < until:
                pulse()
                time.sleep(_LOOK_SECONDS)
        if outcome.result:
            write_day_report(outcome.result, self.folder, write_report)
        return outcome, answered

    def prepare(self, source: Path | SiteSource) -> PreparedSite:
        community = self.roster.community
        past = partial(recall, self.state, community, self.name)
        day, site = community.day(self.date), SiteSource.of(self.name, source)
        with problems_in(self.name):
            site = with_history(site, History(self.state), day)
        return prepare_member(site, community, self.name, day, log.warning, past)

    def _prepare(self, source: Path | SiteSource) -> PreparedSite | None:
        pledge = self.folder.pledge()
        try:
            return self.prepare(source)
        except InputError as error:
            if pledge is None:
                raise
            log.warning(f"{error}; only asking what came of the offer that was signed")
            return None

    def join(self, site: PreparedSite | None, objection: Objection | None = None) -> tuple[Outcome, bool]:
        """Also returns whether the house had its say. With no site, the agent sits the day out."""
        community = self.roster.community
        if (then := self._when_signed()) and then[0].digest != community.digest:
            outcome, word = self._talk(*then, site if self.folder.agreement() else None, objection)
            if not (isinstance(word, Rejected) and word.cause == "community"):
                return outcome, outcome.result is not None
        outcome, word = self._talk(community, self.roster.text, site, objection)
        return outcome, bool(
            outcome.agreement or (word and not (isinstance(word, Rejected) and word.cause != "version"))
        )

    def ask(self) -> Outcome | None:
        """What came of a signature, if there is one to ask about."""
        then = None if self.folder.settled() else self._when_signed()
        return self._talk(*then, None, None)[0] if then else None

    def _folder(self, community_file: str) -> DayFolder:
        return DayFolder(self.state / self.date.isoformat(), self.name, community_file)

    def _when_signed(self) -> tuple[Community, str] | None:
        """An agreement verifies only against the roster of its day. The call is made with today's keys."""
        if not self.folder.may_be_bound:
            return None
        path = self.folder.path / "community.toml"
        text = read_text(path) if path.exists() else self.roster.text
        return parse_past_community(text, str(path)), text

    def _talk(
        self, community: Community, text: str, site: PreparedSite | None, objection: Objection | None
    ) -> tuple[Outcome, ToAgent | None]:
        folder, today, name, key = self._folder(text), self.roster.community, self.name, self.key
        pledge, day = folder.pledge(), community.day(self.date)
        machine = AgentMachine(
            community,
            day,
            name,
            key,
            site,
            time.monotonic(),
            pledge,
            self.wait_seconds,
            house=today.key_of(None),
        )
        if self.last_try:
            machine.follow(self.last_try)
        self.last_try = machine

        def stop(reason: str) -> Outcome:
            if machine.outcome is None:
                machine.give_up(reason)
            assert machine.outcome is not None
            folder.store_outcome(machine.outcome)
            return machine.outcome

        if agreement := folder.agreement():  # a greeting would tell the house that this member holds none
            machine.receive(Agreed(date=self.date.isoformat(), agreement=agreement), time.monotonic())
            if not (machine.outcome and machine.outcome.agreement):
                raise GridpactError(
                    f"{folder.path / 'agreement.json'} is of no use; remove it to ask the house"
                )
            return stop(""), None
        if key.public != today.key_of(name):
            return stop(wrong_key(name)), None
        agent = Agent(machine, key, folder, objection, not (site or pledge))
        try:
            (word,) = take_part([agent], self.roster.address, today.key_of(None), pulse=self.pulse)
        except Interrupted as signal:
            outcome = stop(f"the agent was {signal}")
            if outcome.result is None and folder.may_be_bound:
                log.warning(unknown_outcome(outcome, "start the agent again to find out"))
            raise
        assert machine.outcome is not None
        return machine.outcome, word


def wrong_key(name: str) -> str:
    return f"wrong key: the secret key does not match the public_key of {name!r} on the roster"


def write_day_report(result: Document, folder: DayFolder, write_report: Reporter) -> None:
    for text in plan_warnings(result):
        log.warning(text)
    try:
        write_report(result, folder.path / "report.html")
    except Exception as error:  # the schedule is on disk, and the controller has yet to hear of it
        log.warning(f"the report in {folder.path} could not be written: {error!r}")


def join_one_day(visit: Visit, site: Path, write_report: Reporter) -> Outcome:
    with exclusive(visit.state):
        pulse = Pulse(visit.state)
        pulse()
        outcome, answered = visit.find_outcome(site, write_report)
        if visit.roster.community.is_metered and not visit.folder.may_be_bound:
            visit.folder.store_community()
        note_outcome(visit.folder, outcome.reason, final=answered)
        try:
            deliver(visit.folder, read_notify(site), site.parent, pulse)
        except InputError as error:
            log.warning(f"{error}; no controller was told")
    return outcome


def settle_one_day(visit: Visit, site: Path) -> tuple[Settlement, str | None]:
    """The day's latest settlement, and why it is not on this member's readings, if so."""
    if visit.key.public != visit.roster.community.key_of(visit.name):
        raise InputError(wrong_key(visit.name))
    with (
        exclusive(visit.state),
        Bookkeeper(visit.state, visit.name, site, visit.roster, visit.key, time.time) as books,
    ):
        machine = books.settle_now(visit.date, visit.wait_seconds)
    if machine.held is None:
        raise GridpactError(f"{visit.date} is not settled for this member: {machine.trouble}")
    return machine.held, machine.trouble or (None if machine.stance.readings else "it has none")


def unknown_outcome(
    outcome: Outcome, remedy: str = "run the same command again when the house can be reached"
) -> str:
    if outcome.agreement:
        return str(outcome.reason)
    return (
        f"the outcome is unknown: this member signed, then {outcome.reason}. "
        f"The trade may be binding; {remedy}"
    )
