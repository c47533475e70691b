"""NEM12, the form in which Australian meter data comes: a 200 record a channel, then a 300 record a day."""

from dataclasses import replace

import numpy as np

from agents.series.formats.grid import Grid, check_size
from common.errors import InputError

_MISSING = "missing"
_MISCOUNTED = "too many or too few values"


def is_nem12(grid: Grid) -> bool:
    kinds = [grid.row(row)[0] for row in range(min(len(grid), 3))]
    return kinds == ["100", "200", "300"] or kinds[:2] == ["200", "300"]


def read_nem12(grid: Grid) -> Grid:
    check_size(len(grid.bounds))
    rows, lines = [["meter", "channel", "start", "end", "value", "unit", "quality"]], [0]
    channel, count = [""] * 9, 0
    for at in range(len(grid)):
        cells = grid.row(at) + [""] * 9
        if cells[0] == "200":
            channel = cells
            if not (cells[8].isdecimal() and int(cells[8]) and 60 % int(cells[8]) == 0):
                raise InputError(f"{grid.place(at)} gives {cells[8][:20]!r} as the minutes of an interval")
            count = 1440 // int(cells[8])
        elif cells[0] == "300":
            edges = [f"{cells[1]} {m // 60:02}:{m % 60:02}+10:00" for m in range(0, 1441, 1440 // count)]
            # The quality flag follows the last value. N marks values that are mere placeholders.
            flag = "".join(cells[2 + count : 3 + count])[:1]
            values = cells[2 : 2 + count] if flag in tuple("AEFSVN") else [_MISCOUNTED] * count
            rows += [
                [channel[1], channel[4], *edges[n : n + 2], value, channel[7], _MISSING * (flag == "N")]
                for n, value in enumerate(values)
            ]
            lines += [int(grid.lines[at])] * count
        elif cells[0] == "400" and cells[3] == "N" and (cells[1] + cells[2]).isdecimal() and all(cells[1:3]):
            for row in rows[max(1, len(rows) - count) :][
                int(cells[1]) - 1 : int(cells[2])
            ]:  # a flag for part of the day
                row[-1] = _MISSING
    return replace(Grid.of(rows), lines=np.array(lines), headed=True)
