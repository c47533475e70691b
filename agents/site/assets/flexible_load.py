"""A load that needs a day's energy and would rather keep its preferred shape: equations (5)-(7)."""

import contextlib
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PrivateAttr, StrictBool

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Power, Rating, crossed, exceeds, read_series
from agents.site.assets.bidder import (
    CURVE_POINTS,
    OVERRULING,
    Bidder,
    Curve,
    Moment,
    Prospect,
    plausible,
    plausible_power,
)
from agents.site.assets.device import Choice, Device
from agents.site.assets.runs import Appliance, ApplianceBidder, Run, add_starts
from agents.site.assets.wishes import Band, Rank, Wishes
from agents.solving.program import Linear, Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import NonNegative

_WORTHS = np.linspace(0.0, 1.0, 101)  # at which its use in the rest of the day is worked out
_NOTICEABLE = 1e-3  # of its energy
_SURPRISE = 4  # times its highest limit, which may be a forecast: more is a faulty reading


class FlexibleLoad(Asset):
    preferred_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    max_kw: Power
    energy_kwh: NonNegative | None = None
    discomfort: NonNegative
    in_one_run: StrictBool = False

    charts = (Chart("Flexible load", "kW", {"": 1}, guide="preferred"),)
    uncertain: ClassVar = dict.fromkeys(("preferred_kw", "min_kw", "max_kw"), (Quantity.POWER, True))
    level_key = "owed_kwh"  # no plan has it: only a real day can leave energy owing

    _owed_kwh: float = PrivateAttr(0.0)

    def _asked_kwh(self, day: Day, part: slice) -> float:
        return day.slot_hours * self.preferred_kw[part].sum() if self.energy_kwh is None else self.energy_kwh

    def needed_kwh(self, day: Day, part: slice = slice(None)) -> float:
        """As far as its own limits allow."""
        least, most = (day.slot_hours * each[part].sum() for each in (self.min_kw, self.max_kw))
        asked = self._asked_kwh(day, part)
        return asked if self.in_one_run else float(min(max(asked, least), most))

    def runs(self, day: Day) -> list[Run]:
        """One for each day on which it runs in one go."""
        parts = day.parts if self.in_one_run else ()
        runs = (
            Run.of(self.preferred_kw, self.max_kw, part, day.slot_hours * self.discomfort) for part in parts
        )
        return [run for run in runs if run]

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_kw", "max_kw", day)
        if self.in_one_run and (self.energy_kwh is not None or self.min_kw.any()):
            yield "in_one_run takes the whole run from preferred_kw; remove energy_kwh and min_kw"

    def remarks(self, day: Day) -> Iterable[str]:
        asked, needed = self._asked_kwh(day, day.parts[0]), self.needed_kwh(day, day.parts[0])
        wanted = f"{'preferred_kw' if self.energy_kwh is None else 'energy_kwh'} asks for {asked:g} kWh, but"
        if exceeds(asked, needed):
            yield f"{wanted} max_kw allows only {needed:g} kWh"
        if exceeds(needed, asked):
            yield f"{wanted} min_kw already takes {needed:g} kWh"
        if (granted := self.band(day).lowest[0]) < (1 - _NOTICEABLE) * needed:
            outcome = "no room for the run" if self.in_one_run else f"only {granted:.4g} kWh for it"
            yield f"{wanted} the site's own supply leaves {outcome}"
        for run in self.runs(day):
            if exceeds(run.power_kw, self.max_kw[run.slots[0]]).any():
                yield "the run fits nowhere within max_kw, so it stays where preferred_kw has it"

    def wishes(self, day: Day) -> Wishes:
        """Its level is each day's energy."""
        needed = np.array([self.needed_kwh(day, part) for part in day.parts])
        return Wishes(Band(0 * needed, needed), {Rank.USE: Band.above(needed)})

    def limits_kw(self, day: Day) -> tuple[Vector, Vector]:
        """Once the site has decided where a run starts, both are that run."""
        if not self.in_one_run:
            return self.min_kw, self.max_kw
        most_kw = np.zeros(day.slots)
        for run in self.runs(day):
            for slots in run.slots if self._on is None else run.slots[self._on[run.starts]]:
                most_kw[slots] = np.maximum(most_kw[slots], run.power_kw)
        return most_kw * (self._on is not None), most_kw

    def add_to(self, program: Program, day: Day) -> Part:
        hours, band, is_open = day.slot_hours, self.band(day), self._on is None and bool(self.runs(day))
        least, most = (each.copy() for each in self.limits_kw(day))
        for part, total in zip(day.parts, band.highest / hours, strict=True):
            # No slot can take more than the day needs, however generous max_kw is.
            most[part] = np.minimum(most[part], least[part] + max(total - least[part].sum(), 0))
        # While its start is open, each start bears its own discomfort.
        discomfort = 0.0 if is_open else hours * self.discomfort
        power = program.variables(least, most, quadratic=discomfort, preferred=self.preferred_kw)
        dates = np.repeat(np.arange(day.days), [part.stop - part.start for part in day.parts])
        totals = Linear(np.zeros(day.days), dates, power.columns, power.weights)
        program.limit(totals, band.lowest / hours, band.highest / hours)
        starts = add_starts(program, self.runs(day), power) if is_open else None
        return Part(-power, schedule=power, level=hours * totals, switches=starts)

    def ratings(self) -> list[Rating]:
        return [Rating.of(self, key) for key in self.uncertain]

    @staticmethod
    def consumed_kw(schedule: list[float]) -> float:
        return sum(schedule)

    def demands_kw(self) -> dict[str, Vector]:
        return {"min_kw": self.min_kw}

    def shedding(self, unserved: Vector, curtailed: Vector) -> Self:
        return self.model_copy(update={"min_kw": (1 - unserved) * self.min_kw})

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        """A forecast gives way to what the file states, and the limits to the preferred shape."""
        with contextlib.suppress(ValueError, KeyError, TypeError):  # validation explains these
            preferred, least, most = (
                read_series(
                    Quantity.POWER, False, (table | {"min_kw": table.get("min_kw", 0.0)})[key], context
                )
                for key in cls.uncertain
            )
            if "preferred_kw" in forecast:
                low = -np.inf if "min_kw" in forecast else least
                high = np.inf if "max_kw" in forecast else most
                table["preferred_kw"] = preferred = np.clip(preferred, low, high)
            energy_kwh = table.get("energy_kwh")
            shape = (
                preferred
                if energy_kwh is None
                else preferred * energy_kwh / (context.day.slot_hours * preferred.sum() or 1.0)
            )
            if "min_kw" in forecast:
                table["min_kw"] = np.minimum(
                    least, shape if "max_kw" in forecast else np.minimum(shape, most)
                )
            if "max_kw" in forecast:
                table["max_kw"] = np.maximum(
                    most, shape if "min_kw" in forecast else np.maximum(shape, least)
                )

    def starting_at(self, level: float, day: Day) -> Self:
        owing = self.model_copy()
        owing._owed_kwh = level
        return owing

    def device(self, day: Day, schedule: list[float] | None, expected: Self | None) -> Device:
        """A plan moves load away from its preferred shape, and the same moves apply to the real one."""
        for run in self.runs(day):
            planned = np.flatnonzero(np.array(schedule or []) > _NOTICEABLE * run.power_kw[0])
            return Appliance(run, day.slots, day.slot_hours, int(planned[0]) if len(planned) else None)
        if schedule is not None and expected is not None:
            wanted_kw = np.array(schedule) + (self.preferred_kw - expected.preferred_kw) * (
                self.energy_kwh is None
            )
        else:
            shape = self.preferred_kw if self.preferred_kw.any() else np.ones(day.slots)
            wanted_kw = shape * self.needed_kwh(day) / (day.slot_hours * shape.sum())
        return _Flexible(self, wanted_kw, day.slot_hours, self._owed_kwh, expected or self)

    def bidder(self, span: Day) -> Bidder:
        today = span.parts[0]
        for run in self.runs(span):
            if run.preferred_start < today.stop:
                return ApplianceBidder(run, self.max_kw, today.stop, span.slot_hours)
        return _FlexibleBidder(self, span)


