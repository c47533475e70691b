"""Saying why a row of a table gives no value. Only the day that needs the row asks."""

from dataclasses import dataclass, field

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, distinct, text_of
from agents.series.formats.table import Table
from agents.series.values.evidence import Status
from agents.series.values.numbers import number


@dataclass
class Faults:
    table: Table
    columns: tuple[int, ...]
    times: frozenset[int]
    zone: str
    unread: Integers  # rows whose time cannot be read
    misshapen: Integers
    status: Status | None
    skipped: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    rivals: dict[int, int] = field(default_factory=dict)  # rows that claim the same time

    def explain(self, row: int) -> str:
        rows = self.table.rows
        if row in self.rivals:
            return self._rivalry(row, self.rivals[row])
        cells = rows.row(row)
        if row in self.misshapen:
            split = rows.separator == "," and len(cells) > np.median(rows.widths)
            hint = "; a number with a comma in it needs quotes, or semicolons between the cells" * bool(split)
            return f"{rows.place(row)} has {len(cells)} cells, which does not fit the other lines{hint}"
        if self.status and self.status.invalid[row]:
            written = any(
                number(cell) and cell.strip("0.,") for c, cell in enumerate(cells) if c in self.columns
            )
            key = self._key(int(self.status.columns[row]))
            return self.marked(row) + f' (where = {{ {key} = "*" }} takes such values as they are)' * written
        cells += [""] * len(self.table.kinds)
        column = next((column for column in self.columns if not number(cells[column])), self.columns[0])
        cell = cells[column]
        what = "which is no usable value" if number(cell) else "not a number"
        found = f"has {cell[:40]!r}, {what}," if cell else "is blank"
        return f"{rows.place(row)} {found} in {self.table.name(column)!r}"

    def marked(self, row: int) -> str:
        assert self.status
        rows, column = self.table.rows, int(self.status.columns[row])
        mark = "".join(rows.row(row)[column : column + 1])
        return f"{rows.place(row)} is marked {mark[:40]!r} in {self.table.name(column)!r}"

    def between(self, before: int, after: int) -> str:
        rows = self.table.rows
        for row in self.unread[(self.unread > min(before, after)) & (self.unread < max(before, after))][:20]:
            if any(cells := rows.row(row)):
                return f", and the time on {rows.place(row)} cannot be read: {', '.join(cells)[:60]!r}"
        return f", after {rows.place(before)}"

    def _rivalry(self, row: int, rival: int) -> str:
        rows = self.table.rows
        first, second = sorted((row, rival))
        if row in self.skipped or rival in self.skipped:
            return (
                f"{rows.place(row if row in self.skipped else rival)} has a time that the clocks skip in "
                f'{self.zone}; set timezone to the zone that the file keeps, such as "UTC" or "+01:00"'
            )
        both = f"{rows.place(first)} and {rows.place(second)} cover the same time"
        lines, titles = zip(*self.table.parts or [(0, "")], strict=True)
        one, other = np.searchsorted(lines, rows.lines[[first, second]], "right").tolist()
        if one != other:
            return f"{both}, in the tables {v.listed(titles)}; choose one, as in table = {one}"
        cells = list(zip(rows.row(first), rows.row(second), strict=False))[: len(self.table.kinds)]
        differing = [
            c for c, (a, b) in enumerate(cells) if a != b and c not in self.columns and c not in self.times
        ]
        labels = [c for c in differing if self.table.kinds[c] == "text" or len(self.held(c)) <= 12]
        labels = [column for column in labels if self.held(column)]
        labels.sort(key=lambda column: v.mentions(self.table.name(column), v.QUALITY))
        if labels:
            return f"{both}; {self.choice(labels[0])}"
        return f"{both}; remove one, or check timezone and time_column"

    def held(self, column: int) -> list[str]:
        return [text_of(cell) for cell in distinct(self.table.rows.column(column))[0] if cell]

    def _key(self, column: int) -> str:
        name = self.table.name(column)
        key = name if name.isidentifier() and name.isascii() else f'"{name}"'
        return key if self.table.has([name]) else str(column + 1)  # two columns have that name

    def choice(self, column: int) -> str:
        name, held = self.table.name(column), self.held(column)
        # "Offtake" takes in both "Offtake Day" and "Offtake Night", which never share a time.
        leads = {cell.split()[0] for cell in held}
        example = held[0].split()[0] if 1 < len(leads) < len(held) else held[0]
        key = self._key(column)
        return f'{name!r} holds {v.listed(held)}, so choose one, as in where = {{ {key} = "{example}" }}'
