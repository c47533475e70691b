"""NEM12, the form in which Australian meter data comes: a 200 record a channel, then a 300 record a day."""

from dataclasses import replace

import numpy as np

from agents.series.formats.grid import Grid, check_size

_INTERVALS = {"5": 288, "15": 96, "30": 48}


def is_nem12(grid: Grid) -> bool:
    kinds = [grid.row(row)[0] for row in range(min(len(grid), 3))]
    return kinds == ["100", "200", "300"] or kinds[:2] == ["200", "300"]


def read_nem12(grid: Grid) -> Grid:
    check_size(len(grid.bounds))
    rows, lines = [["meter", "channel", "start", "end", "value", "unit"]], [0]
    channel = [""] * 9
    for at in range(len(grid)):
        cells = grid.row(at)
        if cells[0] == "200":
            channel = cells + [""] * 9
        elif cells[0] == "300" and len(cells) > 2 and (count := _INTERVALS.get(channel[8])):
            edges = [f"{cells[1]} {m // 60:02}:{m % 60:02}+10:00" for m in range(0, 1441, 1440 // count)]
            # The quality flag follows the last value. N marks values that are mere placeholders.
            quality = "".join(cells[2 + count : 3 + count])
            values = cells[2 : 2 + count] if quality[:1] in tuple("AEFSV") else [""] * count
            rows += [[channel[1], channel[4], *edges[n : n + 2], v, channel[7]] for n, v in enumerate(values)]
            lines += [int(grid.lines[at])] * count
    return replace(Grid.of(rows), lines=np.array(lines), headed=True)
