"""Text with separators to a grid."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.series.formats.grid import Grid, check_size
from agents.series.formats.table import cell_kind

_SEPARATORS = ";\t,|"
_LONGEST_RECORD = 8  # lines; a longer one comes of a quote that was never closed


def read_delimited(text: bytes) -> Grid:
    """From UTF-8."""
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    separator = _separator(text)
    if separator == " ":
        gap = rb" {2,}" if re.search(rb"[a-zA-Z] [a-zA-Z(\[].*  ", text[:200]) else rb" +"
        return Grid.split(re.sub(gap, b"\t", re.sub(rb"(?m)^ +", b"", text)), "\t")
    if b'"' not in text:
        return Grid.split(text, separator)
    check_size(text.count(b"\n"), text.count(separator.encode()))
    source = re.sub(r'="([^"\n]*)"', r'"\1"', text.decode()).split("\n")  # ="007" keeps zeros in Excel
    lines: list[int] = []
    grid = Grid.of(_records(source, separator, lines))
    return replace(grid, lines=np.array(lines), separator=separator)


def _records(source: list[str], separator: str, lines: list[int]) -> Iterator[list[str]]:
    at = 0
    while at < len(source):
        # A line read alone cannot swallow the days after it.
        row, used = _cells(source[at : at + 1], separator), 1
        if source[at].count('"') % 2:
            following = source[at + 1 : at + _LONGEST_RECORD]
            closing = next((n for n, line in enumerate(following) if line.count('"') % 2), None)
            if closing is not None:
                used = closing + 2
                row = _cells([f"{line}\n" for line in source[at : at + used]], separator)
        lines.append(at + 1)
        yield row
        at += used


def _cells(lines: list[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _separator(text: bytes) -> str:
    """The one that cuts the most times and numbers out of a sample of lines."""
    lines = text[:200_000].decode(errors="replace").split("\n")
    sample = [line[:2000] for line in lines[:: max(1, len(lines) // 16)]]
    worth = {"date": 5, "clock": 2, "number": 1}

    def score(separator: str) -> int:
        rows = [_cells([line], separator)[:12] for line in sample if separator in line]
        return sum(worth.get(cell_kind(cell.strip()), 0) for row in rows if len(row) > 1 for cell in row)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] >= len(sample) or scores[best] * 4 >= score(" ") else " "
