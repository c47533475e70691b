"""Finding the table in a grid: its header, its rows, and the notes around it."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import pairwise

import numpy as np

from agents.series.formats.grid import Grid, Mask, distinct, text_of
from agents.series.times import stamps
from agents.series.values import units
from agents.series.values.numbers import number
from agents.series.vocabulary import fold, listed, words
from common.errors import InputError

_LONGEST_PREAMBLE = 500
_LONGEST_FOOTER = 40
_SAMPLE = 24
_TIMES = ("date", "clock")
_ONES = str.maketrans("0123456789", "1" * 10)


def cell_kind(cell: str) -> str:
    """One of "date", "clock", "number", "text", or nothing for an empty cell."""
    return cell and _shape_kind(cell.translate(_ONES))


@lru_cache(maxsize=4096)
def _shape_kind(shape: str) -> str:
    return stamps.kind(shape) or ("number" if number(shape) else "text")


@dataclass(frozen=True)
class Table:
    rows: Grid
    labels: list[list[str]]  # what each column is called: its name, then any unit or group names
    kinds: list[str]  # what each column mostly holds
    notes: tuple[str, ...]  # the lines above and below
    header_width: int
    parts: tuple[tuple[int, str], ...] = ()  # the first line and the title of tables one under another

    def name(self, column: int) -> str:
        return self.labels[column][0]

    def title(self, column: int) -> str:
        return " ".join(self.labels[column])

    def names(self, columns: list[int]) -> str:
        names = [self.name(column) for column in columns]
        return listed(names if len(set(names)) == len(names) else map(self.title, columns), 30)

    def find(self, wanted: str | int, key: str) -> int:
        """The column that a user means: by name, by the first words of its name, or by position."""
        text, parts = str(wanted).strip(), words(str(wanted))
        tests = (
            lambda label: label == text,
            lambda label: fold(label) == fold(text),
            lambda label: bool(parts) and "".join(words(label)) == "".join(parts),
            lambda label: bool(parts) and words(re.split(r"[(\[]", label)[0]) == parts,
            lambda label: fold(label).endswith(f".{fold(text)}"),  # nested in JSON
            lambda label: bool(parts) and not text.isdecimal() and words(label)[: len(parts)] == parts,
        )
        spellings = [[*labels, " ".join(labels), " ".join(labels[::-1])] for labels in self.labels]
        for test in tests if isinstance(wanted, str) else tests[:1]:
            found = [column for column, labels in enumerate(spellings) if any(map(test, labels))]
            found = [column for column in found if self.kinds[column]] or found
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{key} {wanted!r} fits {self.names(found)}; give the whole name, or the position: "
                    + " or ".join(str(column + 1) for column in found[:12])
                )
        if text.isdecimal() and 1 <= int(text) <= len(self.labels):
            return int(text) - 1
        names = {fold(labels[0]): labels[0] for labels in self.labels}
        near = get_close_matches(fold(text), names, n=1)
        hint = f"did you mean {names[near[0]]!r}? It" if near else "it"
        every = self.names(list(range(len(self.labels))))
        raise InputError(f"{key} {wanted!r} is not a column of the file; {hint} has {every}")

    def has(self, names: list[str | int]) -> bool:
        try:
            for name in names:
                self.find(name, "")
        except InputError:
            return False
        return True

    def where(self, conditions: dict[str, str | tuple[str, ...]]) -> "Table":
        rows = self.rows
        for name, wanted in conditions.items():
            cells, which = distinct(rows.column(self.find(name, "where:")))
            held = [text_of(cell) for cell in cells]
            keep = np.zeros(len(held), bool)
            for value in (wanted,) if isinstance(wanted, str) else wanted:
                matching = _matching(held, value)
                if not matching.any():
                    raise InputError(f"where: no row has {name} = {value!r}; it holds {listed(held)}")
                keep |= matching
            if not keep.any():
                raise InputError(f"where: the list for {name!r} is empty; it holds {listed(held)}")
            rows = rows.take(keep[which])
        return replace(self, rows=rows, kinds=column_kinds(rows, len(self.labels))) if conditions else self

    def misshapen(self) -> Mask:
        """Rows with a cell too many or too few, whose values may have slipped into the wrong column."""
        rows = self.rows
        numeric = [column for column, kind in enumerate(self.kinds) if kind == "number"]
        usual = int(np.median(rows.widths))
        wrong = rows.widths <= max((column for column in numeric if column < usual), default=0)
        limit = self.header_width if rows.separator and self.header_width else max(usual, self.header_width)
        longer = np.flatnonzero(rows.widths > limit)
        if len(longer):
            extra = rows.take(longer)
            for column in range(limit, min(int(extra.widths.max()), limit + 8)):
                wrong[longer] |= np.strings.isdigit(np.strings.replace(extra.column(column), b".", b""))
        return wrong


def _matching(held: list[str], wanted: str) -> Mask:
    parts = words(wanted)
    for test in (
        lambda cell: cell == wanted.strip(),
        lambda cell: fold(cell) == fold(wanted).strip(),
        lambda cell: "*" in wanted and fnmatchcase(fold(cell), fold(wanted).replace("[", "[[]")),
        lambda cell: not number(wanted) and bool(parts) and words(cell)[: len(parts)] == parts,
    ):
        found = np.array([test(cell) for cell in held], bool)
        if found.any():
            break
    return found


def _spread(size: int, count: int) -> list[int]:
    """Rows from all over, at uneven strides so as not to fall in step with the table's own rhythm."""
    return (
        list(range(size)) if size <= count else sorted({int(n * 0.618034 % 1 * size) for n in range(count)})
    )


