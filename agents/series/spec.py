"""The ways in which a site gives a series."""

import abc
import contextlib
import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from numbers import Real
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from agents.series import timetable
from agents.series.formats.grid import Integers
from agents.series.times import zones
from common.errors import InputError
from common.market.slots import Day, Vector

MAX_FILL_MINUTES = 1440
APPLIED_AFTER_READING = {"file", "scale", "add", "fill_gaps_minutes", "exchange_rate"}
LIVE = "live"  # in a site file, it stands for what the agent has recorded of the equipment


class Quantity(enum.Enum):
    """What a series measures, which decides the units it may come in."""

    POWER = "a power"
    PRICE = "a price"
    PLAIN = "a plain number"
    TEMPERATURE = "a temperature"
    SPEED = "a speed"


def quantity_of(key: str) -> Quantity | None:
    """What a site file's key measures, by the unit that ends its name."""
    endings = {
        "_kw": Quantity.POWER,
        "_price": Quantity.PRICE,
        "_per_kwh": Quantity.PRICE,
        "_c": Quantity.TEMPERATURE,
        "_m_per_s": Quantity.SPEED,
    }
    return next((kind for ending, kind in endings.items() if key.endswith(ending)), None)


@dataclass(frozen=True)
class SeriesContext:
    day: Day
    folder: Path
    currency: str | None
    warn: Callable[[str], None]
    # A day whose values serve, by the clock, where a series has none for `day` or may not be read that far.
    stand_in: Day | None = None
    may_read_ahead: bool = True


