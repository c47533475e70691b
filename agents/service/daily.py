"""`gridpact agent` without --date: tomorrow is joined at each gate."""

import contextlib
import datetime as dt
import math
import threading
import time
import unicodedata
from functools import partial
from pathlib import Path

from agents.feeds.watch import FeedWatch
from agents.plan.machine import LEAST_PATIENCE_SECONDS, AgentMachine
from agents.service.bookkeeper import Bookkeeper
from agents.service.chores import Chores, carrying_on
from agents.service.follower import Follower, asks_own_consent
from agents.service.hooks import Notify
from agents.service.live import LiveLoop
from agents.service.notices import Notice, deliver, note_outcome, read_notice, read_notify
from agents.service.one_day import Reporter, Visit, unknown_outcome, write_day_report, wrong_key
from agents.service.rehearsal import Rehearsal
from agents.service.state import DayFolder
from agents.service.witness import Witness, holdings
from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite
from agents.steer.signals import Equipment
from common.errors import GridpactError, InputError
from common.market.gates import ONE_DAY, TOO_LATE, Clock, begins, gate, next_date
from common.protocol.changes import Enacted
from common.protocol.keys import SecretKey
from common.protocol.membership import Report
from common.system.alive import Pulse
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import Settings, days_owed, gate_text
from common.system.timeline import read_application

