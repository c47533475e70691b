"""One member's part of a series file that also holds other members' data."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from agents.series.formats.files import open_table
from agents.series.formats.table import Table
from agents.series.reading import Reading, read_table
from agents.series.spec import FileSeries, Quantity, file_series
from agents.series.times import zones
from agents.series.times.moments import find_times
from agents.series.values.columns import measure
from common.errors import InputError


@dataclass(frozen=True)
class Extract:
    content: bytes  # CSV
    changes: list[dict[str, Any]]  # to each series' keys; None removes one


def extract(path: Path, wanted: Sequence[tuple[FileSeries, Quantity | None]], timezone: str) -> Extract:
    """The rows and columns of series that share a `sheet` and a `where`, proven to read as the file does."""
    first = wanted[0][0]
    whole = open_table(path, first)
    table = whole.where(first.where)
    needed = {table.find(name, "where:") for name in first.where}
    readings, changes = [], []
    for series, quantity in wanted:
        readings.append(read_table(whole, series, quantity, timezone))
        when = find_times(table, series, zones.named(series.timezone or timezone))
        measured = measure(table, series, quantity, when.columns, lambda _: None)
        # Only the times in use: another member's column may merely be named like an hour.
        needed |= {*when.stamp.columns, *(when.end or when.stamp).columns, *measured.columns}
        # Positions shift, and a header of several lines becomes one.
        titles = [table.title(column) for column in measured.columns]
        change: dict[str, Any] = {"sheet": None, "table": None, "column": titles if titles[1:] else titles[0]}
        if readings[-1].account.stamp == "end":  # what showed it may stay behind
            change["stamp"] = "end"
        if series.time_column:
            change["time_column"] = [table.title(table.find(name, "")) for name in series.time_column]
        changes.append(change)

    # Units and zones may stand in a column of text or in the notes, which go along only if they must.
    with_text = needed | {column for column, kind in enumerate(table.kinds) if kind != "number"}
    for columns, notes in ((needed, ()), (needed, table.notes), (with_text, ()), (with_text, table.notes)):
        found = Extract(_as_csv(table, sorted(columns), notes), changes)
        if _reads_alike(found, wanted, readings, timezone):
            return found
    raise InputError("its part does not read the same by itself")


def _as_csv(table: Table, columns: list[int], notes: Sequence[str]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([note] for note in notes)
    writer.writerow(map(table.title, columns))
    cells = (np.strings.decode(table.rows.column(column), errors="replace").tolist() for column in columns)
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def _reads_alike(
    found: Extract,
    wanted: Sequence[tuple[FileSeries, Quantity | None]],
    readings: Sequence[Reading],
    timezone: str,
) -> bool:
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "extract.csv")
        path.write_bytes(found.content)
        try:
            for (series, quantity), change, before in zip(wanted, found.changes, readings, strict=True):
                changed = file_series(dict(series) | change)
                if not _same(before, read_table(open_table(path, changed), changed, quantity, timezone)):
                    return False
        except InputError:
            return False
    return True


def _same(one: Reading, other: Reading) -> bool:
    return one.account.unit == other.account.unit and all(
        np.array_equal(getattr(one.timeline, part), getattr(other.timeline, part), equal_nan=True)
        for part in ("starts", "ends", "values")
    )
