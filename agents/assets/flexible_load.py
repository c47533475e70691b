"""A load that needs a day's energy and would rather keep its preferred shape: equations (5)-(7)."""

from collections.abc import Iterable

import numpy as np

from agents.assets.base import Asset, Part, Power, crossed, exceeds
from agents.program import Program
from common.slots import Day
from common.tomlfile import NonNegative


class FlexibleLoad(Asset):
    preferred_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    max_kw: Power
    energy_kwh: NonNegative | None = None
    discomfort: NonNegative

    def _needed_kwh(self, day: Day) -> float:
        return day.slot_hours * self.preferred_kw.sum() if self.energy_kwh is None else self.energy_kwh

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_kw", "max_kw", day)
        needed = self._needed_kwh(day)
        key = "preferred_kw" if self.energy_kwh is None else "energy_kwh"
        least, most = day.slot_hours * self.min_kw.sum(), day.slot_hours * self.max_kw.sum()
        if exceeds(needed, most):
            yield f"{key} asks for {needed:g} kWh, but max_kw allows only {most:g} kWh on {day.date}"
        if exceeds(least, needed):
            yield f"{key} asks for {needed:g} kWh, but min_kw already takes {least:g} kWh on {day.date}"

    def add_to(self, program: Program, day: Day) -> Part:
        total = self._needed_kwh(day) / day.slot_hours
        # No slot can take more than the day needs, however generous max_kw is.
        most = np.minimum(self.max_kw, self.min_kw + max(total - self.min_kw.sum(), 0))
        power = program.variables(
            self.min_kw, most, quadratic=day.slot_hours * self.discomfort, preferred=self.preferred_kw
        )
        program.equate(power.total(), total)
        return Part(-power, schedule=power)
