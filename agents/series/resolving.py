"""Any series to one value a slot."""

import csv
import datetime as dt

import numpy as np

from agents.series.spec import FileSeries, Quantity, Samples, Series, SeriesContext
from common.errors import InputError
from common.slots import Day, Vector
from common.text import decode


def resolve(series: Series, quantity: Quantity, context: SeriesContext) -> Vector:
    day = context.day
    if isinstance(series, Samples):
        return _average(np.array(series.starts), np.array(series.values), day)
    if isinstance(series, FileSeries):
        try:
            header, *rows = csv.reader(decode((context.folder / series.file).read_bytes()).splitlines())
            at = header.index(str(series.column)) if series.column else 1
            starts = np.array([dt.datetime.fromisoformat(row[0]).timestamp() for row in rows])
            values = np.array([float(row[at]) for row in rows])
        except (OSError, ValueError) as error:
            raise InputError(f"{series.file}: {error}") from None
        factor = 0.001 if (series.unit or header[at]).lower().endswith("mwh") else 1.0
        return _average(starts, values, day) * factor * series.scale + series.add
    values = np.array(series, dtype=float)
    if values.ndim == 0:
        return np.full(day.slots, values)
    if len(values) == day.slots:
        return values
    if len(values) == 24:
        return values[[start.hour for start in day.starts]]
    raise InputError(f"the list has {len(values)} values; give {day.slots}, or 24 by clock hour")


def _average(starts: Vector, values: Vector, day: Day) -> Vector:
    edges = np.append(starts, 2 * starts[-1] - starts[-2])
    if day.edges[0] < edges[0] or day.edges[-1] > edges[-1]:
        raise InputError(f"the series does not cover {day.date}")
    fine = np.arange(day.edges[0], day.edges[-1], 300)
    return np.asarray(values[np.searchsorted(edges, fine, "right") - 1].reshape(day.slots, -1).mean(axis=1))
