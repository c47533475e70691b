"""Cells to numbers, whatever their decimal and thousands marks."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agents.series.formats.grid import Cells, Grid, Integers, distinct, text_of
from agents.series.values import units
from common.errors import InputError
from common.market.slots import Vector

_CELL = re.compile(
    r"(?P<sign>[-+(]?)\s*(?P<before>[€£$¥]?)\s*(?P<late_sign>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<exponent>[eE][-+]?[0-9]+)?"
    r"(?P<close>[-)]?)\s*(?P<after>[^0-9]{0,20})"
)
_STYLES = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}' ][0-9]{{2,3}})*[{other}' ][0-9]{{3}})(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("−–’", "--'")


class Number(NamedTuple):
    """What a cell is worth if the decimal mark is a point, and if it is a comma; NaN if it cannot be."""

    point: float
    comma: float
    unit: str = ""

    @property
    def mark(self) -> str:
        """The decimal mark that this cell proves, if any."""
        if math.isnan(self.point) == math.isnan(self.comma):
            return ""
        return "," if math.isnan(self.point) else "."


_NOTHING = Number(math.nan, math.nan)


@lru_cache(maxsize=4096)
def number(cell: str) -> Number | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip()
    found = _CELL.fullmatch(cell) if len(cell) < 60 else None
    if not found or (found["sign"] == "(") != (found["close"] == ")"):
        return None
    unit = found["before"] + found["after"]
    signs = (found["sign"] in ("-", "(")) + bool(found["late_sign"]) + (found["close"] == "-")
    if signs > 1 or (unit and not units.exact(unit)):
        return None
    readings = []
    for mark, style in _STYLES.items():
        value = math.nan
        if style.fullmatch(found["digits"]):
            whole, _, fraction = found["digits"].partition(mark)
            value = float(f"{'-' * signs}{re.sub('[^0-9]', '', whole)}.{fraction}0{found['exponent'] or ''}")
        readings.append(value if math.isfinite(value) else math.nan)
    if found["exponent"] and not any(map(math.isnan, readings)):
        readings = [min(readings, key=abs)] * 2  # nobody groups thousands before an exponent
    return None if all(map(math.isnan, readings)) else Number(readings[0], readings[1], unit)


def spelt(value: float) -> str:
    """A number that a file stores as a number, written so that it cannot be taken for thousands."""
    text = repr(value).removesuffix(".0")
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text


@dataclass(frozen=True)
class Numbers:
    values: Vector  # NaN where the cell is no finite number
    units: list[str]  # those written in the cells
    which_unit: Integers


def _floats(cells: Cells) -> Vector | None:
    """The cells' values, if every one is a plain number with at most a decimal point."""
    codes = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    if codes.shape[1] <= 15 and len(cells) > 200:
        # Fifteen digits and their power of ten are exact in a float, so this rounds as float() does.
        whole, scale = np.zeros(len(cells)), np.ones(len(cells))
        points, digits = np.zeros((2, len(cells)), np.uint8)
        negative = codes[:, 0] == ord("-")
        sound = np.ones(len(cells), bool)
        for position, code in enumerate(np.ascontiguousarray(codes.T)):
            digit = code - np.uint8(ord("0"))
            is_digit, is_point = digit < 10, code == ord(".")
            sound &= is_digit | is_point | (negative if position == 0 else code == 0)
            np.multiply(whole, 10, out=whole, where=is_digit)
            whole += digit * is_digit
            np.multiply(scale, 10, out=scale, where=is_digit & (points > 0))
            points += is_point
            digits += is_digit
        if sound.all() and points.max() <= 1 and digits.min() > 0:
            return np.where(negative, -whole, whole) / scale
    try:
        values = cells.astype(np.float64)
    except ValueError:
        return None
    return None if (codes == ord("_")).any() else np.where(np.isfinite(values), values, np.nan)


def plain_numbers(cells: Cells) -> Vector:
    """For times and counts, where a mark can only be the decimal one."""
    if (values := _floats(cells)) is not None:
        return values
    texts, which = distinct(cells)
    found = [number(text_of(text)) or _NOTHING for text in texts]
    return np.array([np.fmin(n.point, n.comma) for n in found])[which]


def read_numbers(grid: Grid, column: int, decimal: str | None, warn: Callable[[str], None]) -> Numbers:
    cells = grid.column(column)
    sample = [text_of(cell) for cell in cells[:: max(1, len(cells) // 40)].tolist()]
    pointed = (decimal or _proven(map(number, sample))) == "." or b"." not in cells.tobytes()
    if pointed and (values := _floats(cells)) is not None:
        return Numbers(values, [""], np.zeros(len(cells), np.int64))
    texts, which = distinct(cells)
    found = [number(text_of(text)) or _NOTHING for text in texts]
    point, comma = np.array([n.point for n in found]), np.array([n.comma for n in found])
    doubtful = np.abs(point - comma) > 0
    mark = decimal or _proven(found)
    if not mark and doubtful.any():
        row = int(doubtful[which].argmax())
        mixed = bool((point == comma)[point != 0].any())
        mark = _customary_mark(grid, row, text_of(cells[row]), mixed, warn)
    first, second = (comma, point) if mark == "," else (point, comma)
    values = first if decimal else np.where(np.isnan(first), second, first)
    names = sorted({n.unit for n in found})
    return Numbers(values[which], names, np.array([names.index(n.unit) for n in found])[which])


def _proven(found: Iterable[Number | None]) -> str:
    marks = Counter(n.mark for n in found if n and n.mark)
    return marks.most_common(1)[0][0] if marks else ""


def _customary_mark(grid: Grid, row: int, cell: str, mixed: bool, warn: Callable[[str], None]) -> str:
    """For a column of nothing but the likes of 1.234, `mixed` if also with the likes of 987."""
    rows = range(0, len(grid), max(1, len(grid) // 40))
    if mark := _proven(number(other) for at in rows for other in grid.row(at)):
        return mark
    mark = "," if "," in cell else "."
    if (mark, grid.separator) in ((".", ","), (",", ";")):
        return mark
    doubt = f"{grid.place(row)}: {cell!r} may have a decimal mark or a thousands mark"
    if mixed or mark == ",":
        raise InputError(f'{doubt}; say which mark is the decimal one with decimal = "." or decimal = ","')
    warn(f'{doubt}; it is read as a decimal point, and decimal = "," or "." settles it')
    return mark
