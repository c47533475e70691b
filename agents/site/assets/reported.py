"""A starting level that a controller reports in a file, or that the agent has recorded."""

import datetime as dt
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import ValidationInfo, WrapValidator

from agents.series import LIVE
from agents.site.assets.base import context_of
from common.errors import InputError
from common.market.slots import Day, zone
from common.system.tomlfile import NonNegative, Number, Positive, Table, read_text, validate

# A store's own estimate strays a little beyond empty and full.
_RANGES = {"percent": (-5, 105), "kwh": (-1, 1e12), "c": (-100, 100)}


class Report(Table):
    file: str | Path
    max_age_hours: Positive = 24.0  # at the day's start


class Reading(float):
    """A level that was read at a certain time."""

    seconds: float

    @staticmethod
    def at(seconds: float, level: float) -> "Reading":
        reading = Reading(level)
        reading.seconds = seconds
        return reading


def _latest(path: Path, units: tuple[str, ...], day: Day, max_age_hours: float) -> tuple[float, str, float]:
    """The value, unit and time of the last reading that is not later than the day's start."""
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    headers = [f"time,{unit}" for unit in units]
    header = "".join(lines[0][1].lower().split()) if lines else ""
    if header not in headers:
        raise InputError(f"{path} starts with {header[:60]!r}; its first line must be {' or '.join(headers)}")
    start = int(day.edges[0])
    readings = []
    for number, line in lines[1:]:
        stamp, _, text = line.partition(",")
        try:
            time = dt.datetime.fromisoformat(stamp.strip())
            seconds = (time if time.tzinfo else time.replace(tzinfo=zone(day.timezone))).timestamp()
        except (ValueError, OverflowError):
            raise InputError(
                f"{path} line {number}: {stamp[:60]!r} is not a time such as 2025-03-01T13:45:00+01:00"
            ) from None
        if seconds <= start:
            readings.append((seconds, number, stamp.strip(), text.strip()))
    if not readings:
        raise InputError(f"{path} has no reading from before {day.date} begins")
    seconds, number, stamp, text = max(readings)
    if (age := (start - seconds) / 3600) > max_age_hours:
        raise InputError(
            f"{path} line {number}: the latest reading, at {stamp}, is {age:.1f} hours old when {day.date} "
            f"begins, and max_age_hours is {max_age_hours:g}; check the controller that writes it"
        )
    unit = header.removeprefix("time,")
    try:
        value = float(text)
    except ValueError:
        value = float("nan")
    least, most = _RANGES[unit]
    if not least <= value <= most:
        raise InputError(f"{path} line {number}: {text[:60]!r} is not a number from {least} to {most:g}")
    return value if unit == "c" else max(value, 0.0), unit, seconds


def _number(units: tuple[str, ...], value: Any, check: Callable[[Any], float], info: ValidationInfo) -> float:
    if isinstance(value, Reading):
        return Reading.at(value.seconds, check(value))
    if isinstance(value, str) and value == LIVE:
        raise ValueError('is "live", which only an agent with equipment knows; here, give a number')
    if not isinstance(value, Mapping):
        return check(value)
    context = context_of(info)
    try:
        report = validate(Report, value, "in the table of a reported level")
        level, unit, seconds = _latest(context.folder / report.file, units, context.day, report.max_age_hours)
    except InputError as error:
        raise ValueError(str(error)) from None
    return Reading.at(
        seconds, check(level / 100 * info.data.get("capacity_kwh", 0.0) if unit == "percent" else level)
    )


ReportedEnergy = Annotated[NonNegative, WrapValidator(partial(_number, ("kwh", "percent")))]
ReportedTemperature = Annotated[Number, WrapValidator(partial(_number, ("c",)))]
