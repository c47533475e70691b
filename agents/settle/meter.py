"""A site's metered net inflow, from one signed series or from an import and an export register."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.series import FileSeries, Quantity, Samples, SeriesContext, recorded, usual_step_minutes
from agents.series.formats.grid import Integers
from agents.site.assets.base import read_series, spans
from agents.site.file import Meter
from common.errors import InputError
from common.market.slots import Day, Vector

_IDLE_KW = 1e-6  # less is a solver's rounding
_MIRRORED = 0.25  # of the miss, left after turning the sign round
_OTHER_SCALE = 100  # no forecast is this far off, while W for kW is ten times as far
_SURELY_EXPORTS = 0.1  # of the planned flow; a forecast that misses could hide a smaller share
_LATE_STAMP = 1.2  # of a slot: a logger that is merely a little late is not too coarse
_FROZEN_HOURS = 3  # a real meter shows some flow sooner, even behind a battery that evens it out


class Words(NamedTuple):
    """How a reader changes the way in which a meter is read. By default, in a site file."""

    unit: str = "unit"
    scale: str = "scale"
    turned: str = "scale = -1"
    apart: str = "meter.outflow_kw"


def read_inflow(meter: FileSeries, export: FileSeries | None, context: SeriesContext) -> Vector:
    """For every slot of the day."""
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
                f"{context.day.label(int(values.argmin()))}; for a net flow, leave out the export"
            )
    return np.abs(inflow_kw) - np.abs(export_kw)


def inflow_so_far(meter: Meter, context: SeriesContext, edges: Integers) -> Vector:
    """Between these instants, with NaN where there is no reading."""
    inflow_kw, *outflow_kw = (
        recorded(series, Quantity.POWER, context, edges)
        for _, series in meter
        if isinstance(series, FileSeries | Samples)
    )
    return np.abs(inflow_kw) - np.abs(outflow_kw[0]) if outflow_kw else inflow_kw


def _read(series: FileSeries, context: SeriesContext) -> Vector:
    try:
        values = read_series(Quantity.POWER, True, series, context)
    except ValueError as error:
        named = str(error).startswith(series.file)
        raise InputError(str(error) if named else f"{series.file}: the meter {error}") from None
    minutes, slot_minutes = usual_step_minutes(series, Quantity.POWER, context), context.day.slot_minutes
    if minutes > _LATE_STAMP * slot_minutes:
        every = f"{minutes / 60:g} hours" if minutes > 120 else f"{minutes:g} minutes"
        context.warn(
            f"{series.file}: its readings are {every} apart, too coarse for slots of "
            f"{slot_minutes} minutes. Each is "
            "spread evenly, so energy counts in slots in which it did not flow; get finer readings"
        )
    return values


def doubts(inflow_kw: Vector, planned_kw: Vector, day: Day, words: Words) -> Iterator[str]:
    """Signs that a meter was misread. A site may really have run like this, so none is a refusal."""
    metered, planned = np.abs(inflow_kw).sum(), np.abs(planned_kw).sum()
    if planned <= _IDLE_KW * len(planned_kw):
        return
    if not metered:
        yield "the meter shows no flow all day, though the plan had some; check that it was working"
        return
    if not 1 / _OTHER_SCALE < metered / planned < _OTHER_SCALE:
        yield (
            f"the metered flow is {metered / planned:.3g} times the plan's; check "
            f"{words.unit} and {words.scale}"
        )
    elif np.abs(inflow_kw + planned_kw).sum() < _MIRRORED * np.abs(inflow_kw - planned_kw).sum():
        yield (
            f"the metered flow mirrors the plan; if the file counts outflow as positive, give {words.turned}"
        )
    elif inflow_kw.min() >= 0 and np.maximum(-planned_kw, 0).sum() > _SURELY_EXPORTS * planned:
        yield (
            "the meter shows no outflow, though the plan had much; if export is "
            f"recorded apart, give {words.apart}"
        )
        return
    if (frozen := _standstills(inflow_kw, planned_kw, day)).any():
        yield (
            f"the meter shows no flow at all in the slots {spans(day, frozen)}, "
            "though the plan had some. If its "
            "counter was frozen, the day's amounts are wrong; get the true readings"
        )


def _standstills(inflow_kw: Vector, planned_kw: Vector, day: Day) -> NDArray[np.bool_]:
    """The slots of each run without any flow in which the plan had some for long enough."""
    still = inflow_kw == 0
    runs = np.cumsum(~still)
    missed_hours = day.slot_hours * np.bincount(runs, still & (np.abs(planned_kw) > _IDLE_KW))
    return np.asarray(still & (missed_hours[runs] >= _FROZEN_HOURS))