def column_kinds(rows: Grid, width: int) -> list[str]:
    sample = [rows.row(row) for row in _spread(len(rows), _SAMPLE)]
    kinds = []
    for column in range(width):
        counts = Counter(cell_kind(row[column]) for row in sample if column < len(row))
        if not counts["number"] and not counts["date"] and not counts["clock"] and width < 200:
            # A sparse column: look at what else it holds.
            cells = distinct(rows.column(column))[0]
            counts = Counter(cell_kind(text_of(cells[at])) for at in _spread(len(cells), _SAMPLE))
        best = max(("date", "clock", "number"), key=counts.__getitem__)
        kinds.append(best if counts[best] * 3 > counts["text"] else "text" if counts["text"] else "")
    return kinds


def find_table(grid: Grid) -> Table:
    start = 1 if grid.headed else _first_data_row(grid)
    if start >= len(grid):
        raise InputError("it holds no rows of data; export it again")
    rows = grid.take(slice(start, None))
    above = list(map(grid.row, range(start)))
    usual = max(len(_trimmed(rows.row(row))) for row in _spread(len(rows), 5)[:5] if row < len(rows))
    usual = min(usual, int(np.median(rows.widths)))
    header = above if grid.headed else _header(above, usual)
    width = max(int(np.median(rows.widths)), *map(len, header), 0)
    below = [rows.row(row) for row in range(max(0, len(rows) - _LONGEST_FOOTER), len(rows))]
    below = [
        row for row in below if row and cell_kind(row[0]) == "text" and len(_trimmed(row)) < max(usual, 2)
    ]
    above = [row for row in above if any(row)]
    notes = [", ".join(_trimmed(row)) for row in above[: len(above) - bool(header)] + below]
    for names, values in pairwise(above):  # details with their names in the row above
        if len(names) == len(values) > 2 and values not in header[:1]:
            notes += [f"{name}: {value}" for name, value in zip(names, values, strict=True)]
    labels = [[row[column] for row in header if column < len(row) and row[column]] for column in range(width)]
    return Table(
        rows,
        [names or [f"column {column}"] for column, names in enumerate(labels, 1)],
        column_kinds(rows, width),
        (*grid.notes, *notes),
        max(map(len, header), default=0),
    )


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((n for n, cell in enumerate(row, 1) if cell), default=0)]


def _first_data_row(grid: Grid) -> int:
    def kinds_in(row: int) -> tuple[str, ...]:
        return tuple(map(cell_kind, grid.row(row)[:40]))

    def worth(kinds: tuple[str, ...]) -> int:
        timed, numbers = any(kind in _TIMES for kind in kinds), kinds.count("number")
        return 4 if timed and numbers else 3 if numbers > 1 else int(timed)

    patterns = Counter(map(kinds_in, _spread(len(grid), 2 * _SAMPLE)))
    typical = max(patterns, key=lambda kinds: worth(kinds) * (patterns[kinds] + 0.1 * ("date" in kinds)))
    if not worth(typical):
        raise InputError(
            f"no rows with a time and a number were found; it starts with {', '.join(grid.row(0))[:80]!r}"
        )
    numeric = [column for column, kind in enumerate(typical) if kind == "number"]
    anchors = [column for column, kind in enumerate(typical) if kind in _TIMES] or numeric[:3]

    def fits(kinds: tuple[str, ...]) -> bool:
        same = [
            kinds[c] == typical[c] or {kinds[c], typical[c]} == set(_TIMES) for c in anchors if c < len(kinds)
        ]
        return any(same) if typical[anchors[0]] in _TIMES else len(same) == len(anchors) and all(same)

    start = None
    for row in range(min(len(grid), _LONGEST_PREAMBLE)):
        kinds = kinds_in(row)
        if fits(kinds):
            start = row if start is None else start
            if any(kinds[column] == "number" for column in numeric if column < len(kinds)):
                break
        elif "text" in kinds:
            start = None  # that was a date among the details above the table
    if start is None:
        raise InputError(f"no row with a time and a number was found in the first {_LONGEST_PREAMBLE} lines")
    # A first row whose time is garbled is still no header.
    while start and (cells := grid.row(start - 1)) and len(cells) == len(typical):
        garbled = sum(map(str.isdigit, cells[anchors[0]])) >= 6 or (start > 1 and not cells[anchors[0]])
        if not garbled or not numeric or any(cell_kind(cells[column]) != "number" for column in numeric):
            break
        start -= 1
    return start


def _header(above: list[list[str]], width: int) -> list[list[str]]:
    """The row of names first, then a row of units under it and rows of group names over it."""
    rows: list[list[str]] = []
    for row in reversed(above):
        if len(rows) == 4 or (rows and not any(row)):
            break
        if all(re.fullmatch(r"[-=_:]*", cell) for cell in row):
            continue
        lone_title = len(_trimmed(row)) < 2
        if lone_title or (len(row) < width and (rows or len(row) * 2 <= width)):
            break
        rows.append(row)
    if len(rows) > 1:
        cells = [cell for cell in rows[0][1:] if cell]
        if (
            cells
            and sum(bool(units.exact(cell)) for cell in cells) * 2 >= len(cells)
            and all(rows[1][1:width])
        ):
            rows[:2] = rows[1], rows[0]
    return rows
