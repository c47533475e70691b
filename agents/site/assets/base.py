"""What every kind of asset has in common.

A site file is validated for one day, so an asset's series fields hold one value a slot.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    PlainValidator,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from agents.series import Quantity, Series, SeriesContext, resolve
from agents.site.assets.bidder import Bidder
from agents.site.assets.device import Device
from agents.site.assets.wishes import Band, Wishes
from agents.solving.program import Linear, Numbers, Program
from common.errors import InputError
from common.market.slots import Day, Vector
from common.system.tomlfile import LARGEST_NUMBER, Name, Table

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
    driven_kw: Linear | Numbers = 0.0  # the supply that it gives only when told to, out of a store or fuel
    level: Linear | None = None  # what its wishes are about
    switches: Linear | None = None  # its open on/off decisions, which the program lets lie between 0 and 1


@dataclass(frozen=True)
class Rating:
    """The largest value of a key that is a power, or grows with one."""

    key: str
    value: float
    kw: float  # the electric power that this stands for
    supplies: bool
    is_series: bool

    @staticmethod
    def of(table: Table, key: str, *, supplies: bool = False, kw_per_unit: float = 1.0) -> "Rating":
        given = getattr(table, key)
        value = float(np.abs(given).max())
        return Rating(key, value, value * kw_per_unit, supplies, isinstance(given, np.ndarray))


@dataclass(frozen=True)
class Chart:
    """How a report draws an asset."""

    title: str
    unit: str
    signs: Mapping[str, int]  # of the schedule's quantities that add up to the line; "" if it has only one
    level: bool = False  # reached at the slot's end, and not held through it
    guide: str = ""  # the label of the input drawn behind it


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

    charts: ClassVar[tuple[Chart, ...]] = ()
    # The series that nobody knows beforehand, each with what it measures and whether it follows a routine.
    uncertain: ClassVar[dict[str, tuple[Quantity, bool]]] = {}
    # The quantity of its schedule that it carries past midnight, and the key that gives it at the start.
    level_key: ClassVar[str | None] = None
    start_key: ClassVar[str | None] = None

    # The least level at the end, where the site chooses that and no longer the file.
    _least_end: float | None = PrivateAttr(None)
    _granted: Band | None = PrivateAttr(None)  # in place of its wishes, where the site cannot meet them
    _on: NDArray[np.bool_] | None = PrivateAttr(None)  # its switches, once the site has set them

    def add_to(self, program: Program, day: Day) -> Part:
        raise TypeError(f"{type(self).__name__} has no model")

    def wishes(self, day: Day) -> Wishes | None:
        return None

    def band(self, day: Day) -> Band:
        """What its level keeps to, if it has wishes."""
        if self._granted:
            return self._granted
        wishes = self.wishes(day)
        assert wishes is not None
        return wishes.up_to()

    def granting(self, band: Band) -> Self:
        granted = self.model_copy()
        granted._granted = band
        return granted

    @property
    def positions(self) -> NDArray[np.bool_] | None:
        """Of its switches, if it has any and the site has set them."""
        return self._on

    def switched(self, on: NDArray[np.bool_] | None) -> Self:
        """None opens its decisions again."""
        decided = self.model_copy()
        decided._on = on
        return decided

    def ratings(self) -> Iterable[Rating]:
        return ()

    @staticmethod
    def consumed_kw(schedule: Any) -> float:
        """The sum over the slots of what its schedule uses up."""
        return 0.0

    def demands_kw(self) -> dict[str, Vector]:
        """What cannot be moved out of each slot, by key."""
        return {}

    def fixed_output_kw(self) -> Vector | float:
        """What it gives in each slot whatever the price, and can stop giving at once."""
        return 0.0

    def shedding(self, unserved: Vector, curtailed: Vector) -> Self:
        """Without these shares, by slot, of `demands_kw` and of `fixed_output_kw`."""
        return self

    def surplus_keys(self) -> Iterable[str]:
        """The keys that can force power on the site."""
        return ()

    def strain(self) -> str | None:
        """What ties its slots together, and so can fail although each slot has the power."""
        return None

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        """Mend a table in which the keys `forecast` were forecast one by one, and may not fit together."""

    def device(self, day: Day, schedule: Any, expected: Self | None) -> Device:
        """`schedule` was planned for the asset as `expected`. Both are None on the factory setting."""
        raise TypeError(f"{type(self).__name__} has no device")

    def bidder(self, span: Day) -> Bidder | None:
        """Its voice in the live market, if it can be steered. Its series cover the span."""
        return None

    def unsteered_kw(self) -> Vector | float:
        """What it draws, if it has no bidder."""
        return 0.0

    def chooses_midnight(self, look_ahead: bool) -> bool:
        """Whether its level at midnight is left to the site."""
        return False

    def is_better_higher(self) -> bool:
        """Whether a higher level at midnight can only help the next day."""
        return True

    def days_around(self, day: Day) -> tuple[int, int]:
        """How many days before and after this one bear on its levels at midnight."""
        return 1, 1

    def ending_above(self, level: float) -> Self:
        chosen = self.model_copy()
        chosen._least_end = level
        return chosen

    def starting_at(self, level: float, day: Day) -> Self:
        """From this level, towards the end that it had."""
        return self

    def has_memory(self) -> bool:
        """Whether a day may end at another level than the file gives for the next."""
        return False

    def kwh_per_level(self) -> float:
        """The electricity that one more unit of its level stands for."""
        return 1.0

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        """Where it will be if it has this level now, and then follows the plan's levels to midnight."""
        return float(planned[-1])