@dataclass(frozen=True)
class Samples:
    """A series held in memory, already in kW or price per kWh.

    `starts` are epoch seconds. With `local`, they count on the community's wall clock instead of UTC.
    With `step_seconds` they ascend, each value lasts just so long, and all between them is a gap.
    """

    starts: Sequence[int]
    values: Sequence[float]
    local: bool = False
    step_seconds: int | None = None

    def __hash__(self) -> int:
        # Hashing every value would cost more than resolving a day does.
        return hash((len(self.starts), *self.starts[:1], *self.values[:: len(self.values) // 16 + 1]))

    def __repr__(self) -> str:
        return f"Samples({len(self.values)} values)"


@dataclass(frozen=True)
class Timetable:
    """At any time, the first row whose period holds gives the value."""

    periods: tuple[timetable.Period, ...]
    values: tuple["_Value", ...]
    written: tuple[Mapping[str, Any], ...] = field(compare=False, repr=False)


class Fetched(abc.ABC):
    """A series that gets its own values. `agents.feeds` is built on this package, and loaded on demand."""

    written: Mapping[str, Any]

    @abc.abstractmethod
    def values(self, quantity: Quantity | None, context: SeriesContext) -> Vector:
        """As `resolve` gives them."""

    @abc.abstractmethod
    def recorded(self, quantity: Quantity | None, context: SeriesContext, edges: Integers) -> Vector:
        """As `recorded` gives them."""


_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class FileSeries(BaseModel):
    """One column of a file. docs/reference/series.md describes each key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str
    column: str | int | tuple[str | int, ...] | None = None  # several are added up
    unit: str | None = None
    scale: _Number = 1.0
    add: "Series" = 0.0
    timezone: str | None = None
    stamp: Literal["start", "end"] | None = None
    where: dict[str, str | tuple[str, ...]] = {}
    sheet: str | int | None = None
    table: str | int | None = None
    time_column: tuple[str | int, ...] = ()
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    step_minutes: Annotated[_Number, Field(ge=1 / 60, le=527_040)] | None = None
    cumulative: Annotated[bool, Field(strict=True)] | None = None
    fill_gaps_minutes: Annotated[_Number, Field(ge=0, le=MAX_FILL_MINUTES)] = 0.0
    gaps: Literal["zero"] | None = None
    exchange_rate: Annotated[_Number, Field(gt=0)] | None = None
    typical_year: Annotated[bool, Field(strict=True)] = False

    def __hash__(self) -> int:
        return hash((self.file, self.column))  # `where` is a dict, which has no hash

    @property
    def columns(self) -> tuple[str | int, ...]:
        return (
            self.column if isinstance(self.column, tuple) else () if self.column is None else (self.column,)
        )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key in ("url", "token", "area"):
                raise ValueError(f'{key} is a key of a feed; name one, as in feed = "url"')
            if key not in cls.model_fields:
                near = get_close_matches(str(key).lower(), cls.model_fields, n=1)
                hint = f"did you mean {near[0]!r}?" if near else f"use {', '.join(cls.model_fields)}"
                raise ValueError(f"a series has no key {key!r}; {hint}")
        return table

    @field_validator("file", mode="before")
    @classmethod
    def _path_as_text(cls, file: Any) -> Any:
        if isinstance(file, str) and (not file.strip() or "\0" in file):
            raise ValueError(f"{file!r} is not the name of a file")
        return str(file) if isinstance(file, PurePath) else file

    @field_validator("column", mode="before")
    @classmethod
    def _one_or_a_sum(cls, given: Any) -> Any:
        if not (isinstance(given, list | tuple) and given and None not in given):
            return cls._name_or_position(given)
        names = tuple(map(cls._name_or_position, given))
        return names if len(names) > 1 else names[0]

    @field_validator("sheet", "table", mode="before")
    @classmethod
    def _name_or_position(cls, name: Any) -> Any:
        if name is None or isinstance(name, str) or (type(name) is int and name >= 1):
            return name
        raise ValueError(f"{name!r} is neither a name nor a position counted from 1")

    @field_validator("time_column", mode="before")
    @classmethod
    def _one_or_several(cls, names: Any) -> Any:
        return [cls._name_or_position(n) for n in (names if isinstance(names, list | tuple) else [names])]

    @field_validator("where", mode="before")
    @classmethod
    def _wanted_as_text(cls, where: Any) -> Any:
        if not isinstance(where, Mapping):
            raise ValueError('write it as { column = "value" }')
        return {
            str(name): tuple(map(str, wanted)) if isinstance(wanted, list | tuple) else str(wanted)
            for name, wanted in where.items()
        }

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                zones.named(name)
        except InputError as error:
            raise ValueError(str(error)) from None
        return name


_Value: TypeAlias = float | tuple[float, ...] | FileSeries | Samples | Timetable | Fetched


def file_series(table: Mapping[str, Any]) -> FileSeries:
    """Validate a series' table; a ValueError says what is wrong in the user's terms."""
    try:
        return FileSeries.model_validate(dict(table))
    except ValidationError as error:
        raise ValueError("; ".join(map(_sentence, error.errors()))) from None


def _sentence(fault: Any) -> str:
    if fault["type"] == "missing":
        return 'a series table needs a file, as in { file = "load.csv" }'
    if fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
        return f"{fault['loc'][0]}: {reason}" if fault["loc"] else reason
    return f"{fault['loc'][0]} is {fault['input']!r}, but {fault['msg'].replace('Input', 'it', 1)}"


def _finite(value: object, what: str) -> float:
    with contextlib.suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise ValueError(f"{what} is {value!r}, which is not a finite number")


def _from_pandas(series: Any) -> Samples:
    index = series.index
    if series.ndim != 1:
        raise ValueError("a DataFrame is not a series; pick one of its columns")
    if not len(index) or index.hasnans:
        raise ValueError("the series' index is empty or has missing times")
    try:
        values = series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"the series holds {series.dtype} values, not numbers") from None
    naive = index if index.tz is None else index.tz_convert(None)
    starts = naive.to_numpy().astype("datetime64[s]").astype(np.int64)
    return Samples(tuple(starts.tolist()), tuple(values.tolist()), local=index.tz is None)


def _timetable(rows: Sequence[Any]) -> Timetable:
    periods, values, keys = [], [], ("value", *timetable.KEYS)
    for number, row in enumerate(rows, 1):
        try:
            if not isinstance(row, Mapping):
                raise ValueError("every row of a timetable is a table, as in { value = 0.3 }")
            for key in sorted(map(str, row.keys() - keys)):
                raise ValueError(f"a timetable has no key {key!r}; use {', '.join(keys)}")
            if "value" not in row:
                raise ValueError('it needs a value, as in { hours = "00:30-05:30", value = 0.1 }')
            periods.append(timetable.Period.of(row))
            values.append(as_series(row["value"]))
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    timetable.check_together(tuple(periods))
    return Timetable(tuple(periods), tuple(values), tuple(rows))


def as_series(value: Any) -> _Value:
    """A ValueError says what is wrong in the user's terms."""
    if isinstance(value, FileSeries | Samples | Timetable | Fetched):
        return value
    if isinstance(value, Mapping):
        if "feed" in value:
            from agents.feeds.series import feed_of

            return feed_of(value)
        if "value" in value and "file" not in value:
            return _timetable([value])
        return file_series(value)
    if type(getattr(value, "index", None)).__name__ == "DatetimeIndex":
        return _from_pandas(value)
    if type(getattr(value, "index", None)).__name__ == "PeriodIndex":
        return _from_pandas(value.to_timestamp())
    if hasattr(value, "ndim") and hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        if not value:
            raise ValueError("the list is empty; give one value a slot, or 24 by clock hour")
        if any(isinstance(item, Mapping) for item in value):
            return _timetable(value)
        return tuple(_finite(item, f"value {n} of the list") for n, item in enumerate(value, 1))
    if isinstance(value, Real) and not isinstance(value, bool):
        return _finite(value, "the value")
    if isinstance(value, str) and value == LIVE:
        raise ValueError(
            '"live" needs an agent\'s --state folder, and is the history only of power_kw, '
            "available_kw or preferred_kw. To settle on the recorded meter, leave out [meter]"
        )
    raise ValueError(
        f'{value!r:.60} is not a series; give a number, a list of numbers, or {{ file = "load.csv" }}'
    )


def _serialise(value: _Value) -> Any:
    if isinstance(value, FileSeries):
        return value.model_dump(exclude_defaults=True)
    if isinstance(value, Fetched):
        return dict(value.written)
    if isinstance(value, Timetable):
        return list(value.written)
    return list(value) if isinstance(value, tuple) else value


Series: TypeAlias = Annotated[_Value, PlainValidator(as_series), PlainSerializer(_serialise)]
FileSeries.model_rebuild()
