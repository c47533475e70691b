"""`gridpact agent` for one day."""

import datetime as dt
import time
from dataclasses import dataclass
from pathlib import Path

from agents.machine import AgentMachine, Outcome
from agents.notices import deliver, note_outcome, read_notify
from agents.prepare import PreparedSite
from agents.results import Document
from agents.shell import Agent, Objection, take_part
from agents.site import SiteSource
from agents.state import DayFolder
from common.alive import Pulse
from common.community import Community, parse_community
from common.errors import GridpactError, InputError, Interrupted, NoAgreementError
from common.files import exclusive
from common.keys import SecretKey
from common.logs import log
from common.messages import Rejected, ToAgent
from common.tomlfile import read_text
from gridpact.remote.setup import Roster, load_key
from gridpact.report import write_report
from gridpact.sites import prepare_member
from gridpact.terminal import print_result


@dataclass
class Visit:
    """One member's call on the house about one day. Each outcome is on disk when it is returned."""

    roster: Roster
    name: str
    key: SecretKey
    state: Path
    date: dt.date
    wait_seconds: float | None
    last_try: AgentMachine | None = None

    @property
    def folder(self) -> DayFolder:
        return self._folder(self.roster.text)

    def join(self, site: PreparedSite | None, objection: Objection | None = None) -> tuple[Outcome, bool]:
        """Also returns whether the house had its say. With no site, the agent sits the day out."""
        community = self.roster.community
        if (then := self._when_signed()) and then[0].digest != community.digest:
            outcome, word = self._talk(*then, None, objection)
            if not (isinstance(word, Rejected) and word.cause == "community"):
                return outcome, outcome.result is not None
        outcome, word = self._talk(community, self.roster.text, site, objection)
        return outcome, word is not None and not isinstance(word, Rejected)

    def ask(self) -> Outcome | None:
        """What came of a signature, if there is one to ask about."""
        then = None if self.folder.settled() else self._when_signed()
        return self._talk(*then, None, None)[0] if then else None

    def _folder(self, community_file: str) -> DayFolder:
        return DayFolder(self.state / self.date.isoformat(), self.name, community_file)

    def _when_signed(self) -> tuple[Community, str] | None:
        """An agreement verifies only against the roster of its day. The call is made with today's keys."""
        if self.folder.pledge() is None:
            return None
        path = self.folder.path / "community.toml"
        text = read_text(path) if path.exists() else self.roster.text
        return parse_community(text, str(path)), text

    def _talk(
        self, community: Community, text: str, site: PreparedSite | None, objection: Objection | None
    ) -> tuple[Outcome, ToAgent | None]:
        folder, today, name, key = self._folder(text), self.roster.community, self.name, self.key
        pledge, day = folder.pledge(), community.day(self.date)
        machine = AgentMachine(community, day, name, key, site, time.monotonic(), pledge, self.wait_seconds)
        if self.last_try:
            machine.follow(self.last_try)
        self.last_try = machine

        def stop(reason: str) -> Outcome:
            if machine.outcome is None:
                machine.give_up(reason)
            assert machine.outcome is not None
            folder.store_outcome(machine.outcome)
            return machine.outcome

        if key.public != today.key_of(name):
            return stop(wrong_key(name)), None
        agent = Agent(machine, key, folder, objection, not (site or pledge), pledge.attempt if pledge else 0)
        try:
            (word,) = take_part([agent], self.roster.address, today.key_of(None), pulse=Pulse(self.state))
        except Interrupted as signal:
            outcome = stop(f"the agent was {signal}")
            if outcome.result is None and folder.may_be_bound:
                log.warning(unknown_outcome(outcome, "start the agent again to find out"))
            raise
        assert machine.outcome is not None
        return machine.outcome, word


def wrong_key(name: str) -> str:
    return f"wrong key: the secret key does not match the public_key of {name!r} on the roster"


def find_outcome(
    roster: Roster,
    name: str,
    source: Path | SiteSource,
    key: SecretKey,
    state: Path,
    date: dt.date,
    wait_seconds: float | None = None,
) -> Outcome:
    """Take part in a day, or learn how it ended. The outcome is on disk when this returns."""
    name = roster.community.member(name).name
    return _find(Visit(roster, name, key, state, date, wait_seconds), source)[0]


def _find(visit: Visit, source: Path | SiteSource) -> tuple[Outcome, bool]:
    community = visit.roster.community
    if settled := visit.folder.settled():
        return settled, True
    pledge = visit.folder.pledge()
    try:
        site = prepare_member(source, community, visit.name, community.day(visit.date), log.warning)
    except InputError as error:
        if pledge is None:
            raise
        site = None
        log.warning(f"{error}; only asking what came of the offer that was signed")
    return visit.join(site)


def write_day_report(result: Document, folder: DayFolder) -> None:
    try:
        write_report(result, folder.path / "report.html")
    except Exception as error:  # the schedule is on disk, and the controller has yet to hear of it
        log.warning(f"the report in {folder.path} could not be written: {error!r}")


def join_one_day(
    community_file: Path,
    name: str,
    site: Path,
    key: Path,
    state: Path,
    date: dt.date,
    wait_seconds: float | None,
) -> None:
    roster, secret = Roster.read(community_file), load_key(key)
    visit = Visit(roster, roster.community.member(name).name, secret, state, date, wait_seconds)
    with exclusive(state):
        pulse = Pulse(state)
        pulse()
        outcome, answered = _find(visit, site)
        if outcome.result:
            write_day_report(outcome.result, visit.folder)
        note_outcome(visit.folder, outcome.reason, final=answered)
        try:
            deliver(visit.folder, read_notify(site), site.parent, pulse)
        except InputError as error:
            log.warning(f"{error}; no controller was told")
    if outcome.result is None:
        raise GridpactError(unknown_outcome(outcome))
    log.info(f"wrote result.json, schedule.csv and report.html to {state / date.isoformat()}")
    print_result(outcome.result)
    if outcome.agreement is None:
        raise NoAgreementError(f"no agreement: {outcome.reason}")


def unknown_outcome(
    outcome: Outcome, remedy: str = "run the same command again when the house can be reached"
) -> str:
    if outcome.agreement:
        return str(outcome.reason)
    return (
        f"the outcome is unknown: this member signed, then {outcome.reason}. "
        f"The trade may be binding; {remedy}"
    )
