"""A generator that burns fuel. It has no on/off decision, which keeps the program convex."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from agents.site.assets.base import Asset, Chart, Part, Power, Price, crossed, exceeds
from agents.site.assets.device import Choice, Device
from agents.solving.program import Program
from common.market.slots import Day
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

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        self.levels[slot] = self._output_kw = supply_kw
        generator = self._generator
        self.cost += (
            self._hours * supply_kw * (generator.fuel_per_kwh[slot] + generator.fuel_quadratic * supply_kw)
        )
