"""A site's metered net inflow, from one signed series or from an import and an export register."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.assets.base import read_series
from agents.series import FileSeries, Quantity, SeriesContext
from common.errors import InputError
from common.slots import Vector
from gridpact.commands.series import with_flags

_IDLE_KW = 1e-6  # less is a solver's rounding
_MIRRORED = 0.25  # of the miss, left after turning the sign round
_OTHER_SCALE = 100  # no forecast is this far off, while W for kW is ten times as far
_SURELY_EXPORTS = 0.1  # of the planned flow; a forecast that misses could hide a smaller share


def read_inflow(meter: FileSeries, export: FileSeries | None, context: SeriesContext) -> Vector:
    inflow_kw = _read(meter, context)
    if export is None:
        return inflow_kw
    if export == meter.model_copy(update={"add": 0.0}):
        raise InputError(f"{meter.file}: import and export are the same series; give each its own")
    # Meters differ in the sign that they give to a register, but each keeps to one.
    export_kw = _read(export, context)
    for series, values, register in ((meter, inflow_kw, "import"), (export, export_kw, "export")):
        if values.min() < 0 < values.max():
            raise InputError(
                f"{series.file}: the {register} is {values.max():g} kW at "
                f"{context.day.label(int(values.argmax()))} and {values.min():g} kW at "
                f"{context.day.label(int(values.argmin()))}; for a net flow, leave out the --export options"
            )
    return np.abs(inflow_kw) - np.abs(export_kw)


def _read(series: FileSeries, context: SeriesContext) -> Vector:
    flagged = replace(context, warn=lambda text: context.warn(with_flags(text)))
    try:
        return read_series(Quantity.POWER, True, series, flagged)
    except ValueError as error:
        named = str(error).startswith(series.file)
        raise InputError(with_flags(str(error)) if named else f"{series.file}: the meter {error}") from None


def doubts(inflow_kw: Vector, planned_kw: Vector) -> Iterator[str]:
    """Signs that a meter was misread. A site may really have run like this, so none is a refusal."""
    metered, planned = np.abs(inflow_kw).sum(), np.abs(planned_kw).sum()
    if planned <= _IDLE_KW * len(planned_kw):
        return
    if not metered:
        yield "the meter shows no flow all day, though the plan had some; check that it was working"
    elif not 1 / _OTHER_SCALE < metered / planned < _OTHER_SCALE:
        yield f"the metered flow is {metered / planned:.3g} times the plan's; check --unit and --scale"
    elif np.abs(inflow_kw + planned_kw).sum() < _MIRRORED * np.abs(inflow_kw - planned_kw).sum():
        yield "the metered flow mirrors the plan; if the file counts outflow as positive, give --scale -1"
    elif inflow_kw.min() >= 0 and np.maximum(-planned_kw, 0).sum() > _SURELY_EXPORTS * planned:
        yield (
            "the meter shows no outflow, though the plan had much; if export is recorded apart, "
            "give --export-column, --export-where or --export-meter"
        )
