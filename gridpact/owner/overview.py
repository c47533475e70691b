"""The page itself, put together from the state folder and the running agent's bulletin."""

import datetime as dt
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from markupsafe import Markup

from agents.history.store import History
from agents.service.bulletin import Bulletin, Tick, Turn
from agents.service.meter_folder import NO_METER, MeterSource
from common.market.gates import ONE_DAY, gate, local_time
from common.market.slots import Day, Vector
from gridpact.money.documents import statement_page
from gridpact.money.rounding import minor_decimals
from gridpact.money.statement import USUAL_DECIMALS
from gridpact.owner.concerns import Concern, reading
from gridpact.owner.days import MemberDay
from gridpact.owner.months import Month, Months, Saved, saved_in
from gridpact.owner.now import Now, concerns_of, is_fresh, now_of
from gridpact.report.page import environment

_STILL_SECONDS = 60  # as the health checks have it
_WARNINGS_KEPT, _WARNING_SECONDS = 8, 86_400


@dataclass
class DayView:
    title: str
    date: dt.date
    summary: str = "This day's records cannot be read."
    planned_saving: float | None = None
    charts: list[Markup] = field(default_factory=list)
    lacks_readings: bool = False


@dataclass
class View:
    concerns: list[Concern] = field(default_factory=list)
    now: Now | None = None
    prices: dict[str, float] = field(default_factory=dict)  # of this moment, by the keys of MemberDay.prices
    days: list[DayView] = field(default_factory=list)
    months: list[Month] = field(default_factory=list)
    saved: Saved | None = None
    has_meter: bool = True


