"""An appliance's programme, which may start at another time but then runs to its end."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from agents.site.assets.base import exceeds
from agents.site.assets.bidder import OVERRULING, Bidder, Curve, Moment, Prospect, plausible_power
from agents.site.assets.device import Choice, Device
from agents.solving.program import Linear, Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Vector

# A run is under way once it has used the first share of its energy, or any of it while it draws the second
# share of its highest power. Standby reaches neither.
_BEGUN, _AWAKE = 0.1, 0.05
_PROMPT_HOURS = 10 / 60  # into a slot: a later start would run on into the slot after its last
_SHARP = 0.01  # of the softness: the range of prices over which it goes from waiting to starting
_TIPPING = 0.25  # the chance that its own draw turns a surplus into a shortfall
_SURPRISE = 4  # times its highest power: more is a faulty reading


@dataclass(frozen=True)
class Run:
    """Slots count from the start of the span."""

    power_kw: Vector  # from its first slot to its last
    preferred_start: int
    starts: NDArray[np.intp]  # those that keep it within its day and its limit
    discomforts: Vector  # the cost of each
    missed_discomfort: float  # of not running at all

    @staticmethod
    def of(preferred_kw: Vector, max_kw: Vector, part: slice, cost_per_kw_squared: float) -> "Run | None":
        """Where it fits nowhere, it stays where it is."""
        used = part.start + np.flatnonzero(preferred_kw[part])
        if not len(used):
            return None
        first, power_kw = int(used[0]), preferred_kw[used[0] : used[-1] + 1]
        if len(power_kw) == part.stop - part.start > len(used):
            # It runs through midnight, so it begins after its longest pause and ends on the morning's slots.
            pause = int(np.diff(used).argmax())
            joined_kw = np.append(
                preferred_kw[used[pause + 1] : part.stop], preferred_kw[first : used[pause] + 1]
            )
            if len(joined_kw) <= len(power_kw) / 2 and len(_fitting(joined_kw, max_kw[part])):
                first, power_kw = int(used[pause + 1]), joined_kw
        fitting = _fitting(power_kw, max_kw[part])
        offsets = fitting if len(fitting) else used[:1] - part.start
        wished_kw = sliding_window_view(preferred_kw[part], len(power_kw))
        moved = 2 * np.maximum(power_kw @ power_kw - wished_kw[offsets] @ power_kw, 0.0)  # Σ (x − preferred)²
        return Run(
            power_kw,
            first,
            part.start + offsets,
            cost_per_kw_squared * moved,
            cost_per_kw_squared * float(power_kw @ power_kw),
        )

    @property
    def slots(self) -> NDArray[np.intp]:
        """A row for each start."""
        return self.starts[:, None] + np.arange(len(self.power_kw))


def _fitting(power_kw: Vector, max_kw: Vector) -> NDArray[np.intp]:
    """The starts at which a programme keeps within its limit."""
    return np.flatnonzero(~exceeds(power_kw, sliding_window_view(max_kw, len(power_kw))).any(axis=1))


def add_starts(program: Program, runs: list[Run], power: Linear) -> Linear:
    """1 in the slot in which a run starts. Among equal starts, it prefers the nearest to its own."""
    allowed, discomforts, distances = np.zeros((3, program.slots))
    for run in runs:
        allowed[run.starts], discomforts[run.starts] = 1.0, run.discomforts
        distances[run.starts] = program.slot_hours * np.abs(run.starts - run.preferred_start)
    starts = program.variables(0.0, allowed, cost=discomforts, tie_break=distances, unit=1.0)
    drawn = program.constant()
    for run in runs:
        columns = starts.columns[run.starts].repeat(len(run.power_kw))
        drawn += Linear(
            np.zeros(program.slots), run.slots.ravel(), columns, np.tile(run.power_kw, len(run.starts))
        )
        skipped = program.variables(0.0, 1.0, cost=run.missed_discomfort, unit=1.0, count=1)
        program.equate(Linear.of(starts.columns[run.starts]).total() + skipped, 1.0)
    program.equate(power - drawn)
    return starts


class Appliance(Device):
    """It starts when it is planned or told to, or at its last chance, and nothing stops it then."""

    def __init__(self, run: Run, slots: int, hours: float, planned_start: int | None) -> None:
        super().__init__(slots)
        self._run, self._hours = run, hours
        self._due = run.preferred_start if planned_start is None else planned_start
        self._started: int | None = None

    def _to_come_kw(self, slot: int) -> Vector:
        done = 0 if self._started is None else slot - self._started
        return self._run.power_kw[done:]

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        draw_kw = float(self._to_come_kw(slot)[:1].sum())
        if self._started is not None:
            return Choice(-draw_kw, -draw_kw, -draw_kw)
        if slot not in self._run.starts:
            return Choice(0.0, 0.0, 0.0)
        duty_kw = draw_kw * (slot == self._run.starts[-1])
        return Choice(-draw_kw, -draw_kw * (slot >= self._due), -duty_kw, least_on_kw=draw_kw, can_stop=True)

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(-supply_kw, self._hours * float(self._to_come_kw(slot).sum()))

    def run(self, slot: int, supply_kw: float) -> None:
        if self._started is None and supply_kw < 0:
            self._started = slot
            self.cost = float(self._run.discomforts[self._run.starts == slot].sum())
        if self._started is None and slot == self._run.starts[-1]:
            self.failed = "found no room for its run"
        super().run(slot, supply_kw)


class ApplianceBidder(Bidder):
    """It starts at a price that makes this run cheaper than any later one is expected to be."""

    def __init__(self, run: Run, max_kw: Vector, day_slots: int, hours: float) -> None:
        self._run, self._max_kw, self._day_slots, self._hours = run, max_kw, day_slots, hours
        self._whole_kwh = self.daily_kwh = hours * float(run.power_kw.sum())
        self._running_kw: float | None = None

    def claim_kw(self) -> Vector:
        return np.minimum(self._max_kw, float(self._run.power_kw.max()))

    def _fits(self, room_kw: Vector) -> NDArray[np.bool_]:
        return np.asarray(~exceeds(self._run.power_kw, room_kw[self._run.slots]).any(axis=1))

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        run, self._softness = self._run, prospect.softness
        self._prices = (1 - _TIPPING) * prospect.prices.mean(
            axis=0
        ) + _TIPPING * prospect.shortfall_price.mean(axis=0)
        # Among equal prices it keeps to its preferred time.
        reluctance = (
            prospect.softness * self._whole_kwh * np.abs(run.starts - run.preferred_start) / self._day_slots
        )
        self._costs = self._hours * self._prices[run.slots] @ run.power_kw + run.discomforts + reluctance
        self._has_room = self._fits(room_kw) | ~self._fits(room_kw).any()

    def _used_kwh(self, measured: Measurement) -> float:
        return self._whole_kwh - (measured.level or 0.0)

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        is_begun = self._used_kwh(measured) > _BEGUN * self._whole_kwh
        return is_begun or bool(self._fits(room_kw)[self._run.starts >= moment.slot].any())

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return plausible_power(measured, 0.0, _SURPRISE * self._run.power_kw.max())

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        run, draw_kw, used_kwh = self._run, self.draw_kw(moment, measured), self._used_kwh(measured)
        self._running_kw, self.least_on_kw = None, 0.0
        is_awake = draw_kw > _AWAKE * run.power_kw.max() and exceeds(self._whole_kwh, measured.level or 0.0)
        if is_awake or used_kwh > _BEGUN * self._whole_kwh:
            ahead = exceeds(self._hours * run.power_kw.cumsum(), used_kwh)
            self._running_kw = float(run.power_kw[ahead][:1].sum()) or (draw_kw if is_awake else 0.0)
            return Curve.fixed(draw_kw)
        now, later = run.starts == moment.slot, (run.starts > moment.slot) & self._has_room
        is_late = self._hours - moment.left_hours > _PROMPT_HOURS and moment.slot + 1 not in run.starts
        if not now.any() or (later.any() and (is_late or not self._has_room[now].all())):
            return Curve.fixed(0.0)
        first_kw = self.least_on_kw = float(run.power_kw[0])
        if not later.any():
            return Curve(OVERRULING * np.array([1.0, 2.0]), np.array([first_kw, 0.0]))
        gain = self._costs[later].min() - self._costs[now][0]
        price = self._prices[moment.slot] + gain / (self._hours * first_kw)
        return Curve(price + _SHARP * self._softness * np.array([-0.5, 0.5]), np.array([first_kw, 0.0]))

    def command(self, draw_kw: float) -> Command:
        if self._running_kw is not None:
            draw_kw = self._running_kw
        elif draw_kw < self._run.power_kw[0] / 2:
            draw_kw = 0.0
        return Command("run", draw_kw) if draw_kw > 0 else Command("hold")
