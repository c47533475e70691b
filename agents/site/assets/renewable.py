"""Wind or sun, free to use and free to curtail: equation (1)."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, ValidationInfo, field_validator

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Rating, context_of, day_of, read_series
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect, plausible
from agents.site.assets.device import Choice, Device
from agents.site.assets.wind import Wind
from agents.solving.program import Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import LARGEST_NUMBER

_CURTAILED = 0.01  # of the forecast; less is what trimming the trades leaves over
AT_ITS_LIMIT = 0.95  # of a limit: a plant that gives this much could perhaps give more
_STANDBY_KW = 1.0  # more than an inverter draws at night, beside a tenth of the plant's size


def _most_standby_kw(available_kw: Vector) -> float:
    return _STANDBY_KW + 0.1 * max(float(available_kw.max()), 0.0)


def _available_kw(value: object, info: ValidationInfo) -> Vector:
    """An inverter's log shows its standby draw as a small negative output."""
    context = context_of(info)
    given_kw = read_series(Quantity.POWER, True, value, context)
    if (least_kw := given_kw.min()) <= -_most_standby_kw(given_kw):
        raise ValueError(
            f"is {least_kw:g} at {context.day.label(int(given_kw.argmin()))}, but cannot be negative beyond "
            "a standby draw. If the file counts output as negative, give its series scale = -1; if it is in "
            'W, unit = "W"'
        )
    if least_kw < 0:
        context.warn(
            f"renewables[{info.data.get('name')!r}].available_kw: is a little below zero in some slots, "
            "which is taken for standby draw and read as 0"
            + ". It is never above zero; if the file counts output as negative, give its series scale = -1"
            * bool(given_kw.max() <= 0)
        )
    return np.maximum(given_kw, 0.0)


class Renewable(Asset):
    wind: Wind | None = None
    available_kw: Annotated[Vector, PlainValidator(_available_kw)] = None  # type: ignore[assignment]

    charts = (Chart("Renewable output", "kW", {"": 1}, guide="available"),)
    uncertain: ClassVar = {
        "available_kw": (Quantity.POWER, False),
        "wind.speed_m_per_s": (Quantity.SPEED, False),
    }

    @field_validator("available_kw", mode="before")
    @classmethod
    def _given_or_from_wind(cls, given: Any, info: ValidationInfo) -> Any:
        if "wind" not in info.data:
            return 0.0 if given is None else given  # the wind table's own faults are reported
        wind = info.data["wind"]
        if wind is None and given is None:
            raise ValueError("is missing; give it, or a wind table with the speed and the power curve")
        if wind is not None and given is not None:
            raise ValueError("is given beside a wind table, which works it out; remove one of the two")
        return given if wind is None else wind.available_kw(day_of(info))

    def add_to(self, program: Program, day: Day) -> Part:
        output = program.variables(0.0, self.available_kw)
        return Part(
            output,
            schedule=output,
            production_kw=output,
            plant_kw=self.available_kw,
            spare_kw=self.available_kw - output,
        )

    def ratings(self) -> list[Rating]:
        rating = Rating.of(self, "available_kw", supplies=True)
        return [replace(rating, key="wind", is_series=False) if self.wind else rating]

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        table["available_kw"] = np.maximum(table["available_kw"], 0.0)

    def device(self, day: Day, schedule: list[float] | None, expected: Self | None) -> Device:
        """A plan that curtails sets a ceiling. Any other lets the plant give all that the weather allows."""
        if schedule is None or expected is None:
            return _Plant(self.available_kw, self.available_kw)
        curtailed = (
            np.array(schedule)
            < (1 - _CURTAILED) * expected.available_kw - _CURTAILED * expected.available_kw.mean()
        )
        return _Plant(self.available_kw, np.where(curtailed, schedule, self.available_kw))

    def bidder(self, span: Day) -> Bidder:
        return _PlantBidder(self.available_kw)


class _Plant(Device):
    def __init__(self, available_kw: Vector, ceiling_kw: Vector) -> None:
        super().__init__(len(available_kw))
        self._available_kw, self._ceiling_kw = available_kw, ceiling_kw

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        return Choice(0.0, self._ceiling_kw[slot], self._available_kw[slot])

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(supply_kw, available_kw=self._available_kw[slot])


class _PlantBidder(Bidder):
    """It gives way below a price of zero. Where nothing measures what it could give, the forecast does."""

    steady_seconds = deadband = 0.0  # either would turn its last output into a limit

    def __init__(self, forecast_kw: Vector) -> None:
        self._forecast_kw, self._available_kw, self._limit_kw = forecast_kw, 0.0, np.inf

    def expected_kw(self) -> Vector:
        return -self._forecast_kw

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        self._softness = prospect.softness

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        """No file states a plant's size, so only a large draw is known to be absurd."""
        least_kw = -_most_standby_kw(self._forecast_kw)
        return -plausible("power", measured.power_kw, least_kw, LARGEST_NUMBER, "kW")

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        output_kw = -self.draw_kw(moment, measured)
        if measured.available_kw is not None:
            self._available_kw = max(measured.available_kw, output_kw)
        elif output_kw >= AT_ITS_LIMIT * self._limit_kw:
            self._available_kw = max(self._forecast_kw[moment.slot], output_kw / AT_ITS_LIMIT)
        else:
            self._available_kw = output_kw
        return Curve(
            np.array([-self._softness, 0.0]),
            np.array([min(0.0, self._available_kw), self._available_kw]) * -1,
        )

    def absorbed_kw(self, draw_kw: float) -> float:
        return draw_kw + self._available_kw

    def command(self, draw_kw: float) -> Command:
        self._limit_kw = -draw_kw if -draw_kw < (1 - _CURTAILED) * self._available_kw else np.inf
        return Command("auto") if self._limit_kw == np.inf else Command("limit", max(self._limit_kw, 0.0))
