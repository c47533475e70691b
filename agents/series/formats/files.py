"""Opening a file of any kind as a table. Its first bytes say what it is; its name is not trusted."""

import re
from pathlib import Path

from agents.series.formats.delimited import read_delimited
from agents.series.formats.grid import MAX_BYTES, Grid
from agents.series.formats.nem12 import is_nem12, read_nem12
from agents.series.formats.table import Table
from agents.series.formats.titles import chosen_table, dated
from agents.series.formats.wide import lengthened, upright
from agents.series.spec import FileSeries
from common.errors import InputError
from common.system.text import decode

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = {b"%PDF": "a PDF", b"\x1f\x8b": "a gzip archive", b"PAR1": "Parquet", b"\x89PNG": "a picture"}


def open_table(path: Path, series: FileSeries) -> Table:
    with path.open("rb") as file:
        raw = b"" if path.stat().st_size > MAX_BYTES else file.read()
        if not raw and file.read(1):
            raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB; export a shorter period")
    return table_of(raw, series)


def table_of(raw: bytes, series: FileSeries) -> Table:
    """Of a file's sheets, lists or tables, the one that the series names or that has its columns."""
    columns: list[str | int] = [name for name in (*series.columns, *series.where) if isinstance(name, str)]
    grid = _grid(raw, series.sheet, columns)
    # A text file has no sheets, so there `sheet` can only mean a table.
    wanted = series.sheet if series.table is None and grid.separator else series.table
    return dated(lengthened(chosen_table(upright(grid), wanted, columns)))


def _grid(raw: bytes, sheet: str | int | None, columns: list[str | int]) -> Grid:
    if raw.startswith(_WORKBOOKS):
        from agents.series.formats.workbooks import read_workbook

        return read_workbook(raw, sheet, columns)
    for start, what in _NOT_TABLES.items():
        if raw.startswith(start):
            raise InputError(f"it is {what}; give a CSV, xlsx, XML or JSON file")
    if not raw.isascii() or b"\0" in raw[:400]:
        raw = decode(raw).encode()
    opening = raw[:2000].lstrip()
    if not opening and not raw.strip():
        raise InputError("the file is empty; export it again")
    if b"\0" in opening:
        raise InputError("it is not text; give a CSV, xlsx, XML or JSON file")
    if re.match(rb"(?i)<(!doctype html|html)", opening):
        raise InputError("it is a web page, not data; download the export again, or save the table as CSV")
    if re.match(rb"<[?!]|<[\w:]+(\s|>\s*<)", opening):
        from agents.series.formats.documents import read_xml

        return read_xml(raw.decode().lstrip(), sheet, columns)
    if re.match(rb'(//[^\n]*\s+)*(\{|\[\s*[\[\]{"])', opening):
        from agents.series.formats.records import read_json

        return read_json(raw, sheet, columns)
    grid = read_delimited(raw.replace(b"\0", b"?"))
    return read_nem12(grid) if is_nem12(grid) else grid