MISSED = "the agent was not running between the gate and the start of the day"
_REMEDY = "the agent asks until the house answers"
_TURN_SECONDS = 0.25
_STOP_SECONDS = 3.0  # for a rehearsal to end; the live loop takes up to five of the ten that Docker allows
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
        settings.follow(state, clock)
        self._name = unicodedata.normalize("NFC", name)
        self._patience = wait_seconds or LEAST_PATIENCE_SECONDS
        self._check(settings.roster, settings.key)
        self._hook_file = site if isinstance(site, Path) and equipment is None else None
        self._notify = Notify()
        self._live = LiveLoop(self._name, site, state, clock, equipment)
        self._feeds = FeedWatch(site)
        self._stop = threading.Event()
        self._alive = Pulse(state)
        self._rehearsal = Rehearsal(self._name, site, state)
        self._follower: Follower | None = None
        self._witness: Witness | None = None
        self._bookkeeper: Bookkeeper | None = None
        self._questions, self._deliveries = Chores(*_PAUSE_SECONDS), Chores(*_PAUSE_SECONDS)
        self._tomorrow: dt.date | None = None
        self._decided = False
        self._join_at = -math.inf
        self._last_try: AgentMachine | None = None
        self._promised = ""

    def _check(self, roster: Roster, key: SecretKey) -> None:
        """A newcomer waits off the roster for its first day, and a leaver stays to settle."""
        name, tomorrow = self._name, next_date(roster.community, self._clock()).isoformat()
        made = [each for each in self._settings.timeline.changes if each.change.name == name]
        if any(each.change.new_key is None for each in made):
            return
        applied = read_application(self._state)
        if applied and (applied.name, applied.new_key) == (name, str(key.public)):
            retired = any(
                each.change.old_key == applied.new_key and each.act.first_day <= tomorrow for each in made
            )
            if not retired:
                return
        if key.public != roster.community.key_of(roster.community.member(name).name):
            raise InputError(wrong_key(name))

    def _is_on(self, roster: Roster) -> bool:
        member = roster.community.by_name.get(self._name)
        return bool(member and member.public_key == str(self._settings.key.public))

    def run(self, stop: threading.Event | None = None) -> None:
        self._stop = stop or self._stop
        self._read_notify()
        with self._live:
            while not self._stop.is_set():
                self._until_edited(self._settings.settling, self._settings.key)
                self._join_at = -math.inf

    def _until_edited(self, roster: Roster, key: SecretKey) -> None:
        settings, self._witness, self._bookkeeper = self._settings, None, None
        own_consent = partial(asks_own_consent, self._site)
        with contextlib.ExitStack() as stack:
            follower = Follower(settings, self._name, own_consent, self._readiness, self._restate_days)
            self._follower = stack.enter_context(follower)
            if self._is_on(roster):
                self._witness = stack.enter_context(Witness(self._state, roster, key))
                self._bookkeeper = stack.enter_context(
                    Bookkeeper(self._state, self._name, self._site, roster, key, self._clock)
                )
            is_over = True
            try:
                while not self._stop.is_set() and not settings.refresh(self._check):
                    self._turn()
                is_over = self._stop.is_set()
            finally:
                if is_over:
                    follower.take_leave()
                    self._rehearsal.finish(_STOP_SECONDS)

    def _readiness(self) -> Report:
        now = self._clock()
        date = next_date(self._settings.roster.community, now)
        date += ONE_DAY * (self._decided and date == self._tomorrow)
        return Report(
            date=date.isoformat(),
            community_digest=self._settings.timeline.on(date).community.digest,
            clock=float(now),
            has_data=self._rehearsal.has_data(date),
            own_consent=asks_own_consent(self._site),
        )

    def _restate_days(self, enacted: Enacted) -> None:
        """An agent that was away has filed the days since under the roster that it knew."""
        date = dt.date.fromisoformat(enacted.act.first_day)
        while date < next_date(self._settings.roster.community, self._clock()):
            folder, community = self._folder(date), self._settings.timeline.on(date).community
            is_open = not folder.may_be_bound and not any(folder.path.glob("settlement-*"))
            if is_open and community.is_metered and self._name in community.by_name:
                folder.store_community()
            date += ONE_DAY

    def _pulse(self) -> None:
        settings = self._settings
        self._alive()
        self._feeds.step(settings.roster.community, self._clock())
        if self._follower:
            self._follower.step()
        # A leaver is recorded and steered alone, since its last day is still to be settled.
        if roster := next(filter(self._is_on, (settings.roster, settings.settling)), None):
            self._live.follow(roster, settings.key)
        if self._witness:
            self._witness.step()
        # Under a roster that is out of date, the house would settle without this member's meter.
        if self._bookkeeper and not (settings.is_due or (self._follower and self._follower.is_behind)):
            self._bookkeeper.step()

    def _turn(self) -> None:
        self._pulse()
        community, now = self._settings.roster.community, self._clock()
        date = next_date(community, now)
        if date != self._tomorrow:
            self._turn_to(date)
        if self._settings.is_due:
            return
        if not self._is_on(self._settings.roster):
            self._say(
                f"{self._name} is not on the roster for {date} with this key; `gridpact roster` says why"
            )
        elif self._decided or now < gate(community, date):
            self._wait_for(date + ONE_DAY if self._decided else date)
        elif time.monotonic() >= self._join_at:
            with carrying_on(date):
                self._join(date)
            self._join_at = time.monotonic() + min(30.0, community.market.join_seconds / 4)
        # A controller that hangs must not make the agent late for the gate.
        if not 0 < gate(community, date) - self._clock() < self._longest_chores():
            self._do_chores(date)
        time.sleep(_TURN_SECONDS)

    def _wait_for(self, date: dt.date) -> None:
        community = self._settings.timeline.on(date).community
        if self._name in community.by_name:
            self._rehearsal.step(community, date, self._clock())
            self._say(f"waiting for the gate at {gate_text(community, date)}, to join {date}")

    def _say(self, outlook: str) -> None:
        if outlook != self._promised:
            self._promised = outlook
            log.info(outlook)

    def _folder(self, date: dt.date) -> DayFolder:
        return DayFolder(self._state / date.isoformat(), self._name, self._settings.timeline.on(date).text)

    def _turn_to(self, tomorrow: dt.date) -> None:
        """At the start and at each midnight, take stock from the disk alone."""
        self._tomorrow, self._decided, self._join_at = tomorrow, False, -math.inf
        self._last_try = None
        begun = set[dt.date]()
        with carrying_on(tomorrow):
            owed, roster_on = days_owed(self._state, tomorrow), self._settings.timeline.on
            begun.update(date for date in owed if self._name in roster_on(date).community.by_name)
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
        roster = settings.roster if self._name in settings.roster.community.by_name else settings.settling
        return Visit(roster, self._name, settings.key, self._state, date, patience, self._pulse)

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
        self._rehearsal.finish()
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
