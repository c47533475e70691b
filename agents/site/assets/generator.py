"""A generator that burns fuel. It has no on/off decision, which keeps the program convex."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from agents.site.assets.base import Asset, Chart, Part, Power, Price, Rating, crossed, exceeds
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect, plausible_power
from agents.site.assets.device import Choice, Device
from agents.solving.program import Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import NonNegative


class Generator(Asset):
    max_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    fuel_per_kwh: Price
    fuel_quadratic: NonNegative = 0.0
    ramp_kw_per_hour: NonNegative | None = None
    initial_kw: NonNegative | None = None

    charts = (Chart("Generator output", "kW", {"output_kw": 1}),)
    level_key = "output_kw"

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_kw", "max_kw", day)
        if self.ramp_kw_per_hour is None or (self.min_kw > self.max_kw).any():
            return
        step = self.ramp_kw_per_hour * day.slot_hours
        least, most = (0.0, np.inf) if self.initial_kw is None else (self.initial_kw, self.initial_kw)
        ramp = f"at ramp_kw_per_hour of {self.ramp_kw_per_hour:g} the output"
        for slot, (low, high) in enumerate(zip(self.min_kw, self.max_kw, strict=True)):
            if exceeds(low, most + step):
                yield f"min_kw is {low:g} at {day.label(slot)}, but {ramp} rises only to {most + step:g} kW"
                return
            if exceeds(least, high + step):
                yield f"max_kw is {high:g} at {day.label(slot)}, but {ramp} falls only to {least - step:g} kW"
                return
            least, most = max(least - step, low), min(most + step, high)

    def add_to(self, program: Program, day: Day) -> Part:
        hours = day.slot_hours
        output = program.variables(
            self.min_kw, self.max_kw, cost=hours * self.fuel_per_kwh, quadratic=hours * self.fuel_quadratic
        )
        if self.ramp_kw_per_hour is not None:
            change = output - output.previous(self.initial_kw or 0.0)
            step = hours * self.ramp_kw_per_hour
            program.limit(change[1:] if self.initial_kw is None else change, -step, step)
        return Part(
            output,
            schedule={"output_kw": output},
            production_kw=output,
            plant_kw=self.max_kw,
            driven_kw=output,
            spare_kw=self.max_kw - output,
        )

    def ratings(self) -> list[Rating]:
        return [Rating.of(self, "max_kw", supplies=True)]

    def fixed_output_kw(self) -> Vector:
        return self.min_kw if self.ramp_kw_per_hour is None else 0 * self.min_kw

    def shedding(self, unserved: Vector, curtailed: Vector) -> Self:
        return self.model_copy(update={"min_kw": self.min_kw - curtailed * self.fixed_output_kw()})

    def surplus_keys(self) -> list[str]:
        return [key for key in ("min_kw", "initial_kw") if np.any(getattr(self, key))]

    def strain(self) -> str | None:
        return None if self.ramp_kw_per_hour is None else "must keep to its ramp"

    def starting_at(self, level: float, day: Day) -> Self:
        step = (self.ramp_kw_per_hour or 0.0) * day.slot_hours
        return self.model_copy(
            update={"initial_kw": float(np.clip(level, self.min_kw[0] - step, self.max_kw[0] + step))}
        )

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        return _Engine(self, schedule and schedule["output_kw"], day.slot_hours)

    def bidder(self, span: Day) -> Bidder:
        return _EngineBidder(self, span.slot_hours)


class _Engine(Device):
    """On its factory setting it covers the site's shortfall, as far as its fuel is cheaper than the grid."""

    responds = True

    def __init__(self, generator: Generator, planned_kw: Any, hours: float) -> None:
        super().__init__(len(generator.max_kw))
        self._generator, self._planned_kw, self._hours = generator, planned_kw, hours
        self._output_kw = generator.initial_kw

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        generator = self._generator
        least, most = generator.min_kw[slot], generator.max_kw[slot]
        if generator.ramp_kw_per_hour is not None and self._output_kw is not None:
            step = generator.ramp_kw_per_hour * self._hours
            least, most = np.clip([self._output_kw - step, self._output_kw + step], least, most)
        if self._planned_kw:
            return Choice(least, self._planned_kw[slot], most)
        gain = buy_price - generator.fuel_per_kwh[slot]
        worthwhile_kw = (
            gain / (2 * generator.fuel_quadratic) if generator.fuel_quadratic else most * (gain > 0)
        )
        return Choice(least, min(-surplus_kw, worthwhile_kw), most)

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(supply_kw, self._output_kw)

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        self.levels[slot] = self._output_kw = supply_kw
        generator = self._generator
        self.cost += (
            self._hours * supply_kw * (generator.fuel_per_kwh[slot] + generator.fuel_quadratic * supply_kw)
        )


class _EngineBidder(Bidder):
    """It runs as far as the price pays for its fuel. Its ramp starts from its level, or else its power."""

    def __init__(self, generator: Generator, slot_hours: float) -> None:
        self._generator = generator
        if generator.ramp_kw_per_hour is not None:
            self.steady_seconds = 0.0  # its ramp keeps it steady
        # It ramps in good time for the limits of later slots.
        self._least_kw, self._most_kw = generator.min_kw.copy(), generator.max_kw.copy()
        if generator.ramp_kw_per_hour is not None:
            step_kw = generator.ramp_kw_per_hour * slot_hours
            for slot in reversed(range(len(self._least_kw) - 1)):
                reach_kw = self._least_kw[slot + 1] - step_kw, self._most_kw[slot + 1] + step_kw
                self._least_kw[slot], self._most_kw[slot] = np.clip(
                    reach_kw, self._least_kw[slot], self._most_kw[slot]
                )

    def expected_kw(self) -> Vector:
        return -self._most_kw

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        self._softness = prospect.softness

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return -plausible_power(measured, 0.0, self._generator.max_kw.max())

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        generator, slot = self._generator, moment.slot
        output_kw = np.array([self._least_kw[slot], self._most_kw[slot]])
        if generator.ramp_kw_per_hour is not None:
            now_kw = -self.draw_kw(moment, measured) if measured.level is None else measured.level
            step_kw = generator.ramp_kw_per_hour * moment.tick_hours
            output_kw = np.clip([now_kw - step_kw, now_kw + step_kw], *output_kw)
        rise = 2 * generator.fuel_quadratic + self._softness / (generator.max_kw.max() or 1.0)
        return Curve(generator.fuel_per_kwh[slot] + rise * output_kw, -output_kw)

    def command(self, draw_kw: float) -> Command:
        return Command("run", -draw_kw) if draw_kw < 0 else Command("hold")
