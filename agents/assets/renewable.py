"""Wind or sun, free to use and free to curtail: equation (1)."""

from agents.assets.base import Asset, Part, Power
from agents.program import Program


class Renewable(Asset):
    available_kw: Power

    def add_to(self, program: Program) -> Part:
        output = program.variables(0.0, self.available_kw)
        return Part(
            output,
            schedule=output,
            production_kw=output,
            plant_kw=self.available_kw,
            spare_kw=self.available_kw - output,
        )
