"""What title lines do to a table: they part it from the next one, or give the date that its rows lack."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Grid, Integers
from agents.series.formats.table import Table, cell_kind, column_kinds, find_table
from agents.series.times.parts import calendar_columns, numeric_clocks, numeric_dates
from agents.series.values import units
from common.errors import InputError

_MOST_ODD_ROWS = 20_000  # with more, it is the time column that is odd, and not the rows
_MOST_TITLE_ROWS = 12
_MOST_UNDATED_ROWS = 200_000
_MAIN_TABLE = 4  # times the rows of any other, which is then a summary of it
_DATE = re.compile(
    r"(?<![\d.])(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[-./]\d\d?[-./]\d{4}"
    r"|\d\d?(?:\.|st|nd|rd|th|er| de)?[- ][^\W\d]{3,}(?: de)?[- ]\d{4}|[^\W\d]{3,} \d\d?, \d{4})(?!\d)"
)

_NUMBERED = v.IDENTIFIER - {"weekday", "week"} | {"firmware"}
# These may as well be a version or a meter's number, so they count only in a file with no other date.
_SHORT_DATE = re.compile(
    r"(?<![\d.])(?:(?:[0-2]\d|3[01])[-./](?:[0-2]\d|3[01])[-./]\d\d|20\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?!\.?\d)"
)


@dataclass(frozen=True)
class _Section:
    opens: int  # the grid's row, as are the next two
    header: int | None
    data: int


def chosen_table(grid: Grid, wanted: str | int | None, columns: list[str | int]) -> Table:
    """Tables under one header are one, as pages are, unless the user picks one of them."""
    whole = find_table(grid)
    tables = _tables(grid, whole) if not grid.headed else []
    if len(tables) < 2 and wanted in (None, 1, "1"):
        return whole
    titles = [title for title, _ in tables] or ["table 1"]
    if wanted is not None:
        named = [n for n, title in enumerate(titles, 1) if v.words(title) == v.words(str(wanted))]
        number = named[0] if len(named) == 1 else int(wanted) if str(wanted).isdecimal() else 0
        if not 1 <= number <= len(titles):
            raise InputError(f"it has no table {wanted!r}; give the position of one of {v.listed(titles)}")
        return tables[number - 1][1] if tables else whole
    alike = defaultdict(list)
    for number, (_, table) in enumerate(tables):
        alike[str(table.labels)].append(number)
    groups = [group for group in alike.values() if tables[group[0]][1].has(columns)] or list(alike.values())
    sizes = [sum(len(tables[number][1].rows) for number in group) for group in groups]
    main = [group for group, size in zip(groups, sizes, strict=True) if size * _MAIN_TABLE > max(sizes)]
    if len(main) > 1:
        raise InputError(
            f"it holds the tables {v.listed(titles)}; choose one, as in table = {main[0][0] + 1}"
        )
    stated = {unit for number in main[0] for unit in _units(tables[number][1].notes)[:1]}
    if len(stated) > 1 and not _units(map(" ".join, tables[main[0][0]][1].labels)):
        raise InputError(
            f"its tables are in {v.listed(sorted(unit.text for unit in stated))}, so they cannot be joined; "
            f"choose one, as in table = {main[0][0] + 1}"
        )
    if len(alike) > 1:
        lines = np.concatenate([tables[number][1].rows.lines for number in main[0]])
        whole = replace(tables[main[0][0]][1], rows=grid.take(np.isin(grid.lines, lines)))
    return replace(whole, parts=tuple((int(table.rows.lines[0]), title) for title, table in tables))


def _tables(grid: Grid, whole: Table) -> list[tuple[str, Table]]:
    sections = _sections(grid, whole)
    if len(sections) < 2:
        return []
    tables: list[tuple[str, Table]] = []
    preamble = _notes(grid, 0, sections[0].header or 0)
    for section, closes in zip(sections, [*(each.opens for each in sections[1:]), len(grid)], strict=True):
        own = _notes(grid, section.opens, section.data if section.header is None else section.header)
        if section.header is None and tables:
            table = replace(tables[-1][1], rows=grid.take(slice(section.data, closes)))
        else:
            try:
                table = find_table(grid.take(slice(section.header or 0, closes)))
            except InputError:
                continue
        # The line above the first header is that table's own, if the others have one too.
        shared = preamble[: -1 if own else None] if tables else []
        shared = [line for line in shared if not (_units(own) and _units([line]))]
        title = own[-1] if own else ", ".join(labels[0] for labels in table.labels)
        tables.append((title, replace(table, notes=(*own, *shared))))
    return tables


def _units(notes: Iterable[str]) -> list[units.Unit]:
    """Those stated by lines that give no amount, as a subtotal does."""
    found = (units.in_name(note) for note in notes if not re.search(r"\d ?[kM]?W|Wh?\W*\d", note))
    return [unit for unit in found if unit and unit.measures in ("power", "energy", "price")]


def _notes(grid: Grid, first: int, end: int) -> list[str]:
    lines = (", ".join(filter(None, grid.row(row))) for row in range(first, end))
    return [line for line in lines if v.words(line)]


def _is_data(cells: list[str]) -> bool:
    kinds = [cell_kind(cell) for cell in cells[:40]]
    timed = "date" in kinds or "clock" in kinds
    return kinds.count("number") > 1 - timed or (len(kinds) > 1 and kinds[0] in ("date", "clock"))


def _sections(grid: Grid, table: Table) -> list[_Section]:
    """A table starts at a header, or after a title where the times start again."""
    start, names = len(grid) - len(table.rows), table.labels
    times = [column for kind in ("clock", "date") for column, has in enumerate(table.kinds) if has == kind]
    above = [row for row in range(start) if table.header_width and _is_header(grid.row(row), names, [])]
    sections, passed = [_Section(0, above[-1] if above else None, start)], start

    def stamp(row: int) -> list[str]:
        return [cell for column, cell in enumerate(grid.row(row)) if column in times]

    for odd in (start + _odd_rows(table.rows, times[0] if times else 0)).tolist():
        cells = grid.row(odd)
        if odd < passed or not any(cells) or (_is_data(cells) and not _is_header(cells, names, [])):
            continue
        ahead = range(odd + 1, min(odd + _MOST_TITLE_ROWS, len(grid)))
        rows = ((row, grid.row(row)) for row in ahead)
        data = next(
            (row for row, cells in rows if _is_data(cells) and not _is_header(cells, names, [])), None
        )
        if data is None:
            continue
        opens, passed = odd, data
        while opens - 1 > sections[-1].data and not _is_data(grid.row(opens - 1)):
            opens -= 1
        headers = [row for row in range(odd, data) if _is_header(grid.row(row), names, grid.row(data))]
        if headers or (times and stamp(data) == stamp(sections[-1].data)):
            sections.append(_Section(opens, headers[-1] if headers else None, data))
    return sections


def _odd_rows(rows: Grid, column: int) -> Integers:
    cells = rows.column(column)
    digits = np.count_nonzero(cells.view((np.uint8, cells.itemsize)) - np.uint8(ord("0")) < 10, axis=1)
    odd = np.flatnonzero(digits * 2 < np.median(digits))
    return odd if len(odd) <= _MOST_ODD_ROWS else odd[:0]


def _is_header(cells: list[str], names: list[list[str]], below: list[str]) -> bool:
    """The first header again, or other names with that of a time above a time."""
    if sum(cell == name[0] for cell, name in zip(cells, names, strict=False)) > max(1, len(names) / 2):
        return True
    kinds = [cell_kind(cell) for cell in cells if cell]
    return (len(kinds) > 1 and set(kinds) == {"text"}) and any(
        cell_kind(under) in ("date", "clock")
        and (any(cell in name for name in names) or v.mentions(cell, v.TIME | v.PERIOD | v.DAY | v.MONTH))
        for cell, under in zip(cells, below, strict=False)
    )


def dates_in(note: str, short: bool = False) -> list[str]:
    """Without those that say when the file was made."""
    pattern, other = (_SHORT_DATE, v.BOOKKEEPING | _NUMBERED) if short else (_DATE, v.BOOKKEEPING)
    dates = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date) for date in pattern.findall(note)]
    labels = pattern.split(note)
    return [
        date
        for date, label in zip(dates, labels, strict=False)
        if cell_kind(date) == "date" and not v.mentions(label[-40:], other)
    ]


def dated(table: Table) -> Table:
    """A day's report has its date in the title, and only the time of day in its rows."""
    columns, rows = list(range(len(table.kinds))), table.rows
    if "date" in table.kinds or len(rows) > _MOST_UNDATED_ROWS:
        return table
    noted = {date for note in (*table.notes, *rows.row(0)[:1]) for date in dates_in(note)}
    if short := not noted:
        lead = [] if _is_data(rows.row(0)) else rows.row(0)[:1]
        noted = {date for note in (*table.notes, *lead) for date in dates_in(note, short)}
    if not noted:
        return table
    numeric = [column for column in columns if table.kinds[column] == "number"]
    if calendar_columns(table, columns) or numeric_dates(table, numeric, False, False):
        return table
    if "clock" not in table.kinds and not numeric_clocks(table, columns, False):
        return table
    cells = [rows.row(row) for row in range(len(rows))]
    titled = [
        [] if _is_data(row) and not dates_in(row[0]) else dates_in(", ".join(row), short) for row in cells
    ]
    opening = noted - {date for dates in titled for date in dates} or noted
    if len(opening) > 1 and not titled[0]:
        return table
    date, width = opening.pop(), len(columns)
    comma = rows.separator == ";" and any("," in cell and cell_kind(cell) == "number" for cell in cells[0])
    for row, dates in zip(cells, titled, strict=True):
        date = dates[0] if len(dates) == 1 else date
        # Whoever writes a decimal comma puts the day first, which dots say.
        row[:] = [*row, *[""] * width][:width] + [date.replace("/", ".") if comma else date] * (not dates)
    grid = replace(Grid.of(cells), lines=rows.lines, line_word=rows.line_word, separator=rows.separator)
    labels = [*table.labels, ["the title's date"]]
    kinds = [*column_kinds(grid, width), "date"]
    return replace(table, rows=grid, labels=labels, kinds=kinds, header_width=width + 1)
