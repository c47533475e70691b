"""`gridpact agent` without --date: tomorrow is joined at each gate."""

import datetime as dt
import math
import threading
import time
from pathlib import Path

from agents.feeds.watch import FeedWatch
from agents.plan.machine import LEAST_PATIENCE_SECONDS, AgentMachine
from agents.service.bookkeeper import Bookkeeper
from agents.service.chores import Chores, carrying_on
from agents.service.hooks import Notify
from agents.service.live import LiveLoop
from agents.service.notices import Notice, deliver, note_outcome, read_notice, read_notify
from agents.service.one_day import Reporter, Visit, unknown_outcome, write_day_report, wrong_key
from agents.service.state import DayFolder
from agents.service.witness import Witness, holdings
from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite
from agents.steer.signals import Equipment
from common.errors import GridpactError, InputError
from common.market.gates import ONE_DAY, TOO_LATE, Clock, begins, gate, next_date
from common.protocol.keys import SecretKey
from common.system.alive import Pulse
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import Settings, days_owed, gate_text

MISSED = "the agent was not running between the gate and the start of the day"
_REMEDY = "the agent asks until the house answers"
_TURN_SECONDS = 0.25
_ASK_SECONDS = 10.0  # for the house's word on a past day; the next gate may be waiting
_PAUSE_SECONDS = 2.0, 300.0  # the first and the longest


