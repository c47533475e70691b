"""What every kind of asset has in common.

A site file is validated for one day, so an asset's series fields hold one value a slot.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, TypeAdapter, ValidationError, ValidationInfo, model_validator

from agents.program import Linear, Numbers, Program
from agents.series import Quantity, Series, SeriesContext, resolve
from common.errors import InputError
from common.slots import Day, Vector
from common.tomlfile import LARGEST_NUMBER, Name, Table

_SERIES: TypeAdapter[Any] = TypeAdapter(Series)
_MOST_SPANS = 6  # in one message
ROUNDING = 1e-9  # figures this close, relatively, are equal: 24 × 0.1 must not be refused as above 2.4


def day_of(info: ValidationInfo) -> Day:
    return context_of(info).day


def context_of(info: ValidationInfo) -> SeriesContext:
    assert isinstance(info.context, SeriesContext)
    return info.context


def exceeds(value: Numbers, limit: Numbers) -> Any:
    return value > limit + ROUNDING * np.abs(limit)


def spans(day: Day, where: Any) -> str:
    """The slots of a mask as local times: `07:00, 18:00 to 21:00`. A span runs to its last slot's start."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], where, [0]])))
    named = [
        day.label(first) + (f" to {day.label(end - 1)}" if end - first > 1 else "")
        for first, end in zip(changes[::2], changes[1::2], strict=True)
    ]
    return ", ".join(named[:_MOST_SPANS]) + (" and later" if len(named) > _MOST_SPANS else "")


def crossed(table: Table, low: str, high: str, day: Day) -> Iterable[str]:
    """The fault, if any, of a series that should never be above another."""
    lows, highs = getattr(table, low), getattr(table, high)
    for slot in np.flatnonzero(lows > highs)[:1]:
        yield f"{low} is {lows[slot]:g} at {day.label(slot)}, above {high} of {highs[slot]:g}"


def read_series(quantity: Quantity, signed: bool, value: object, context: SeriesContext) -> Vector:
    try:
        values = resolve(_SERIES.validate_python(value), quantity, context)
    except ValidationError as error:
        lines = (detail["msg"].removeprefix("Value error, ") for detail in error.errors())
        raise ValueError("\n".join(lines)) from None
    except InputError as error:
        raise ValueError(str(error)) from None
    for wrong, reason in (
        (~(np.abs(values) <= LARGEST_NUMBER), f"cannot be larger than {LARGEST_NUMBER:g}"),
        (values < (-np.inf if signed else 0), "cannot be negative"),
    ):
        if wrong.any():
            slot = int(wrong.argmax())
            raise ValueError(f"is {values[slot]:g} at {context.day.label(slot)}, but {reason}")
    return values


def series_of(quantity: Quantity, *, signed: bool) -> PlainValidator:
    return PlainValidator(lambda value, info: read_series(quantity, signed, value, context_of(info)))


Power = Annotated[Vector, series_of(Quantity.POWER, signed=False)]
SignedPower = Annotated[Vector, series_of(Quantity.POWER, signed=True)]
Price = Annotated[Vector, series_of(Quantity.PRICE, signed=True)]


@dataclass(frozen=True)
class Part:
    """An asset's place in its site's program."""

    supply_kw: Linear  # what it gives the site; negative when it draws
    schedule: Linear | dict[str, Linear] | None = None  # what the result shows of it
    production_kw: Linear | Numbers = 0.0  # what the member may sell where resale is off
    plant_kw: Numbers = 0.0  # what it adds to the export cap under the plant rule
    spare_kw: Linear | Numbers = 0.0  # the same under the paper's rule (14)


class DayTable(Table):
    """A table whose keys must also make sense together, on the day in question."""

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        if problems := list(self.problems(day_of(info))):
            raise ValueError("\n".join(problems))
        return self

    def problems(self, day: Day) -> Iterable[str]:
        """Reasons to refuse it."""
        return ()

    def remarks(self, day: Day) -> Iterable[str]:
        """What its owner should know about how the day treats it."""
        return ()


class Asset(DayTable):
    name: Name

    def add_to(self, program: Program, day: Day) -> Part:
        raise TypeError(f"{type(self).__name__} has no model")
