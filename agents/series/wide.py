"""Tables with a column for each time of day, or for each date, turned into a row for each value."""

import re
from dataclasses import replace

import numpy as np

from agents.series import stamps
from agents.series.grid import Grid, check_size
from agents.series.table import Table, column_kinds
from agents.series.vocabulary import END, HOUR, PERIOD, mentions

_NUMBERED = re.compile(r"([^\W\d]*)[ _.]?(\d{1,3}) ?[abAB*]?")


def lengthened(table: Table) -> Table:
    if not (across := _across(table)):
        return table
    name, headings = across
    kept = [column for column in range(len(table.labels)) if column not in headings]
    kept = [column for column in kept if table.kinds[column] != "number" or column < min(headings)]
    size = len(table.rows) * len(headings)
    check_size(size, size * (len(kept) + 2))
    rows = [table.rows.row(row) + [""] * len(table.labels) for row in range(len(table.rows))]
    for row in np.flatnonzero(table.rows.widths > len(table.labels)).tolist():
        if any(rows[row][len(table.labels) :]):
            rows[row] = [""] * len(table.labels)  # its values have slipped, so the day counts as missing
    pairs = [(row, column) for row in range(len(rows)) for column in headings]
    if name == "date":
        pairs.sort(key=lambda pair: pair[1])
    grid = Grid.of(
        [*(rows[row][k] for k in kept), headings[column], rows[row][column]] for row, column in pairs
    )
    lines = table.rows.lines[[row for row, _ in pairs]]
    grid = replace(grid, lines=lines, line_word=table.rows.line_word, separator=table.rows.separator)
    labels = [*(table.labels[column] for column in kept), [name], ["value", *table.labels[min(headings)][1:]]]
    return Table(grid, labels, column_kinds(grid, len(labels)), table.notes, len(labels))


def _across(table: Table) -> tuple[str, dict[int, str]] | None:
    """What runs across the header, and each such column's heading."""
    if not table.header_width or "date" not in table.kinds + list(map(stamps.kind, table.labels[-1])):
        if table.header_width < 24 and "clock" not in table.kinds:
            return None
    names = {column: table.name(column) for column in range(table.header_width)}
    dates = {column: name for column, name in names.items() if stamps.kind(name) == "date"}
    if dates and "date" not in table.kinds:
        return "date", dates
    if len(names) < 24:
        return None
    clocks = {column: name for column, name in names.items() if stamps.kind(name) == "clock"}
    if len(clocks) >= 23:
        return "time", clocks
    numbered = {column: found for column, name in names.items() if (found := _NUMBERED.fullmatch(name))}
    counts = [int(found[2]) for found in numbered.values()]
    if len(counts) < 23 or counts[0] > 1 or not set(np.diff(counts).tolist()) <= {0, 1}:
        return None
    if all(
        not found[1] or mentions(found[1], HOUR | PERIOD | END | {"q", "p"}) for found in numbered.values()
    ):
        first = table.rows.column(table.kinds.index("date")) if "date" in table.kinds else None
        # Rows with times of their own make these the numbers of meters, not of hours.
        if "clock" not in table.kinds and (
            first is None or not re.search(rb"[1-9]\d?:\d\d", b" ".join(first[:50]))
        ):
            return "period", {column: found[2] for column, found in numbered.items()}
    return None
