"""A load that needs a day's energy and would rather keep its preferred shape: equations (5)-(7)."""

from agents.assets.base import Asset, Part, Power
from agents.program import Program
from common.tomlfile import NonNegative


class FlexibleLoad(Asset):
    preferred_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    max_kw: Power
    energy_kwh: NonNegative | None = None
    discomfort: NonNegative

    def add_to(self, program: Program) -> Part:
        hours = program.slot_hours
        power = program.variables(
            self.min_kw, self.max_kw, quadratic=hours * self.discomfort, preferred=self.preferred_kw
        )
        total = self.preferred_kw.sum() if self.energy_kwh is None else self.energy_kwh / hours
        program.equate(power.total(), total)
        return Part(-power, schedule=power)
