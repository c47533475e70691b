"""Rows of text cells, the one form that every kind of file is brought into.

The cells stay in a single buffer, so that a column costs a few array operations and the others nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError

Cells: TypeAlias = NDArray[np.bytes_]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# Ten years of five-minute data are 1.05 million rows, and about 100 MB in a wordy export.
MAX_BYTES = 400_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 60_000_000
MAX_COLUMNS = 20_000
LONGEST_CELL = 120  # bytes; no time, number or label needs more

_JOIN = "\x1f"
_BLOCK = 1 << 16  # bytes scanned at a time, so that the work stays in the processor's cache


def check_size(rows: int, cells: int = 0, columns: int = 0) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (cells, MAX_CELLS, "cells"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > limit:
            raise InputError(f"it has more than {limit:,} {what}; export a shorter period or fewer columns")


@dataclass(frozen=True)
class Grid:
    buffer: bytes  # UTF-8, padded so that a window of LONGEST_CELL fits after any cell
    bounds: NDArray[np.int32]  # cell k lies strictly between bounds[k] and bounds[k + 1]
    first: Integers  # each row's first cell
    widths: Integers
    lines: Integers
    separator: str = ""  # of a text file
    line_word: str = "line"
    notes: tuple[str, ...] = ()  # what the file says outside its rows
    headed: bool = False  # the first row is known to be the header

    @classmethod
    def split(cls, text: bytes, separator: str) -> "Grid":
        """From text with LF line ends and no quoting."""
        buffer = b"".join((b"\n", text, b"" if text.endswith(b"\n") else b"\n", bytes(LONGEST_CELL)))
        codes = np.frombuffer(buffer, np.uint8)
        pieces, ends = [], []
        rows = cells = 0
        for start in range(0, len(codes), _BLOCK):
            block = codes[start : start + _BLOCK]
            marks = np.flatnonzero((block == ord(separator)) | (block == ord("\n")))
            pieces.append((marks + start).astype(np.int32))
            ends.append(np.flatnonzero(block[marks] == ord("\n")) + cells)
            rows, cells = rows + len(ends[-1]), cells + len(marks)
            check_size(rows - 1, cells - 1)
        bounds, breaks = np.concatenate(pieces), np.concatenate(ends)
        widths = np.diff(breaks)
        check_size(0, columns=int(widths.max()))
        return cls(buffer, bounds, breaks[:-1], widths, np.arange(1, len(breaks)), separator)

    @classmethod
    def of(cls, rows: Iterable[Sequence[str]]) -> "Grid":
        lines = []
        for row in rows:
            line = _JOIN.join(row)
            if line.count(_JOIN) >= len(row):
                line = _JOIN.join(cell.replace(_JOIN, " ") for cell in row)
            lines.append(line.replace("\n", " "))
            if len(lines) > MAX_ROWS:
                check_size(len(lines))
        return replace(cls.split("\n".join([*lines, ""]).encode(errors="replace"), _JOIN), separator="")

    @classmethod
    def of_records(cls, names: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> "Grid":
        grid = cls.of([names, *rows])
        return replace(grid, lines=grid.lines - 1, line_word="record", notes=tuple(notes), headed=True)

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: slice | Mask | Integers) -> "Grid":
        return replace(self, first=self.first[rows], widths=self.widths[rows], lines=self.lines[rows])

    def place(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        at = self.bounds[self.first[row] : self.first[row] + self.widths[row] + 1].tolist()
        return [text_of(self.buffer[at[k] + 1 : at[k + 1]][:1000]) for k in range(len(at) - 1)]

    def raw(self, row: int) -> bytes:
        first = self.first[row]
        return self.buffer[self.bounds[first] + 1 : self.bounds[first + self.widths[row]]]

    def column(self, column: int) -> Cells:
        """The column's cells, trimmed; empty where a row is too short to have one."""
        cell = self.first + np.minimum(column, self.widths - 1)
        starts = self.bounds[cell] + 1
        sizes = np.where(column < self.widths, self.bounds[cell + 1] - starts, 0)
        width = int(np.clip(sizes.max(initial=0), 1, LONGEST_CELL))
        windows = np.ndarray(len(self.buffer) - width + 1, f"S{width}", self.buffer, strides=(1,))
        codes = windows[starts].view(np.uint8).reshape(len(starts), width)
        if sizes.min(initial=width) < width:
            codes *= np.arange(width, dtype=np.int32) < sizes[:, None]
        codes[sizes > width, -1] = ord("~")  # what is cut short must not pass for a number
        cells = codes.view(f"S{width}")[:, 0]
        return np.strings.strip(cells) if ((codes - np.uint8(1)) < ord(" ")).any() else cells


def text_of(cell: bytes) -> str:
    return cell.decode(errors="replace").strip()


def distinct(cells: Cells) -> tuple[list[bytes], Integers]:
    """The different cells, and which of them each row holds."""
    if len(cells) and (cells == cells[0]).all():
        return [bytes(cells[0])], np.zeros(len(cells), np.int64)
    changes = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]][: len(cells)])
    seen: dict[bytes, int] = {}
    which = [seen.setdefault(cell, len(seen)) for cell in cells[changes].tolist()]
    return list(seen), np.repeat(np.array(which, np.int64), np.diff(changes, append=len(cells)))


def commonest(numbers: Integers) -> int:
    """The most frequent number; of several, the smallest."""
    if (numbers == numbers[0]).all():
        return int(numbers[0])
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[counts.argmax()])