class AgentService:
    def __init__(
        self,
        settings: Settings,
        name: str,
        site: Path | SiteSource,
        state: Path,
        wait_seconds: float | None,
        report: Reporter,
        clock: Clock = time.time,
        equipment: Equipment | None = None,
    ) -> None:
        """A program that brings its own `equipment` is the controller too, so no hook is called."""
        self._settings = settings
        self._site = site
        self._state = state
        self._clock = clock
        self._report = report
        self._name = settings.roster.community.member(name).name
        self._patience = wait_seconds or LEAST_PATIENCE_SECONDS
        self._check(settings.roster, settings.key)
        self._hook_file = site if isinstance(site, Path) and equipment is None else None
        self._notify = Notify()
        self._live = LiveLoop(self._name, site, state, clock, equipment)
        self._feeds = FeedWatch(site)
        self._stop = threading.Event()
        self._alive = Pulse(state)
        self._witness: Witness | None = None
        self._bookkeeper: Bookkeeper | None = None
        self._questions, self._deliveries = Chores(*_PAUSE_SECONDS), Chores(*_PAUSE_SECONDS)
        self._tomorrow: dt.date | None = None
        self._decided = False
        self._join_at = -math.inf
        self._last_try: AgentMachine | None = None
        self._promised = ""

    def _check(self, roster: Roster, key: SecretKey) -> None:
        if key.public != roster.community.key_of(roster.community.member(self._name).name):
            raise InputError(wrong_key(self._name))

    def run(self, stop: threading.Event | None = None) -> None:
        self._stop = stop or self._stop
        self._read_notify()
        with self._live:
            while not self._stop.is_set():
                self._until_edited(self._settings.roster, self._settings.key)
                self._join_at = -math.inf

    def _until_edited(self, roster: Roster, key: SecretKey) -> None:
        with (
            Witness(self._state, roster, key) as self._witness,
            Bookkeeper(self._state, self._name, self._site, roster, key, self._clock) as self._bookkeeper,
        ):
            while not self._stop.is_set() and not self._settings.refresh(self._check):
                self._turn()

    def _pulse(self) -> None:
        self._alive()
        self._feeds.step(self._settings.roster.community, self._clock())
        self._live.follow(self._settings.roster, self._settings.key)
        if self._witness:
            self._witness.step()
        if self._bookkeeper:
            self._bookkeeper.step()

    def _turn(self) -> None:
        self._pulse()
        community, now = self._settings.roster.community, self._clock()
        date = next_date(community, now)
        if date != self._tomorrow:
            self._turn_to(date)
        if self._decided or now < gate(community, date):
            self._say_next(date + ONE_DAY if self._decided else date)
        elif time.monotonic() >= self._join_at:
            with carrying_on(date):
                self._join(date)
            self._join_at = time.monotonic() + min(30.0, community.market.join_seconds / 4)
        # A controller that hangs must not make the agent late for the gate.
        if not 0 < gate(community, date) - self._clock() < self._longest_chores():
            self._do_chores(date)
        time.sleep(_TURN_SECONDS)

    def _say_next(self, date: dt.date) -> None:
        opens = gate_text(self._settings.roster.community, date)
        if opens != self._promised:
            self._promised = opens
            log.info(f"waiting for the gate at {opens}, to join {date}")

    def _folder(self, date: dt.date) -> DayFolder:
        return DayFolder(self._state / date.isoformat(), self._name, self._settings.roster.text)

    def _turn_to(self, tomorrow: dt.date) -> None:
        """At the start and at each midnight, take stock from the disk alone."""
        self._tomorrow, self._decided, self._join_at = tomorrow, False, -math.inf
        self._last_try = None
        begun = set()
        with carrying_on(tomorrow):
            begun.update(days_owed(self._state, tomorrow))
            holdings(self._state)
            notice = read_notice(self._folder(tomorrow))
            # If a day that has not begun is marked as missed, a wrong clock did it.
            self._decided = bool(notice and notice.final and notice.status != "missed")
        begun.update(date for date in DayFolder.pledged_dates(self._state) if date < tomorrow)
        for date in sorted(begun):
            self._pulse()
            with carrying_on(date):
                self._close(date)
        self._deliveries.add(tomorrow - ONE_DAY)
        if self._decided:
            self._deliveries.add(tomorrow)

    def _close(self, date: dt.date) -> None:
        folder = self._folder(date)
        notice = read_notice(folder)
        if folder.may_be_bound or not (notice and notice.final):
            result = folder.result()
            reason = None if result else notice.reason if notice else MISSED
            if folder.may_be_bound and not (notice and notice.status == "unknown"):
                reason = "this member signed, and its agent stopped before it heard the outcome"
            self._conclude(date, reason, final=True, missed=notice is None)
        if folder.pledge():
            self._questions.add(date)

    def _visit(self, date: dt.date, patience: float) -> Visit:
        settings = self._settings
        return Visit(settings.roster, self._name, settings.key, self._state, date, patience, self._pulse)

    def _join(self, date: dt.date) -> None:
        midnight = begins(self._settings.roster.community, date)

        def objection(joined: bool) -> str | None:
            if self._clock() >= midnight:
                return TOO_LATE
            if self._stop.is_set():
                return "the agent was stopped"
            return "the community file or the key changed" if not joined and self._settings.edited else None

        visit = self._visit(date, self._patience)
        if visit.folder.settled():
            self._decided = self._conclude(date, None, final=True).final
            return
        site, fault = self._prepare(visit)
        if fault and not visit.folder.may_be_bound:
            self._conclude(date, fault, final=False)
        visit.last_try = self._last_try
        try:
            outcome, answered = visit.join(site, objection)
        finally:
            self._last_try = visit.last_try
        if visit.folder.may_be_bound and outcome.result is None:
            reason: str | None = unknown_outcome(outcome, _REMEDY)
        else:
            reason = fault or outcome.reason
        self._decided = self._conclude(date, reason, final=answered).final

    def _prepare(self, visit: Visit) -> tuple[PreparedSite | None, str | None]:
        try:
            return visit.prepare(self._site), None
        except GridpactError as error:
            return None, str(error)
        except Exception as error:  # whatever a file holds, it may cost only its own day
            place = self._site if isinstance(self._site, Path) else self._site.place
            return None, f"{place} could not be prepared: {error!r}"

    def _conclude(self, date: dt.date, reason: str | None, *, final: bool, missed: bool = False) -> Notice:
        folder = self._folder(date)
        before, result = read_notice(folder), folder.result()
        if (
            self._settings.roster.community.is_metered
            and not folder.may_be_bound
            and not (before and before.final)
        ):
            folder.store_community()  # the day is settled under it, with or without a plan
        if result:
            write_day_report(result, folder, self._report)
        notice = note_outcome(folder, reason, final=final, missed=missed)
        if not before or (notice.event, notice.reason) != (before.event, before.reason):
            fields = {"date": notice.date, "status": notice.status}
            if result and notice.status == "agreed":
                saving = result["members"][self._name]["saving"]
                log.info(
                    f"{date}: agreed, saving {saving:z,.2f} {result['currency']}; see {folder.path}", **fields
                )
            else:
                still_open = date >= next_date(self._settings.roster.community, self._clock())
                hopeful = still_open and notice.status == "no_agreement" and not notice.final
                more = "; still trying" if hopeful else ""
                log.warning(f"{date}: {notice.status.replace('_', ' ')}: {notice.reason}{more}", **fields)
        self._deliveries.add(date)
        return notice

    def _longest_chores(self) -> float:
        return _ASK_SECONDS + self._notify.timeout_seconds * len(self._notify.channels)

    def _do_chores(self, tomorrow: dt.date) -> None:
        if date := self._questions.due():
            with carrying_on(date):
                try:
                    outcome = self._visit(date, _ASK_SECONDS).ask()
                finally:
                    self._questions.postpone(date)
                if outcome is None or outcome.result:
                    self._conclude(date, None, final=True)
                    self._questions.drop(date)
                else:
                    self._conclude(date, unknown_outcome(outcome, _REMEDY), final=False)
        # A controller has no use for a day that is over, and might take its schedule for the newest.
        while (date := self._deliveries.due()) and date < tomorrow - ONE_DAY:
            self._deliveries.drop(date)
        if date and self._hook_file:
            done, readable = False, self._read_notify()
            with carrying_on(date):
                done = deliver(self._folder(date), self._notify, self._hook_file.parent, self._pulse)
            if done and readable:
                self._deliveries.drop(date)
            else:
                self._deliveries.postpone(date)

    def _read_notify(self) -> bool:
        try:
            self._notify = read_notify(self._hook_file) if self._hook_file else Notify()
        except InputError as error:
            log.warning(f"{error}; [notify] stays as it was")
            return False
        return True
