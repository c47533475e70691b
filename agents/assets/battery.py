"""A battery: equations (8)-(12)."""

import numpy as np

from agents.assets.base import Asset, Part
from agents.program import Program
from common.tomlfile import Fraction, NonNegative


class Battery(Asset):
    capacity_kwh: NonNegative
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Fraction = 1.0
    discharge_efficiency: Fraction = 1.0
    depth_of_discharge: Fraction = 1.0
    initial_kwh: NonNegative
    wear_per_kwh: NonNegative = 0.0

    def add_to(self, program: Program) -> Part:
        hours = program.slot_hours
        charge, discharge = (
            program.variables(0.0, most, cost=hours * self.wear_per_kwh, tie_break=1.0)
            for most in (self.charge_kw, self.discharge_kw)
        )
        lowest = np.full(program.slots, (1 - self.depth_of_discharge) * self.capacity_kwh)
        highest = np.full(program.slots, self.capacity_kwh)
        lowest[-1] = highest[-1] = self.initial_kwh
        energy = program.variables(lowest, highest)
        stored = hours * (self.charge_efficiency * charge - discharge * (1 / self.discharge_efficiency))
        program.equate(energy - energy.previous(self.initial_kwh) - stored)
        if self.charge_kw and self.discharge_kw:
            program.limit(charge * (1 / self.charge_kw) + discharge * (1 / self.discharge_kw), ceiling=1.0)
        return Part(
            discharge - charge,
            schedule={"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
            plant_kw=self.discharge_kw,
            spare_kw=energy * (1 / hours),
        )
