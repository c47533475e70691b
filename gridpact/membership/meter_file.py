"""Finding the import and the export in a meter's file, by their names."""

import datetime as dt
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.series import Quantity
from agents.series.cache import reading_of
from agents.series.formats.files import open_table
from agents.series.formats.grid import distinct, text_of
from agents.series.formats.table import Table
from agents.series.spec import file_series
from agents.series.timeline import Timeline
from agents.series.values import units
from agents.series.vocabulary import mentions, words
from common.errors import InputError, problems_in, trying_to
from common.market.slots import zone
from common.system.logs import log

# Not "delivered" or "generation": who delivers, and whether all of it is fed in, differs between portals.
_IMPORT = frozenset(
    words(
        "import imported imports inflow offtake consumption usage bezug netzbezug verbrauch afname verbruik "
        "soutirage prélèvement consommation consumo prelievo forbrug forbruk förbrukning kulutus"
    )
)
_EXPORT = frozenset(
    words(
        "export exported exports outflow injection feedin feed einspeisung netzeinspeisung injectie "
        "teruglevering vertido excedentes immissione eksport inmatning"
    )
)
_MOST_REGISTERS = 8  # a column with more different texts is no list of registers
_BY_HAND = "`gridpact series` shows how to read it, for a site file that you write yourself"


@dataclass(frozen=True)
class MeterFile:
    """Each register as a site file's series."""

    inflow: dict[str, Any]  # net, if there is no outflow
    outflow: dict[str, Any] | None
    net: dict[str, Any]
    peak_kw: float
    step_minutes: float
    first_day: dt.date
    last_day: dt.date  # the last whole one

    def __str__(self) -> str:
        def named(series: dict[str, Any]) -> str:
            return str(series.get("column") or series.get("where") or "its only column")

        export = f"export from {named(self.outflow)}" if self.outflow else "no export"
        return f"import from {named(self.inflow)}, {export}, {self.first_day} to {self.last_day}"


def _registers(table: Table) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The keys that pick each: columns, or else rows. With none, the file must hold just one series."""

    def side(name: str) -> str | None:
        return "out" if mentions(name, _EXPORT) else "in" if mentions(name, _IMPORT) else None

    def is_flow(column: int) -> bool:
        unit = units.in_name(table.name(column))
        return table.kinds[column] == "number" and (unit is None or unit.serves(Quantity.POWER))

    flows = [table.name(column) for column in range(len(table.kinds)) if is_flow(column)]
    columns = [[name for name in flows if side(name) == wanted] for wanted in ("in", "out")]
    if any(len(names) > 1 for names in columns) or (columns[1] and not columns[0]):
        raise InputError(f"cannot tell which of {', '.join(map(repr, flows))} are import and export")
    for column in (at for at, kind in enumerate(table.kinds) if kind == "text" and not columns[1]):
        cells = [text_of(cell) for cell in distinct(table.rows.column(column))[0]]
        rows = [[cell for cell in cells if side(cell) == wanted] for wanted in ("in", "out")]
        if len(cells) <= _MOST_REGISTERS and all(rows):
            return {"where": {table.name(column): rows[0]}}, {"where": {table.name(column): rows[1]}}
    inflow, outflow = ({"column": names[0]} if names else None for names in columns)
    return inflow or {}, outflow


def _timeline(path: Path, keys: dict[str, Any], timezone: str) -> Timeline:
    reading = reading_of(path, file_series({"file": str(path), **keys}), Quantity.POWER, timezone)
    if reading.account.unit is None:
        raise InputError(f"{reading.account.column!r} has no unit, so it could be kW, kWh or Wh")
    for warning in reading.account.warnings:
        log.warning(f"{path}: {warning}")
    if not np.isfinite(reading.timeline.values).any():
        raise InputError(f"{reading.account.column!r} holds no readings")
    return reading.timeline


def read_meter_file(path: Path, timezone: str, folder: Path) -> MeterFile:
    """`folder` is where the site file will be."""
    with problems_in(path), trying_to("read it", InputError):
        table = open_table(path, file_series({"file": str(path)}))
        try:
            inflow, outflow = _registers(table)
            lines = [_timeline(path, keys, timezone) for keys in (inflow, outflow) if keys is not None]
        except InputError as error:
            raise InputError(f"{error}; {_BY_HAND}") from None
    file = {"file": Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()}
    inflow, net = file | inflow, file | inflow
    if outflow is not None:
        # Meters differ in the sign that they give to a register.
        signs = [-1 if np.nansum(line.values) < 0 else 1 for line in lines]
        outflow = file | outflow
        net |= {"scale": -1} if signs[0] < 0 else {}
        net |= {"add": outflow | ({"scale": -1} if signs[1] > 0 else {})}
    first, end = (
        dt.datetime.fromtimestamp(at, zone(timezone)) for at in (lines[0].starts[0], lines[0].ends[-1])
    )
    return MeterFile(
        inflow,
        outflow,
        net,
        max(float(np.nanmax(np.abs(line.values))) for line in lines),
        float(np.median(lines[0].ends - lines[0].starts)) / 60,
        first.date(),
        end.date() - dt.timedelta(days=1),
    )
