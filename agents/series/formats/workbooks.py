"""A spreadsheet's sheet to a grid."""

import datetime as dt
import io
import re
import zipfile
import zlib
from dataclasses import replace

from agents.series.formats.grid import MAX_BYTES, Grid, check_size
from agents.series.formats.table import find_table
from agents.series.values.numbers import spelt
from agents.series.vocabulary import fold, listed
from common.errors import InputError

_MOST_UNPACKED = 2 * MAX_BYTES


def read_workbook(raw: bytes, sheet: str | int | None, columns: list[str | int]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            _check_archive(zipfile.ZipFile(io.BytesIO(raw)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names if sheet is None else [chosen_sheet(book.sheet_names, sheet)]
        grids = {}
        for name in names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            grids[name] = replace(Grid.of([_text(cell) for cell in row] for row in rows), line_word="row")
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        OverflowError,
        ValueError,
    ) as error:
        raise InputError(
            f"it is not a workbook that can be opened ({error}); save it as xlsx or CSV"
        ) from None
    return only_table(grids, "sheets", columns)


def chosen_sheet(names: list[str], sheet: str | int) -> str:
    for name in sorted(names, key=lambda name: name != sheet):
        if fold(name).strip() == fold(str(sheet)).strip():
            return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"there is no sheet {sheet!r}; it has {listed(names)}")


def only_table(grids: dict[str, Grid], parts: str, columns: list[str | int]) -> Grid:
    """Of a file's parts, the one that holds a series."""
    if not grids:
        raise InputError("it holds no rows")
    tables = [name for name, grid in grids.items() if len(grids) > 1 and _holds_series(grid)]
    if len(tables) > 1 and columns:
        tables = [name for name in tables if find_table(grids[name]).has(columns)] or tables
    if len(tables) > 1:
        raise InputError(
            f'the {parts} {listed(tables)} all hold data; choose one, as in sheet = "{tables[0]}"'
        )
    return grids[tables[0]] if tables else max(grids.values(), key=len)


def _holds_series(grid: Grid) -> bool:
    try:
        table = find_table(grid)
    except InputError:
        return False
    return "number" in table.kinds and (
        len(table.rows) > 12 or ("date" in table.kinds and len(table.rows) > 1)
    )


def _check_archive(archive: zipfile.ZipFile) -> None:
    names = archive.namelist()
    if "content.xml" in names or "xl/workbook.bin" in names:
        # Their size cannot be known before they are loaded.
        raise InputError("it is an ods or xlsb workbook; save it as xlsx or CSV")
    if not any(name.startswith("xl/") for name in names):
        raise InputError(f"it is a zip archive of {listed(names, 3)}; unpack it and name the file inside")
    if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
        raise InputError(f"it unpacks to more than {_MOST_UNPACKED // 10**6} MB; export a shorter period")
    # A sheet is loaded as a full rectangle, so one far-off cell in a tiny file would take all memory.
    for name in names:
        rows = columns = 0
        with archive.open(name) as part:
            tail = b""
            while chunk := part.read(4_000_000):
                cells = re.findall(rb"""\sr\s*=\s*["']([A-Za-z]{1,7})(\d{1,12})""", tail + chunk)
                tail = chunk[-40:]
                for letters in {letters.upper() for letters, _ in cells}:
                    columns = max(columns, sum((c - 64) * 26**n for n, c in enumerate(reversed(letters))))
                rows = max(rows, *map(int, {digits for _, digits in cells}), 0)
                check_size(rows, rows * columns, columns)


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return spelt(cell)
    # Times are fractions of a day, so 01:00 often comes back as 00:59:59.999.
    if isinstance(cell, dt.datetime):
        return (cell + dt.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, dt.date):
        return cell.isoformat() if cell.year > 1900 else "24:00:00"  # day 1 of the serial calendar
    return str(cell)
