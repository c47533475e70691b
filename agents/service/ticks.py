"""One tick of a site with equipment: read, record, bid, decide, apply."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from agents.history.readings import entries, readings_of
from agents.history.recorder import Recorder
from agents.history.sites import is_recorded
from agents.service.bulletin import Tick, bulletin
from agents.service.live_days import read_outlook
from agents.service.steering import Steering
from agents.site.file import SiteSource
from agents.steer.signals import TICKS_VALID, Command, Course, Decision, Equipment, Outlook, Snapshot
from common.errors import GridpactError
from common.market.community import Community
from common.market.gates import local_time
from common.market.live import LiveBid, LiveOutcome
from common.system.logs import log

Trade: TypeAlias = Callable[[LiveBid], LiveOutcome | None]

RECORDING_SECONDS = 30  # a tick where there is no live market
_QUIET_SECONDS = 3600.0  # before a fault that has ended is worth another line in the log
_OUTLOOK_SECONDS = 300.0  # a signature's outcome can arrive after the day has begun
_STEERING = "cannot steer"
_COURSES: dict[Course, str] = {
    "community": "steering with the community's price",
    "alone": "steering alone, against the site's own tariff",
    "released": "every device is left to itself",
}


class Ticks:
    """A tick never raises. Whatever fails is logged, and a failure to decide releases every device."""

    def __init__(
        self,
        community: Community,
        name: str,
        source: SiteSource,
        state: Path,
        equipment: Equipment,
        recorder: Recorder,
    ) -> None:
        self._community, self._name, self._source, self._state = community, name, source, state
        self._equipment, self._recorder = equipment, recorder
        self._steering = Steering(community, name, source, state) if community.is_live else None
        self.seconds_apart = community.market.live_seconds or RECORDING_SECONDS
        self._in_force: Decision | None = None
        self._outlook: tuple[object, Outlook | None] = None, None
        self._faults: dict[str, tuple[str, float]] = {}  # by step: the last one, and when it last occurred

    def tick(self, seconds: float, trade: Trade) -> None:
        snapshot = Snapshot(None)
        with self._carrying_on("cannot read the equipment", seconds):
            snapshot = self._equipment.read()
        with self._carrying_on("cannot record the readings", seconds):
            self._record(seconds, snapshot)
        decision = self._decide(self._steering, seconds, snapshot, trade) if self._steering else None
        if decision is None:
            decision = self._released(seconds, *self._faults.get(_STEERING, ())[:1])
        with self._carrying_on("cannot read today's plan", seconds):
            decision = replace(decision, outlook=self._todays_outlook(seconds))
        self._apply(decision)
        faults = (f"{step}: {fault}" for step, (fault, last) in self._faults.items() if last == seconds)
        bulletin().tick = Tick(snapshot, decision, tuple(faults))
        if self._steering:
            with self._carrying_on("cannot prepare the next tick", seconds):
                self._steering.between_ticks(seconds)

    def release(self, seconds: float, reason: str) -> None:
        """Hand the devices back at once, where otherwise they would wait for their commands to expire."""
        if self._steering and self._in_force:
            self._apply(self._released(seconds, reason))

    def _decide(
        self, steering: Steering, seconds: float, snapshot: Snapshot, trade: Trade
    ) -> Decision | None:
        """A site that cannot steer still bids, for nothing: silence would cost the others their tick."""
        helm, bid, outcome = None, LiveBid.nothing(), None
        with self._carrying_on(_STEERING, seconds):
            ready = steering.helm(seconds)
            helm, bid = ready, ready.bid(seconds, snapshot)
        with self._carrying_on("cannot reach the live market", seconds):
            outcome = trade(bid)
        with self._carrying_on(_STEERING, seconds):
            return helm.decide(outcome) if helm else None
        return None

    def _record(self, seconds: float, snapshot: Snapshot) -> None:
        readings = readings_of(snapshot, self._source, self._in_force)
        if readings.unread and snapshot.meter_kw is not None and is_recorded(self._source):
            unread = ", ".join(readings.unread)
            self._say("the loads cannot be worked out from the meter", f"no power of {unread}", seconds)
        self._recorder.add(seconds, self.seconds_apart, readings.power_kw, readings.levels)

    def _released(self, seconds: float, *reasons: str) -> Decision:
        """With no live market the devices are someone else's to command."""
        keys = [key for key, _ in entries(self._source.tables) if key.kind != "loads" and self._steering]
        expires = seconds + TICKS_VALID * self.seconds_apart
        return Decision(seconds, expires, "released", dict.fromkeys(keys, Command("auto")), warnings=reasons)

    def _todays_outlook(self, seconds: float) -> Outlook | None:
        date = local_time(self._community, seconds).date()
        if (period := (date, seconds // _OUTLOOK_SECONDS)) != self._outlook[0]:
            self._outlook = period, None
            self._outlook = period, read_outlook(self._state, self._name, date)
        return self._outlook[1]

    def _apply(self, decision: Decision) -> None:
        before, self._in_force = self._in_force, decision
        with self._carrying_on("cannot command the equipment", decision.seconds):
            self._equipment.apply(decision)
        if self._steering and not (before and before.course == decision.course):
            reasons = "".join(f"; {warning}" for warning in decision.warnings)
            log.info(_COURSES[decision.course] + reasons, course=decision.course)

    @contextlib.contextmanager
    def _carrying_on(self, step: str, seconds: float) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the equipment may be anyone's code
            self._say(step, str(error) if isinstance(error, GridpactError) else repr(error), seconds)

    def _say(self, step: str, fault: str, seconds: float) -> None:
        """Once for as long as a step keeps failing, and not once a tick."""
        if step not in self._faults or abs(seconds - self._faults[step][1]) > _QUIET_SECONDS:
            log.warning(f"{step}: {fault}")
        self._faults[step] = fault, seconds
