"""A wind turbine's available power, from the wind's speed and a power curve."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import DayTable, context_of, read_series
from common.market.slots import SLOT_MINUTES, Day, Vector
from common.system.tomlfile import NonNegative, Positive, validate

_RATING = ("rated_kw", "cut_in_m_per_s", "rated_m_per_s", "cut_out_m_per_s")


def _finest_speeds(value: object, info: ValidationInfo) -> Vector:
    """Power is far from linear in speed, so a file's speeds meet the curve before they are averaged."""
    context = context_of(info)
    if isinstance(value, Mapping) or hasattr(value, "file") or hasattr(value, "to_numpy"):
        context = replace(context, day=replace(context.day, slot_minutes=min(SLOT_MINUTES)))
    return read_series(Quantity.SPEED, False, value, context)


class Wind(DayTable):
    speed_m_per_s: Annotated[Vector, PlainValidator(_finest_speeds)]
    power_curve: tuple[tuple[NonNegative, NonNegative], ...] | None = None
    rated_kw: NonNegative | None = None
    cut_in_m_per_s: NonNegative = 3.0
    rated_m_per_s: Positive = 12.0
    cut_out_m_per_s: Positive = 25.0

    def problems(self, day: Day) -> Iterable[str]:
        if self.power_curve is None:
            if self.rated_kw is None:
                yield "give rated_kw, or a power_curve such as [[3, 0], [8, 40], [12, 100], [25, 100]]"
            if not self.cut_in_m_per_s < self.rated_m_per_s <= self.cut_out_m_per_s:
                found = ", ".join(f"{key} = {getattr(self, key):g}" for key in _RATING[1:])
                yield f"the speeds must rise in this order: {found}"
            return
        if spare := [key for key in _RATING if key in self.model_fields_set]:
            yield f"power_curve already describes the turbine; remove {', '.join(spare)}"
        if len(self.power_curve) < 2:
            yield "power_curve needs at least two [m/s, kW] points"
        for (speed, _), (following, _) in pairwise(self.power_curve):
            if following <= speed:
                yield f"power_curve has {following:g} m/s after {speed:g}; give [m/s, kW] by rising speed"

    def available_kw(self, day: Day) -> Vector:
        return np.asarray(self.power_kw(self.speed_m_per_s).reshape(day.slots, -1).mean(axis=1))

    def power_kw(self, speed: Vector) -> Vector:
        if self.power_curve is not None:
            speeds, powers = zip(*self.power_curve, strict=True)
            power = np.interp(speed, speeds, powers, left=0.0, right=0.0)
        else:
            share = (speed**3 - self.cut_in_m_per_s**3) / (self.rated_m_per_s**3 - self.cut_in_m_per_s**3)
            power = (self.rated_kw or 0.0) * np.clip(share, 0, 1) * (speed <= self.cut_out_m_per_s)
        return np.asarray(power)


def power_of_wind(table: Mapping[str, Any], context: SeriesContext) -> Callable[[Vector], Vector]:
    """The curve of a wind table, whatever its speeds."""
    return validate(Wind, {**table, "speed_m_per_s": 0.0}, "wind", context).power_kw
