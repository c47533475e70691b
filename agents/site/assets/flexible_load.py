"""A load that needs a day's energy and would rather keep its preferred shape: equations (5)-(7)."""

import contextlib
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PrivateAttr

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Power, crossed, exceeds, read_series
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
from agents.solving.program import Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import NonNegative

_WORTHS = np.linspace(0.0, 1.0, 101)  # at which its use in the rest of the day is worked out
_SURPRISE = 4  # times its highest limit, which may be a forecast: more is a faulty reading


class FlexibleLoad(Asset):
    preferred_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    max_kw: Power
    energy_kwh: NonNegative | None = None
    discomfort: NonNegative

    charts = (Chart("Flexible load", "kW", {"": 1}, guide="preferred"),)
    uncertain: ClassVar = dict.fromkeys(("preferred_kw", "min_kw", "max_kw"), (Quantity.POWER, True))
    level_key = "owed_kwh"  # no plan has it: only a real day can leave energy owing

    _owed_kwh: float = PrivateAttr(0.0)

    def needed_kwh(self, day: Day, part: slice = slice(None)) -> float:
        return day.slot_hours * self.preferred_kw[part].sum() if self.energy_kwh is None else self.energy_kwh

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_kw", "max_kw", day)
        needed = self.needed_kwh(day)
        key = "preferred_kw" if self.energy_kwh is None else "energy_kwh"
        least, most = day.slot_hours * self.min_kw.sum(), day.slot_hours * self.max_kw.sum()
        if exceeds(needed, most):
            yield f"{key} asks for {needed:g} kWh, but max_kw allows only {most:g} kWh on {day.date}"
        if exceeds(least, needed):
            yield f"{key} asks for {needed:g} kWh, but min_kw already takes {least:g} kWh on {day.date}"

    def add_to(self, program: Program, day: Day) -> Part:
        totals, most = [self.needed_kwh(day, part) / day.slot_hours for part in day.parts], self.max_kw.copy()
        for part, total in zip(day.parts, totals, strict=True):
            # No slot can take more than the day needs, however generous max_kw is.
            most[part] = np.minimum(most[part], self.min_kw[part] + max(total - self.min_kw[part].sum(), 0))
        power = program.variables(
            self.min_kw, most, quadratic=day.slot_hours * self.discomfort, preferred=self.preferred_kw
        )
        for part, total in zip(day.parts, totals, strict=True):
            program.equate(power[part].total(), total)
        return Part(-power, schedule=power)

    @staticmethod
    def consumed_kw(schedule: list[float]) -> float:
        return sum(schedule)

    def demands_kw(self) -> dict[str, Vector]:
        return {"min_kw": self.min_kw}

    def strain(self) -> str:
        return "must get its day's energy"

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
        if schedule is not None and expected is not None:
            wanted_kw = np.array(schedule) + (self.preferred_kw - expected.preferred_kw) * (
                self.energy_kwh is None
            )
        else:
            shape = self.preferred_kw if self.preferred_kw.any() else np.ones(day.slots)
            wanted_kw = shape * self.needed_kwh(day) / (day.slot_hours * shape.sum())
        return _Flexible(self, wanted_kw, day.slot_hours, self._owed_kwh, expected or self)

    def bidder(self, span: Day) -> Bidder:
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
