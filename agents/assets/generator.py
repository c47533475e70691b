"""A generator that burns fuel. It has no on/off decision, which keeps the program convex."""

from collections.abc import Iterable

import numpy as np

from agents.assets.base import Asset, Part, Power, Price, crossed, exceeds
from agents.program import Program
from common.slots import Day
from common.tomlfile import NonNegative


class Generator(Asset):
    max_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    fuel_per_kwh: Price
    fuel_quadratic: NonNegative = 0.0
    ramp_kw_per_hour: NonNegative | None = None
    initial_kw: NonNegative | None = None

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
            spare_kw=self.max_kw - output,
        )
