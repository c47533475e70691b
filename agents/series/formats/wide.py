"""Tables with a column for each time of day, or for each date, turned into a row for each value."""

import re
from dataclasses import replace

import numpy as np

from agents.series.formats.grid import Grid, check_size
from agents.series.formats.table import Table, cell_kind, column_kinds
from agents.series.times import stamps
from agents.series.vocabulary import END, HOUR, PERIOD, TOTAL, mentions

_MOST_QUANTITIES = 200  # rows of a day's report
_BRACKETS = r"[(\[].*[)\]]"
_NUMBERED = re.compile(r"([^\W\d]*)[ _.]?(\d{1,3}) ?[abAB*]?")


def upright(grid: Grid) -> Grid:
    """One day, with its times across and a row for each quantity, turned on its side."""
    if grid.headed or len(grid) > _MOST_QUANTITIES or grid.widths.max(initial=0) < 24:
        return grid
    rows = [grid.row(row) for row in range(len(grid))]
    for at, (corner, *headings) in enumerate(rows):
        headings = [cell for cell in headings if cell and not mentions(cell, TOTAL)]
        if len(headings) < 23 or rows[at][1 : len(headings) + 1] != headings:
            continue
        below = [row for row in rows[at + 1 :] if sum(map(bool, row)) > len(headings) // 2]
        if not below or any(cell_kind(row[0]) != "text" for row in below):
            return grid
        if quarters := [found for cell in headings if (found := re.fullmatch(r"H(\d+)Q([1-4])", cell))]:
            headings = [str(4 * int(found[1]) - 4 + int(found[2])) for found in quarters]
        name = "time" if all(stamps.kind(cell) == "clock" for cell in headings) else "period"
        if name == "time" or _counted(dict(enumerate(headings))):
            padded = ([*row, *[""] * len(headings)] for row in below)
            turned = Grid.of(zip([name, *headings], *padded, strict=False))
            notes = tuple(", ".join(filter(None, row)) for row in [*rows[:at], [corner]] if any(row))
            return replace(turned, line_word="column", separator=grid.separator, notes=notes, headed=True)
    return grid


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
    first = table.labels[min(headings)]
    labels = [
        *(table.labels[column] for column in kept),
        [name],
        ["value", *first[1:], *re.findall(_BRACKETS, first[0])],
    ]
    kinds = column_kinds(grid, len(labels))
    if "date" in kinds:  # the other numbers beside the date are those of meters
        kinds[: len(kept)] = [kind.replace("number", "text") for kind in kinds[: len(kept)]]
    return Table(grid, labels, kinds, table.notes, len(labels), table.parts)


def _across(table: Table) -> tuple[str, dict[int, str]] | None:
    """What runs across the header, and each such column's heading."""
    names = {
        column: re.sub(_BRACKETS, "", table.name(column)).strip() for column in range(table.header_width)
    }
    if "date" not in table.kinds:
        dates = {column: name for column, name in names.items() if stamps.kind(name) == "date"}
        if dates:
            return "date", dates
    if len(names) < 24 or _has_times_of_day(table):
        return None
    clocks = {column: name for column, name in names.items() if stamps.kind(name) == "clock"}
    if len(clocks) >= 23:
        return "time", clocks
    counted = _counted(names)
    return ("period", counted) if counted else None


def _counted(names: dict[int, str]) -> dict[int, str]:
    """The columns that count the intervals of a day, each with its number."""
    numbered = {column: found for column, name in names.items() if (found := _NUMBERED.fullmatch(name))}
    counts = [int(found[2]) for found in numbered.values()]
    in_order = len(counts) >= 23 and counts[0] <= 1 and set(np.diff(counts).tolist()) <= {0, 1}
    prefixes = {found[1] for found in numbered.values()} - {""}
    if in_order and all(mentions(prefix, HOUR | PERIOD | END | {"q", "p", "kwh"}) for prefix in prefixes):
        return {column: found[2] for column, found in numbered.items()}
    return {}


def _has_times_of_day(table: Table) -> bool:
    """If so, numbered columns are meters and not hours."""
    dates = [column for column, kind in enumerate(table.kinds) if kind == "date"]
    cells = [cell for column in dates[:1] for cell in table.rows.take(slice(50)).column(column).tolist()]
    return "clock" in table.kinds or any(re.search(rb"[T ](0?[1-9]|[12]\d):\d\d", cell) for cell in cells)
