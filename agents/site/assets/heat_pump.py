"""A heat pump that warms or cools something with one temperature: a building, a tank or a cold store."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Power, Rating, SignedPower, crossed, series_of, spans
from agents.site.assets.bidder import Bidder
from agents.site.assets.device import Device
from agents.site.assets.reported import ReportedTemperature
from agents.site.assets.reservoir import Reservoir
from agents.site.assets.thermostat import COOLING, HEATING, HeatBidder, Thermostat, Ways
from agents.site.assets.wishes import Band, Rank, Wishes
from agents.solving.program import Program
from common.market.slots import Day, Vector
from common.system.tomlfile import Number, Positive

Temperature = Annotated[Vector, series_of(Quantity.TEMPERATURE, signed=True)]
Ratio = Annotated[Vector, series_of(Quantity.PLAIN, signed=True)]

_NOTICEABLE_C = 0.01
_LEAST_COP = 0.5  # below a resistor's 1: only a forecast's error gets there
_HOTTEST_AIR_C = 60  # above any weather, and below most of it in kelvin or summer in Fahrenheit
_DESIGN_SPAN_C = 30  # between indoors and a cold day


class HeatPump(Asset):
    max_kw: Power
    cop: Ratio | None = None
    cooling_cop: Ratio | None = None
    outdoor_c: Temperature
    heat_loss_kw_per_c: Positive
    heat_capacity_kwh_per_c: Positive
    gains_kw: SignedPower = 0.0  # type: ignore[assignment]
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
        "cooling_cop": (Quantity.PLAIN, False),
    }
    level_key = "indoor_c"
    start_key = "initial_c"

    @property
    def _cops(self) -> dict[int, Vector]:
        """For each way in which it can work."""
        return {
            way: cop for way, cop in ((HEATING, self.cop), (COOLING, self.cooling_cop)) if cop is not None
        }

    def _left_alone(self, day: Day) -> tuple[float, Vector]:
        """In `T = kept · T_before + drift`, which is exact for inputs held over a slot."""
        lost = -math.expm1(-day.slot_hours * self.heat_loss_kw_per_c / self.heat_capacity_kwh_per_c)
        return 1 - lost, lost * (self.outdoor_c + self.gains_kw / self.heat_loss_kw_per_c)

    def ways(self, day: Day) -> NDArray[np.int64]:
        """Each slot heats or cools, for the next end of the band that a thermostat would have to hold."""
        if len(self._cops) == 1:
            return np.full(day.slots, next(iter(self._cops)))
        (kept, drift), level, needs = self._left_alone(day), self.initial_c, np.zeros(day.slots, np.int64)
        for slot in range(day.slots):
            idle = kept * level + drift[slot]
            level = min(max(idle, self.min_c[slot]), self.max_c[slot])
            needs[slot] = np.sign(level - idle)
        if not len(held := np.flatnonzero(needs)):
            is_warm = drift.mean() > (1 - kept) * (self.min_c + self.max_c).mean() / 2
            return np.full(day.slots, COOLING if is_warm else HEATING)
        return needs[held[np.minimum(np.searchsorted(held, np.arange(day.slots)), len(held) - 1)]]

    def heat_per_kw(self, day: Day) -> Vector:
        """Negative where it cools."""
        ways = self.ways(day)
        return np.asarray(sum(way * cop * (ways == way) for way, cop in self._cops.items()))

    def response(self, day: Day) -> tuple[float, Vector, Vector]:
        """In `T = kept · T_before + drift + warming · power`."""
        kept, drift = self._left_alone(day)
        return kept, drift, (1 - kept) * self.heat_per_kw(day) / self.heat_loss_kw_per_c

    @property
    def _final_c(self) -> float:
        """Ending where it began, the day borrows nothing from the next."""
        return float(min(self.initial_c, self.max_c[-1]) if self.final_c is None else self.final_c)

    def _wanted_c(self, day: Day) -> Band:
        """A day that heats ends no colder than its final level, and one that cools no warmer."""
        wanted, ways = Band(self.min_c.copy(), self.max_c.copy()), self.ways(day)
        end_c = self._final_c if self._least_end is None else self._least_end
        for part in day.parts if self._least_end is None else day.parts[-1:]:
            last = part.stop - 1
            if (ways[part] == HEATING).all():
                wanted.lowest[last] = max(self.min_c[last], end_c)
            elif (ways[part] == COOLING).all() and np.isfinite(end_c):
                wanted.highest[last] = min(max(self.min_c[last], end_c), self.max_c[last])
        return wanted

    def wishes(self, day: Day) -> Wishes:
        """They are widened already where no use of the heat pump could keep them."""
        kept, drift, warming = self.response(day)
        down, up = (drift + end(warming * self.max_kw, 0.0) for end in (np.minimum, np.maximum))
        wanted = self._wanted_c(day)

        def path(goals: Vector) -> Vector:
            """As near to each goal as its power takes it."""
            levels, level = [], self.initial_c
            for goal, least, most in zip(goals.tolist(), down.tolist(), up.tolist(), strict=True):
                level = max(kept * level + least, min(goal, kept * level + most))
                levels.append(level)
            return np.array(levels)

        warmest = path(self.max_c)
        lowest = np.minimum(wanted.lowest, warmest)
        needed = lowest.copy()
        for slot in range(day.slots - 1, 0, -1) if kept else ():
            needed[slot - 1] = max(needed[slot - 1], min((needed[slot] - up[slot]) / kept, warmest[slot - 1]))
        highest = np.maximum(wanted.highest, path(needed))
        comfort = Band(np.minimum(self.min_c, lowest), np.maximum(self.max_c, highest))
        endless = np.full(day.slots, np.inf)
        bearable = Band(
            np.minimum(comfort.lowest, path(-endless)) if HEATING in self._cops else comfort.lowest,
            np.maximum(comfort.highest, path(endless)) if COOLING in self._cops else comfort.highest,
        )
        return Wishes(bearable, {Rank.COMFORT: comfort, Rank.END: Band(lowest, highest)})

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_c", "max_c", day)
        if not self._cops:
            yield "cop is missing; give it, or cooling_cop for a unit that only cools"
        for way, cop in self._cops.items():
            for slot in np.flatnonzero(cop <= 0)[:1]:
                advice = (
                    "to cool, give a positive cooling_cop"
                    if cop[slot]
                    else "to switch the heat pump off, set max_kw to 0 there"
                )
                key = "cop" if way == HEATING else "cooling_cop"
                yield f"{key} is {cop[slot]:g} at {day.label(slot)}; {advice}"
        for slot in np.flatnonzero(self.outdoor_c > _HOTTEST_AIR_C)[:1]:
            yield f"outdoor_c is {self.outdoor_c[slot]:g} at {day.label(slot)}; give it in degrees Celsius"
        if self.final_c is not None and self.final_c > self.max_c[-1]:
            yield f"final_c is {self.final_c:g}, above max_c of {self.max_c[-1]:g}"

    def remarks(self, day: Day) -> Iterable[str]:
        wanted, band, own = self._wanted_c(day), self.band(day), self.wishes(day).up_to()
        for way, missed, unavoidable, (worse, better, verb) in (
            (HEATING, wanted.lowest - band.lowest, wanted.lowest - own.lowest, ("colder", "warm", "heat")),
            (
                COOLING,
                band.highest - wanted.highest,
                own.highest - wanted.highest,
                ("warmer", "cool", "cool"),
            ),
        ):
            if not (slots := missed > _NOTICEABLE_C).any():
                continue
            if way not in self._cops:
                reason = f"the heat pump does not {verb}"
            else:
                is_supply = (missed - np.maximum(unavoidable, 0.0)).max() > _NOTICEABLE_C
                limit = "the site's own supply" if is_supply else "max_kw"
                reason = f"{limit} is not enough, so it is kept as {better} as it can be"
            how = f"up to {missed.max():.2f} °C {worse} than asked in the slots {spans(day, slots)}"
            yield f"is {how}: {reason}"

    def add_to(self, program: Program, day: Day) -> Part:
        kept, drift, warming = self.response(day)
        band = self.band(day)
        lowest, highest = band.lowest, band.highest
        # No slot can use more than takes the building from one end of the band to the other.
        useful = np.maximum(
            (highest - kept * np.append(self.initial_c, lowest[:-1]) - drift) / warming,
            (lowest - kept * np.append(self.initial_c, highest[:-1]) - drift) / warming,
        )
        power = program.variables(0.0, np.clip(useful, 0, self.max_kw), tie_break=1.0)
        # Counted from the starting temperature, so that tolerances apply to the swing and not to 20 °C.
        indoor = (
            program.variables(lowest - self.initial_c, highest - self.initial_c, unit=1.0) + self.initial_c
        )
        program.equate((indoor - kept * indoor.previous(self.initial_c) - drift) * (1 / warming) - power)
        return Part(-power, schedule={"power_kw": power, "indoor_c": indoor}, level=indoor)

    @staticmethod
    def consumed_kw(schedule: dict[str, list[float]]) -> float:
        return sum(schedule["power_kw"])

    def ratings(self) -> list[Rating]:
        is_drawn_off = -self.gains_kw.min() > self.gains_kw.max()  # then the heat pump must bring it back
        return [
            Rating.of(self, "max_kw"),
            Rating.of(self, "gains_kw", kw_per_unit=1 / self._mean_cop if is_drawn_off else 1.0),
            Rating.of(self, "heat_loss_kw_per_c", kw_per_unit=_DESIGN_SPAN_C / self._mean_cop),
        ]

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        for key in forecast & {"cop", "cooling_cop"}:
            table[key] = np.maximum(table[key], _LEAST_COP)

    def chooses_midnight(self, look_ahead: bool) -> bool:
        return look_ahead and self.final_c is None

    def starting_at(self, level: float, day: Day) -> Self:
        return self.model_copy(update={"initial_c": level, "final_c": self._final_c})

    def has_memory(self) -> bool:
        return True

    def kwh_per_level(self) -> float:
        return self.heat_capacity_kwh_per_c / self._mean_cop

    @property
    def _mean_cop(self) -> float:
        return float(np.mean(list(self._cops.values())))

    def is_better_higher(self) -> bool:
        return self.cooling_cop is None

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        fading = math.exp(-hours * self.heat_loss_kw_per_c / self.heat_capacity_kwh_per_c)
        return float(planned[-1] + (level - planned[0]) * fading)

    def _ways(self, day: Day, meant: NDArray[np.int64]) -> Ways:
        kept, drift = self._left_alone(day)
        stores = {}
        for way, cop in self._cops.items():
            warming = (1 - kept) * cop / self.heat_loss_kw_per_c
            lowest, highest = np.sort(way * np.array([self.min_c, self.max_c]), axis=0)
            stores[way] = Reservoir(
                slot_hours=day.slot_hours,
                kept=kept,
                drift=way * drift,
                filling=warming,
                emptying=warming,
                least_kw=np.zeros(day.slots),
                most_kw=self.max_kw,
                lowest=lowest,
                highest=highest,
                goes_on=np.full(day.slots, True),
            )
        return Ways(stores, meant.tolist())

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        meant = (expected if schedule and expected else self).ways(day)
        return Thermostat(
            self._ways(day, meant), float(self.initial_c), schedule["power_kw"] if schedule else None
        )

    def bidder(self, span: Day) -> Bidder:
        return HeatBidder(self._ways(span, self.ways(span)))