class Overview:
    """`note_warning` may be called from any thread, and the rest from one at a time."""

    def __init__(self, bulletin: Bulletin, site: Path, state: Path, is_stale: Callable[[], bool]) -> None:
        """`is_stale` says whether an edit of the community file or the key has been refused."""
        self._bulletin, self._site, self._state, self._is_stale = bulletin, site, state, is_stale
        self._months, self._history = Months(state), History(state)
        self._warnings: dict[str, float] = {}  # when each was last logged, the oldest first
        self._warnings_lock = threading.Lock()

    def note_warning(self, text: str) -> None:
        with self._warnings_lock:
            earlier = [each for each in self._warnings.items() if each[0] != text]
            self._warnings = dict([*earlier, (text, time.monotonic())][-_WARNINGS_KEPT:])

    def bill(self, name: str) -> str | None:
        if (turn := self._bulletin.turn) is None:
            return None
        today = local_time(turn.community, turn.seconds).date()
        with reading(name, []):  # the overview says why
            month = self._months.month(name, today) if name in self._months.names(today) else None
            return statement_page(month.statement) if month and month.is_over else None
        return None

    def page(self) -> str:
        template = environment().get_template("owner.html.j2")
        if (turn := self._bulletin.turn) is None:
            return template.render(turn=None)
        community, seconds = turn.community, _seconds_at(turn, time.monotonic())
        view, moment, tick = View(), local_time(community, seconds), self._bulletin.tick
        view.concerns += self._concerns_of_service(turn)
        with reading("What your equipment is doing", view.concerns):
            self._add_now(view, turn, tick, seconds)
        meter = None
        with reading("What your site file says", view.concerns):
            meter = MeterSource.read(self._site, self._state)
            view.has_meter = bool(meter.meter or meter.history or "mqtt" in meter.site.tables)
            if community.is_metered and not view.has_meter:
                advice = "The community settles on meters, so your site shares nothing until it has one."
                view.concerns.append(Concern("No meter is set up", advice, f"{self._site}: {NO_METER}"))
        for title, days_ahead in (("Today", 0), ("Tomorrow", 1), ("Yesterday", -1)):
            shown = DayView(title, moment.date() + days_ahead * ONE_DAY)
            if days_ahead >= 0 or (self._state / shown.date.isoformat()).exists():
                view.days.append(shown)
                with reading(f"Part of {title.lower()}", view.concerns):
                    self._fill(view, shown, turn, meter, seconds)
        self._add_money(view, turn, moment.date(), seconds)
        decimals = minor_decimals(community.currency)
        return template.render(
            turn=turn,
            moment=moment,
            view=view,
            decimals=USUAL_DECIMALS if decimals is None else decimals,
            warnings=[
                (local_time(community, _seconds_at(turn, logged)), text)
                for text, logged in reversed(self._warnings.items())
                if time.monotonic() - logged < _WARNING_SECONDS
            ],
        )

    def _concerns_of_service(self, turn: Turn) -> Iterator[Concern]:
        if time.monotonic() - turn.monotonic_seconds > _STILL_SECONDS:
            yield Concern("Your agent has stood still for over a minute", "If it lasts, restart it.")
        if fault := self._bulletin.house_fault:
            advice = "Your agent keeps trying. Check this machine's network, or ask the community's operator."
            yield Concern("The community's clearing house cannot be reached", advice, fault)
        for change in self._bulletin.awaiting_consent:
            advice = "Get the code from that person, and if you agree, give it to gridpact roster --approve."
            yield Concern("A change of members waits for your consent", advice, change)
        if self._is_stale():
            advice = "Your agent goes on with the old ones. The warnings at the end of this page say why."
            yield Concern("A change to the community file or your key was refused", advice)
        if fault := self._bulletin.equipment_fault:
            advice = "Nothing is recorded or steered until the site file is mended."
            yield Concern("Your equipment is not being read", advice, fault)

    def _add_now(self, view: View, turn: Turn, tick: Tick | None, seconds: float) -> None:
        if tick is None:
            return
        view.concerns += concerns_of(tick, turn.community, seconds)
        if is_fresh(tick, seconds):
            view.now = now_of(tick, turn.community)
            if tick.decision.course == "community" and tick.decision.price_per_kwh is not None:
                view.prices["live"] = tick.decision.price_per_kwh

    def _fill(
        self, view: View, shown: DayView, turn: Turn, meter: MeterSource | None, seconds: float
    ) -> None:
        community = turn.community
        own = MemberDay.read(self._state, turn.name, community, shown.date)
        is_ahead, is_past = seconds < own.day.edges[0], seconds >= own.day.edges[-1]
        shown.summary, shown.planned_saving = own.summary, own.planned_saving
        if is_ahead and own.status is None:
            opens = gate(community, shown.date)
            shown.summary = "The plan is being made now."
            if seconds < opens:
                shown.summary = f"The plan will be made today at {local_time(community, opens):%H:%M}."
        if not is_past:
            view.concerns += own.concerns(shown.title.lower(), is_ahead)
        if not (is_past or is_ahead):
            view.prices |= {key: float(each[own.day.slot_at(seconds)]) for key, each in own.prices.items()}
        measured_kw = None if is_ahead else self._measured_kw(own.day, meter)
        if chart := own.meter_chart(measured_kw):
            shown.charts.append(chart)
            shown.lacks_readings = not is_ahead and measured_kw is None
        if chart := own.price_chart(self._state, community.currency):
            shown.charts.append(chart)

    def _measured_kw(self, day: Day, meter: MeterSource | None) -> Vector | None:
        """The meter's own file where it has a reading, and else what the agent recorded."""
        measured_kw = self._history.meter_kw(day)
        if meter and meter.meter:
            filed_kw = meter.inflow_kw(day, [])
            measured_kw = np.where(np.isnan(filed_kw), measured_kw, filed_kw)
        return None if np.isnan(measured_kw).all() else measured_kw

    def _add_money(self, view: View, turn: Turn, today: dt.date, seconds: float) -> None:
        for name in self._months.names(today):
            with reading(f"The bill of {name}", view.concerns):
                if month := self._months.month(name, today):
                    view.concerns += month.concerns(self._state, turn.name, turn.community, today, seconds)
                    view.months.append(month)
        view.saved = saved_in(view.months)


def _seconds_at(turn: Turn, monotonic_seconds: float) -> float:
    """By the service's clock."""
    return turn.seconds + monotonic_seconds - turn.monotonic_seconds
