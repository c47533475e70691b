"""A heat pump that warms a building with one indoor temperature."""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np

from agents.assets.base import Asset, Part, Power, crossed, series_of, spans
from agents.assets.reported import ReportedTemperature
from agents.program import Program
from agents.series import Quantity
from common.slots import Day, Vector
from common.tomlfile import Number, Positive

Temperature = Annotated[Vector, series_of(Quantity.TEMPERATURE, signed=True)]

_NOTICEABLE_C = 0.01
_HOTTEST_AIR_C = 60  # above any weather, and below most of it in kelvin or summer in Fahrenheit


class HeatPump(Asset):
    max_kw: Power
    cop: Annotated[Vector, series_of(Quantity.PLAIN, signed=False)]
    outdoor_c: Temperature
    heat_loss_kw_per_c: Positive
    heat_capacity_kwh_per_c: Positive
    gains_kw: Power = 0.0  # type: ignore[assignment]
    min_c: Temperature
    max_c: Temperature
    initial_c: ReportedTemperature
    final_c: Number | None = None

    def _response(self, day: Day) -> tuple[float, Vector, Vector]:
        """In `T = kept · T_before + drift + warming · power`, which is exact for inputs held over a slot."""
        lost = -math.expm1(-day.slot_hours * self.heat_loss_kw_per_c / self.heat_capacity_kwh_per_c)
        drift = lost * (self.outdoor_c + self.gains_kw / self.heat_loss_kw_per_c)
        return 1 - lost, drift, lost * self.cop / self.heat_loss_kw_per_c

    def _wanted_c(self) -> Vector:
        """Ending no colder than it began, the day borrows no heat from the next."""
        final = min(self.initial_c, self.max_c[-1]) if self.final_c is None else self.final_c
        return np.append(self.min_c[:-1], max(self.min_c[-1], final))

    def band_c(self, day: Day) -> tuple[Vector, Vector]:
        """The comfort band at each slot's end, widened only where no use of the heat pump can keep it."""
        kept, drift, warming = self._response(day)
        flat_out = drift + warming * self.max_kw
        warmest, coolest = np.empty((2, day.slots))
        level = self.initial_c
        for slot in range(day.slots):
            idle = kept * level + drift[slot]
            level = warmest[slot] = max(idle, min(self.max_c[slot], kept * level + flat_out[slot]))
        lowest = np.minimum(self._wanted_c(), warmest)
        needed = lowest.copy()
        for slot in range(day.slots - 1, 0, -1):
            if kept:
                before = min((needed[slot] - flat_out[slot]) / kept, warmest[slot - 1])
                needed[slot - 1] = max(needed[slot - 1], before)
        level = self.initial_c
        for slot in range(day.slots):
            level = coolest[slot] = max(needed[slot], kept * level + drift[slot])
        return lowest, np.maximum(self.max_c, coolest)

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_c", "max_c", day)
        for slot in np.flatnonzero(self.cop == 0)[:1]:
            yield f"cop is 0 at {day.label(slot)}; to switch the heat pump off, set max_kw to 0 there"
        for slot in np.flatnonzero(self.outdoor_c > _HOTTEST_AIR_C)[:1]:
            yield f"outdoor_c is {self.outdoor_c[slot]:g} at {day.label(slot)}; give it in degrees Celsius"
        if self.final_c is not None and self.final_c > self.max_c[-1]:
            yield f"final_c is {self.final_c:g}, above max_c of {self.max_c[-1]:g}"

    def remarks(self, day: Day) -> Iterable[str]:
        lowest, highest = self.band_c(day)
        if (cold := (short := self._wanted_c() - lowest) > _NOTICEABLE_C).any():
            yield (
                f"even at max_kw the building is up to {short.max():.2f} °C colder than asked in the slots "
                f"{spans(day, cold)}, so it is kept as warm as it can be"
            )
        if (warm := (over := highest - self.max_c) > _NOTICEABLE_C).any():
            yield (
                f"the building is up to {over.max():.2f} °C above max_c in the slots {spans(day, warm)}, "
                "because the heat pump does not cool"
            )

    def add_to(self, program: Program, day: Day) -> Part:
        kept, drift, warming = self._response(day)
        lowest, highest = self.band_c(day)
        # No slot can use more than takes the building from the bottom of the band to its top.
        useful = (highest - kept * np.append(self.initial_c, lowest[:-1]) - drift) / warming
        power = program.variables(0.0, np.clip(useful, 0, self.max_kw), tie_break=1.0)
        # Counted from the starting temperature, so that tolerances apply to the swing and not to 20 °C.
        indoor = (
            program.variables(lowest - self.initial_c, highest - self.initial_c, unit=1.0) + self.initial_c
        )
        program.equate((indoor - kept * indoor.previous(self.initial_c) - drift) * (1 / warming) - power)
        return Part(-power, schedule={"power_kw": power, "indoor_c": indoor})
