"""Wind or sun, free to use and free to curtail: equation (1)."""

from typing import Any

from pydantic import ValidationInfo, field_validator

from agents.assets.base import Asset, Part, Power, day_of
from agents.assets.wind import Wind
from agents.program import Program
from common.slots import Day


class Renewable(Asset):
    wind: Wind | None = None
    available_kw: Power = None  # type: ignore[assignment]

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
