"""A heat pump that warms a building with one indoor temperature."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Power, crossed, series_of, spans
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect, plausible, plausible_power
from agents.site.assets.device import Choice, Device
from agents.site.assets.reported import ReportedTemperature
from agents.site.assets.reservoir import Costs, Reservoir, Worth
from agents.solving.program import Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import Number, Positive

Temperature = Annotated[Vector, series_of(Quantity.TEMPERATURE, signed=True)]

_NOTICEABLE_C = 0.01
_COLD_C = 0.5  # below the band: what someone in the building would feel
_LEAST_COP = 0.5  # below a resistor's 1: only a forecast's error gets there
_PREHEAT_HOURS = 2  # a thermostat's head start on a set point that rises
_HOTTEST_AIR_C = 60  # above any weather, and below most of it in kelvin or summer in Fahrenheit
_INDOORS_C = (-10.0, 45.0)  # outside this, a reading is faulty or in another unit
_COUNTED_ON = 0.8  # of its power, as the weather may be colder than forecast
_SHORTEST_HOURS = 0.5  # over which it makes up a temperature, as sensors report in coarse steps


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

    charts = (
        Chart("Heat pump power", "kW", {"power_kw": 1}),
        Chart("Indoor temperature", "°C", {"indoor_c": 1}, level=True),
    )

    uncertain: ClassVar = {
        "outdoor_c": (Quantity.TEMPERATURE, False),
        "gains_kw": (Quantity.POWER, False),
        "cop": (Quantity.PLAIN, False),
    }
    level_key = "indoor_c"
    start_key = "initial_c"

    def response(self, day: Day) -> tuple[float, Vector, Vector]:
        """In `T = kept · T_before + drift + warming · power`, which is exact for inputs held over a slot."""
        lost = -math.expm1(-day.slot_hours * self.heat_loss_kw_per_c / self.heat_capacity_kwh_per_c)
        drift = lost * (self.outdoor_c + self.gains_kw / self.heat_loss_kw_per_c)
        return 1 - lost, drift, lost * self.cop / self.heat_loss_kw_per_c

    @property
    def _final_c(self) -> float:
        """Ending no colder than it began, the day borrows no heat from the next."""
        return float(min(self.initial_c, self.max_c[-1]) if self.final_c is None else self.final_c)

    def _wanted_c(self, day: Day) -> Vector:
        wanted = self.min_c.copy()
        if self._least_end is None:
            midnights = [part.stop - 1 for part in day.parts]
            wanted[midnights] = np.maximum(wanted[midnights], self._final_c)
        else:
            wanted[-1] = max(wanted[-1], self._least_end)
        return wanted

    def band_c(self, day: Day) -> tuple[Vector, Vector]:
        """The comfort band at each slot's end, widened only where no use of the heat pump can keep it."""
        kept, drift, warming = self.response(day)
        flat_out = drift + warming * self.max_kw
        warmest, coolest = np.empty((2, day.slots))
        level = self.initial_c
        for slot in range(day.slots):
            idle = kept * level + drift[slot]
            level = warmest[slot] = max(idle, min(self.max_c[slot], kept * level + flat_out[slot]))
        lowest = np.minimum(self._wanted_c(day), warmest)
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
        if (cold := (short := self._wanted_c(day) - lowest) > _NOTICEABLE_C).any():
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
        kept, drift, warming = self.response(day)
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

    @staticmethod
    def consumed_kw(schedule: dict[str, list[float]]) -> float:
        return sum(schedule["power_kw"])

    def strain(self) -> str:
        return "must keep min_c"

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        if "cop" in forecast:
            table["cop"] = np.maximum(table["cop"], _LEAST_COP)

    def chooses_midnight(self, look_ahead: bool) -> bool:
        return look_ahead and self.final_c is None

    def starting_at(self, level: float, day: Day) -> Self:
        return self.model_copy(update={"initial_c": level, "final_c": self._final_c})

    def has_memory(self) -> bool:
        return True

    def kwh_per_level(self) -> float:
        return float(self.heat_capacity_kwh_per_c / self.cop.mean())

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        fading = math.exp(-hours * self.heat_loss_kw_per_c / self.heat_capacity_kwh_per_c)
        return float(planned[-1] + (level - planned[0]) * fading)

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        return _Heating(self, day, schedule and schedule["power_kw"])

    def bidder(self, span: Day) -> Bidder:
        return _HeatBidder(self, span)


class _Heating(Device):
    """A thermostat overrules the plan at either end of the band. Without a plan it holds the lower end."""

    def __init__(self, pump: HeatPump, day: Day, planned_kw: Any) -> None:
        super().__init__(day.slots)
        self._pump, self._planned_kw, self._indoor_c = pump, planned_kw, float(pump.initial_c)
        self._kept, self._drift, self._warming = pump.response(day)
        self._preheat_slots = round(_PREHEAT_HOURS / day.slot_hours)

    def _power_kw(self, slot: int, indoor_c: float) -> float:
        needed_kw = (indoor_c - self._kept * self._indoor_c - self._drift[slot]) / self._warming[slot]
        return float(min(max(needed_kw, 0.0), self._pump.max_kw[slot]))

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        pump = self._pump
        set_point_c = pump.min_c[slot : slot + 1 + self._preheat_slots].max()
        wish_kw = self._planned_kw[slot] if self._planned_kw else self._power_kw(slot, set_point_c)
        return Choice(
            -self._power_kw(slot, pump.max_c[slot]), -wish_kw, -self._power_kw(slot, pump.min_c[slot])
        )

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(-supply_kw, self._indoor_c)

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        self._indoor_c = self._kept * self._indoor_c + self._drift[slot] - self._warming[slot] * supply_kw
        self.levels[slot] = self._indoor_c
        if self._indoor_c < self._pump.min_c[slot] - _COLD_C:
            self.failed = f"fell more than {_COLD_C:g} °C below min_c"


class _HeatBidder(Bidder):
    def __init__(self, pump: HeatPump, span: Day) -> None:
        kept, drift, warming = pump.response(span)
        self._store = Reservoir(
            slot_hours=span.slot_hours,
            kept=kept,
            drift=drift,
            filling=warming,
            emptying=warming,
            least_kw=np.zeros(span.slots),
            most_kw=pump.max_kw,
            lowest=pump.min_c,
            highest=pump.max_c,
            goes_on=np.full(span.slots, True),
        )
        self._holding_kw = np.clip(((1 - kept) * pump.min_c - drift) / warming, 0.0, pump.max_kw)

    def expected_kw(self) -> Vector:
        return self._holding_kw

    def claim_kw(self) -> Vector:
        return self._store.most_kw - self._holding_kw

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        most_kw = np.minimum(self._holding_kw + np.maximum(room_kw, 0.0), _COUNTED_ON * self._store.most_kw)
        self._worth = Worth(self._store, Costs.taking(prospect.prices), most_kw, prospect.softness)

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return plausible_power(measured, 0.0, self._store.most_kw.max())

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        indoor_c = plausible("indoor temperature", measured.level, *_INDOORS_C, "°C")
        hours = max(moment.left_hours, min(_SHORTEST_HOURS, self._store.slot_hours))
        return self._worth.curve(moment, indoor_c, hours, (0.0, self._store.most_kw[moment.slot]))

    def command(self, draw_kw: float) -> Command:
        return Command("run", draw_kw) if draw_kw > 0 else Command("hold")
