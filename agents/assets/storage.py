"""What batteries and vehicles share: equations (8)-(12), within limits that vary by slot."""

from dataclasses import dataclass

import numpy as np

from agents.assets.base import Asset, Part
from agents.program import Program
from common.slots import Day, Vector
from common.tomlfile import Fraction, NonNegative


@dataclass(frozen=True)
class Envelope:
    """What a store's keys mean on one day, with one value a slot."""

    charge_kw: Vector
    discharge_kw: Vector
    lowest_kwh: Vector  # at the slot's end
    highest_kwh: Vector
    carried: Vector  # 1 where the slot starts at the level on which the last one ended
    brought_kwh: Vector  # the level at the start of the other slots


class Storage(Asset):
    capacity_kwh: NonNegative
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Fraction = 1.0
    discharge_efficiency: Fraction = 1.0
    wear_per_kwh: NonNegative = 0.0

    def envelope(self, day: Day) -> Envelope:
        raise TypeError(f"{type(self).__name__} has no envelope")

    def reach_kwh(self, start_kwh: float, hours: float) -> tuple[float, float]:
        """The lowest and the highest level that its power allows after so many hours."""
        return (
            start_kwh - hours * self.discharge_kw / self.discharge_efficiency,
            start_kwh + hours * self.charge_kw * self.charge_efficiency,
        )

    def add_to(self, program: Program, day: Day) -> Part:
        hours = day.slot_hours
        limits = self.envelope(day)
        charge, discharge = (
            program.variables(0.0, most, cost=hours * self.wear_per_kwh, tie_break=1.0)
            for most in (limits.charge_kw, limits.discharge_kw)
        )
        energy = program.variables(limits.lowest_kwh, limits.highest_kwh)
        stored = hours * (self.charge_efficiency * charge - discharge * (1 / self.discharge_efficiency))
        program.equate(energy - limits.carried * energy.previous(0.0) - stored, limits.brought_kwh)
        if self.charge_kw and self.discharge_kw:
            charging, discharging = (
                power * (1 / np.where(most > 0, most, most.max() or 1.0))
                for power, most in ((charge, limits.charge_kw), (discharge, limits.discharge_kw))
            )
            program.limit(charging + discharging, ceiling=1.0)
        return Part(
            discharge - charge,
            schedule={"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
            plant_kw=limits.discharge_kw,
            spare_kw=energy * (self.spare_share() / hours),
        )

    def spare_share(self) -> float:
        """How much of its energy counts towards the paper's export cap."""
        return 1.0