class _Flexible(Device):
    """What its limits cut off in one slot, it makes up in the next."""

    def __init__(
        self, load: FlexibleLoad, wanted_kw: Vector, hours: float, owed_kwh: float, expected: FlexibleLoad
    ) -> None:
        super().__init__(len(wanted_kw))
        self._to_come_kw = expected.preferred_kw if load.energy_kwh is None else wanted_kw
        self._load, self._wanted_kw, self._hours, self._owed_kwh = load, wanted_kw, hours, owed_kwh

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        wanted_kw = self._wanted_kw[slot] + self._owed_kwh / self._hours
        return Choice(-self._load.max_kw[slot], -wanted_kw, -self._load.min_kw[slot])

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        """What it still needs today, as far as that is known by now."""
        needed_kwh = self._owed_kwh + self._hours * (
            self._wanted_kw[slot] + self._to_come_kw[slot + 1 :].sum()
        )
        return Measurement(-supply_kw, needed_kwh, available_kw=self._load.preferred_kw[slot])

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        self.levels[slot] = self._owed_kwh = self._owed_kwh + self._hours * (
            self._wanted_kw[slot] + supply_kw
        )
        self.cost += self._hours * self._load.discomfort * (supply_kw + self._load.preferred_kw[slot]) ** 2


class _FlexibleBidder(Bidder):
    """A kWh now is worth the price at which the rest of the day would take up all that it still needs."""

    def __init__(self, load: FlexibleLoad, span: Day) -> None:
        self._load, self._hours, self._today = load, span.slot_hours, span.parts[0]
        self.daily_kwh = load.needed_kwh(span, self._today)

    def expected_kw(self) -> Vector:
        return self._load.min_kw

    def claim_kw(self) -> Vector:
        return self._load.max_kw - self._load.min_kw

    def _most_kw(self, room_kw: Vector) -> Vector:
        return np.clip(self._load.min_kw + room_kw, self._load.min_kw, self._load.max_kw)[self._today]

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        load, today = self._load, self._today
        size_kw = max(load.max_kw.max(), load.preferred_kw.max()) or 1.0
        self._rise = 2 * load.discomfort + prospect.softness / size_kw
        prices, reach = prospect.prices[:, today], self._rise * size_kw
        self._worths = prices.min() - reach + (np.ptp(prices) + 2 * reach) * _WORTHS
        wanted_kw = load.preferred_kw[today] + (self._worths[:, None, None] - prices) / self._rise
        used_kwh = self._hours * np.clip(wanted_kw, load.min_kw[today], self._most_kw(room_kw)).mean(axis=1)
        self._later_kwh = used_kwh.sum(axis=1, keepdims=True) - used_kwh.cumsum(axis=1)  # by worth and slot

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        most_kwh = self._hours * self._most_kw(room_kw)[moment.slot :].sum()
        return not exceeds(measured.level or 0.0, most_kwh)

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return plausible_power(measured, 0.0, _SURPRISE * self._load.max_kw.max())

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        load, slot, hours = self._load, moment.slot, max(moment.left_hours, moment.tick_hours)
        later_kwh, needed_kwh = self._later_kwh[:, slot], measured.level or 0.0
        preferred_kw, low_kw, high_kw = load.preferred_kw[slot], load.min_kw[slot], load.max_kw[slot]
        if measured.available_kw is not None:  # it knows better than a forecast of its limits
            preferred_kw = plausible("wish", measured.available_kw, 0.0, _SURPRISE * load.max_kw.max(), "kW")
            low_kw, high_kw = min(low_kw, preferred_kw), max(high_kw, preferred_kw)
        most_kw, least_kw = np.clip((needed_kwh - later_kwh[[0, -1]]) / hours, low_kw, high_kw)
        turn_kw = min(max(preferred_kw, least_kw), most_kw)
        draw_kw = np.append(
            most_kw + (turn_kw - most_kw) * CURVE_POINTS, turn_kw + (least_kw - turn_kw) * CURVE_POINTS
        )
        worths = np.interp(needed_kwh - hours * draw_kw, later_kwh, self._worths)
        prices = np.append(worths - self._rise * (draw_kw - preferred_kw), [OVERRULING, 2 * OVERRULING])
        return Curve(prices, np.append(draw_kw, [least_kw, low_kw]))

    def command(self, draw_kw: float) -> Command:
        return Command("run", draw_kw) if draw_kw > 0 else Command("hold")
