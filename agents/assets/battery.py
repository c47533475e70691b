"""A battery, which is always connected."""

from collections.abc import Iterable

import numpy as np

from agents.assets.base import exceeds
from agents.assets.reported import ReportedEnergy
from agents.assets.storage import Envelope, Storage
from common.slots import Day, Vector
from common.tomlfile import Fraction, NonNegative


class Battery(Storage):
    depth_of_discharge: Fraction = 1.0
    initial_kwh: ReportedEnergy
    final_kwh: NonNegative | None = None

    @property
    def floor_kwh(self) -> float:
        return (1 - self.depth_of_discharge) * self.capacity_kwh

    @property
    def starts_low(self) -> bool:
        return bool(exceeds(self.floor_kwh, self.initial_kwh))

    def lowest_kwh(self, day: Day) -> Vector:
        """The floor, or the quickest way back to it."""
        gained = self.charge_efficiency * self.charge_kw * day.slot_hours * np.arange(1, day.slots + 1)
        return np.minimum(self.floor_kwh, self.initial_kwh + gained)

    def problems(self, day: Day) -> Iterable[str]:
        for key, level in (("initial_kwh", self.initial_kwh), ("final_kwh", self.final_kwh)):
            if level is not None and level > self.capacity_kwh:
                yield f"{key} is {level:g}, above capacity_kwh of {self.capacity_kwh:g}"
        if self.final_kwh is None:
            return
        if exceeds(self.floor_kwh, self.final_kwh):
            floor = f"the floor of {self.floor_kwh:g} kWh that depth_of_discharge sets"
            yield f"final_kwh is {self.final_kwh:g}, below {floor}"
        least, most = self.reach_kwh(self.initial_kwh, day.slots * day.slot_hours)
        start = f"final_kwh is {self.final_kwh:g}, but from {self.initial_kwh:g} kWh"
        if exceeds(self.final_kwh, most):
            yield f"{start} charge_kw reaches only {most:g} kWh in the day"
        if exceeds(least, self.final_kwh):
            yield f"{start} discharge_kw gets down only to {least:g} kWh in the day"

    def remarks(self, day: Day) -> Iterable[str]:
        if self.starts_low:
            lowest = self.lowest_kwh(day)
            back = np.flatnonzero(~exceeds(self.floor_kwh, lowest))
            outcome = (
                f"is back there by the end of the slot {day.label(back[0])}"
                if len(back)
                else f"can get back only to {lowest[-1]:g} kWh in the day"
            )
            start = f"starts at {self.initial_kwh:g} kWh, below its floor of {self.floor_kwh:g} kWh"
            yield f"{start}, and {outcome}"

    def envelope(self, day: Day) -> Envelope:
        every = np.ones(day.slots)
        first = np.eye(1, day.slots)[0]
        lowest, highest = self.lowest_kwh(day).copy(), self.capacity_kwh * every
        final = max(self.initial_kwh, lowest[-1]) if self.final_kwh is None else self.final_kwh
        lowest[-1] = highest[-1] = final
        return Envelope(
            self.charge_kw * every,
            self.discharge_kw * every,
            lowest,
            highest,
            1 - first,
            self.initial_kwh * first,
        )


class SlowlyRecoveringBattery(Battery):
    """A battery below its floor on a site that cannot recharge it at full power. No file gives one."""

    recovery_kwh: Vector

    def lowest_kwh(self, day: Day) -> Vector:
        return self.recovery_kwh
