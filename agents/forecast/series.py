"""One series' forecast for one day, from what was recorded before a gate."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from pydantic import TypeAdapter

from agents.forecast.ridge import HISTORY_DAYS, Past, predict
from agents.series import Fetched, FileSeries, Quantity, Samples, Series, SeriesContext, recorded
from agents.series.formats.grid import Integers
from agents.series.spec import Timetable
from agents.series.times.zones import DAY, offset_at
from common.errors import InputError
from common.market.slots import Day, Vector, zone
from common.system.tomlfile import nearest

# Given the starts and values of the past, with NaN for gaps, it returns a value for each slot of the day.
Forecaster: TypeAlias = Callable[[Integers, Vector, Day], Any]

_Timed: TypeAlias = FileSeries | Samples | Fetched | Timetable

BAND_SPREADS = 1.28  # to either side: eight in ten values, were the errors normal
_LEAST_KNOWN = 0.75  # of the times of day
_STALE_DAYS = 3
_KEYS = ("history", "weather_forecast", "forecaster")
_SERIES: TypeAdapter[Any] = TypeAdapter(Series)


class TooLittleHistory(InputError):
    """Nothing is wrong with the file, but it does not reach back to before the gate."""


@dataclass(frozen=True)
class Forecast:
    values: Vector
    spread: Vector  # the standard deviation of the error; NaN from a user's forecaster
    fortnight_mean: Vector


@dataclass(frozen=True)
class Subject:
    """A series to forecast."""

    history: _Timed
    quantity: Quantity
    routine: bool  # it follows the clock and the week, and not the sun
    weather: _Timed | None = None
    forecaster: Forecaster | None = None
    convert: Callable[[Vector], Vector] = field(default=lambda values: values)

    @staticmethod
    def of(table: Mapping[str, Any], quantity: Quantity, routine: bool) -> "Subject":
        for key in table.keys() - _KEYS:
            raise InputError(f"a forecast has no key {key!r}; {nearest(str(key), _KEYS)}")
        if not callable(table.get("forecaster", print)):
            raise InputError("forecaster must be a function, so only a Python program can give one")
        weather = _timed(table, "weather_forecast") if "weather_forecast" in table else None
        return Subject(_timed(table, "history"), quantity, routine, weather, table.get("forecaster"))

    def recorded(self, context: SeriesContext, edges: Integers) -> Vector:
        return self.convert(recorded(self.history, self.quantity, context, edges))

    def first_guess(self, context: SeriesContext, until: float) -> Vector:
        """Where a forecast has too little to go on: the mean of the last two days' readings, or zero."""
        step = 60 * context.day.slot_minutes
        values = self.recorded(context, np.arange(int(until) - 2 * DAY, int(until) + 1, step))
        return np.full(context.day.slots, np.nanmean(values) if np.isfinite(values).any() else 0.0)

    def forecast(self, context: SeriesContext, gate: float) -> Forecast:
        day = context.day
        edges, cells, days = _layout(day, self.routine)
        known = int(np.searchsorted(edges, gate, "right")) - 1
        values = self.recorded(context, edges[: known + 1])
        sound, columns = np.isfinite(values), DAY // (60 * day.slot_minutes)
        if len(np.unique(cells[:known][sound] % columns)) < _LEAST_KNOWN * columns:
            when = dt.datetime.fromtimestamp(gate, zone(day.timezone))
            raise TooLittleHistory(
                f"a forecast needs about a day of history from the {HISTORY_DAYS} days before the gate at "
                f"{when:%Y-%m-%d %H:%M}, and there are {sound.sum() * day.slot_hours:g} hours"
            )
        if gate - edges[np.flatnonzero(sound)[-1]] > _STALE_DAYS * DAY:
            context.warn(f"its history ends over {_STALE_DAYS} days before the gate; check what records it")

        def table(series: Vector) -> Vector:
            laid = np.full(len(days) * columns, np.nan)
            laid[cells[: len(series)]] = series
            return laid.reshape(-1, columns)

        weather = table(recorded(self.weather, Quantity.PLAIN, context, edges)) if self.weather else None
        if weather is not None and np.isnan(weather[-1]).all():
            context.warn("weather_forecast does not reach the day, so the forecast does without it")
        gate_row, gate_column = divmod(int(cells[known]), columns)
        weekdays = (days + 3) % 7 if self.routine else None  # 1 January 1970 was a Thursday
        profile = predict(Past(table(values), weekdays, weather, len(days) - 1 - gate_row, gate_column))
        today = cells[-day.slots :] % columns
        if self.forecaster is None:
            return Forecast(profile.mean[today], profile.spread[today], profile.base[today])
        first = int(sound.argmax())
        own = _checked(self.forecaster(edges[first:known], values[first:], day), day)
        return Forecast(own, np.full(day.slots, np.nan), profile.base[today])


def _timed(table: Mapping[str, Any], key: str) -> _Timed:
    try:
        series = _SERIES.validate_python(table.get(key))
    except ValueError as error:
        detail = getattr(error, "errors", None)
        raise InputError(
            f"{key}: {detail()[0]['msg'].removeprefix('Value error, ') if detail else error}"
        ) from None
    if not isinstance(series, _Timed):
        raise InputError(f'{key} needs times; give a file, as in {key} = {{ file = "meter.csv" }}')
    return series


def _checked(answer: Any, day: Day) -> Vector:
    try:
        values = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the forecaster returned {answer!r:.60}, which is not numbers") from None
    if values.shape != (day.slots,) or not np.isfinite(values).all():
        raise InputError(
            f"the forecaster must return a finite number for each of the {day.slots} slots of {day.date}"
        )
    return values


@lru_cache(maxsize=8)
def _layout(day: Day, by_the_clock: bool) -> tuple[Integers, Integers, Integers]:
    """The edges of slots up to the day's end, each slot's cell in the table, and each row's day since 1970.

    People follow a clock that changes. The sun does not, so its rows are 24 hours each.
    """
    step, clock = 60 * day.slot_minutes, zone(day.timezone)
    edges = np.arange(day.edges[0] - HISTORY_DAYS * DAY, day.edges[-1] + 1, step)
    starts = edges[:-1]
    if by_the_clock:
        hours = np.arange(starts[0], edges[-1], 3600)
        wall = (
            starts + np.array([offset_at(clock, int(hour)) for hour in hours])[(starts - starts[0]) // 3600]
        )
    else:
        wall = starts - (day.edges[-1] % DAY)
    first_day = wall[0] // DAY
    return edges, (wall - first_day * DAY) // step, np.arange(first_day, wall[-1] // DAY + 1)
