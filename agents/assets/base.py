"""What every kind of asset has in common.

A site file is validated for one day, so an asset's series fields hold one value a slot.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, TypeAdapter, ValidationError, ValidationInfo

from agents.program import Linear, Numbers, Program
from agents.series import Quantity, Series, SeriesContext, resolve
from common.errors import InputError
from common.slots import Day, Vector
from common.tomlfile import Name, Table

_SERIES: TypeAdapter[Any] = TypeAdapter(Series)


def day_of(info: ValidationInfo) -> Day:
    return context_of(info).day


def context_of(info: ValidationInfo) -> SeriesContext:
    assert isinstance(info.context, SeriesContext)
    return info.context


def _for_the_day(quantity: Quantity, signed: bool, value: object, info: ValidationInfo) -> Vector:
    try:
        values = resolve(_SERIES.validate_python(value), quantity, context_of(info))
    except ValidationError as error:
        lines = (detail["msg"].removeprefix("Value error, ") for detail in error.errors())
        raise ValueError("\n".join(lines)) from None
    except InputError as error:
        raise ValueError(str(error)) from None
    if not signed and (values < 0).any():
        slot = int(np.argmax(values < 0))
        raise ValueError(f"is {values[slot]:g} at {day_of(info).label(slot)}, but cannot be negative")
    return values


def series_of(quantity: Quantity, *, signed: bool) -> PlainValidator:
    return PlainValidator(partial(_for_the_day, quantity, signed))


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


class Asset(Table):
    name: Name

    def add_to(self, program: Program) -> Part:
        raise TypeError(f"{type(self).__name__} has no model")
