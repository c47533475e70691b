"""Which column holds the values, and in what unit."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, Mask, distinct, text_of
from agents.series.formats.table import Table
from agents.series.spec import FileSeries, Quantity
from agents.series.values import units
from agents.series.values.numbers import Numbers, number, plain_numbers, read_numbers
from agents.series.values.units import Unit
from common.errors import InputError
from common.market.slots import Vector

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 999_999, 9_999_999)
_NEARLY_ALL = 0.9
_FAR_OUT = 20  # times the largest of the other values


@dataclass(frozen=True)
class Measured:
    columns: tuple[int, ...]  # added up
    values: Vector  # in kW, kWh, price per kWh, °C or m/s
    unit: Unit | None
    blank: Mask  # nothing is written, as opposed to something that is no number
    amounts: Mask  # the few rows of a column of power that give an energy, as totals do


def measure(
    table: Table,
    series: FileSeries,
    quantity: Quantity | None,
    times: frozenset[int],
    warn: Callable[[str], None],
) -> Measured:
    given = None if series.unit is None else units.given(series.unit)
    if given and not given.serves(quantity) and quantity:
        raise InputError(f"unit {series.unit!r} is not {quantity.value}; use {units.EXAMPLES[quantity]}")
    columns = tuple(table.find(name, "column") for name in series.columns)
    if len(set(columns)) < len(columns):
        raise InputError(f"column names one of {table.names(list(set(columns)))} twice; give each once")
    if not columns:
        filtered = {table.find(name, "where:") for name in series.where}
        wanted = quantity or next((q for q in units.EXAMPLES if given and given.serves(q)), None)
        wanted = None if given and given.measures == "ratio" else wanted
        columns = (_only_candidate(table, times | filtered, wanted, warn),)
    parts, stated, amounts = zip(
        *(_column(table, c, series, given, quantity, warn) for c in columns), strict=True
    )
    if len({unit and (unit.measures, unit.currencies) for unit in stated}) > 1:
        texts = v.listed(unit.text if unit else "no unit" for unit in stated)
        raise InputError(f"{table.names(list(columns))} are in {texts}, and cannot be added up")
    values = np.array(parts)
    blank = np.array([_blank(table, column, part) for column, part in zip(columns, parts, strict=True)])
    # Of a meter's tariff registers, the idle ones are often left blank.
    if series.gaps or (np.count_nonzero(np.nan_to_num(values), axis=0) <= 1).all():
        values[blank & ~blank.all(axis=0)] = 0.0
    total = values.sum(axis=0)
    unwritten = np.isnan(total) & (blank | np.isfinite(values)).all(axis=0)
    return Measured(columns, total, stated[0], unwritten, np.any(amounts, axis=0))


def _blank(table: Table, column: int, values: Vector) -> Mask:
    blank = np.isnan(values)
    if blank.any():
        cells, which = distinct(table.rows.take(blank).column(column))
        blank[blank] = np.array([bool(v.BLANK.fullmatch(text_of(cell))) for cell in cells])[which]
    return blank


def _column(
    table: Table,
    column: int,
    series: FileSeries,
    given: Unit | None,
    quantity: Quantity | None,
    warn: Callable[[str], None],
) -> tuple[Vector, Unit | None, Mask]:
    numbers = read_numbers(table.rows, column, series.decimal, warn)
    amounts = np.zeros(len(numbers.values), bool)
    if quantity is Quantity.PLAIN:
        return numbers.values, None, amounts
    name = table.name(column)
    found, which = _stated_units(table, column, numbers)
    sound, measures = np.isfinite(numbers.values), np.array([each.measures if each else "" for each in found])
    if "energy" in measures and (measures == "power")[which].mean() > _NEARLY_ALL:
        amounts = (measures == "energy")[which] & sound
    stated = list(
        dict.fromkeys(found[at] for at in np.flatnonzero(np.bincount(which[sound & ~amounts])).tolist())
    )
    stated = stated or found[:1]
    if len({unit and (unit.measures, unit.currencies) for unit in stated}) > 1 or (given and len(stated) > 1):
        texts = v.listed(unit.text if unit else "none" for unit in stated)
        raise InputError(f"the rows of {name!r} come in the units {texts}; keep one kind with `where`")
    unit = stated[0]
    # A market's price limit may be all nines.
    if quantity is not Quantity.PRICE and not any(u and u.serves(Quantity.PRICE) for u in (given, unit)):
        numbers = replace(numbers, values=_without_placeholders(numbers.values, name, warn))
    if given:
        if unit and _contradicts(given, unit):
            warn(f"{name!r} is in {unit.text} by the file's own word, but is read as unit = {series.unit!r}")
        unit = units.completed(given, unit) or given
        return numbers.values * unit.factor + unit.offset, unit, amounts
    if unit is None:
        return numbers.values, None, amounts
    if quantity and not unit.serves(quantity):
        raise InputError(
            f"{name!r} is in {unit.text}, which is not {quantity.value}; choose another column, or set "
            f"unit to {units.EXAMPLES[quantity]}"
        )
    factors = np.array([(each or unit).factor for each in found])
    offsets = np.array([(each or unit).offset for each in found])
    return numbers.values * factors[which] + offsets[which], unit, amounts


def _without_placeholders(values: Vector, name: str, warn: Callable[[str], None]) -> Vector:
    """Loggers write -999 or 9999 for no reading. But 9999 is also how people write "no limit"."""
    sizes = np.abs(np.nan_to_num(values))
    nines = np.isin(sizes, _NINES)
    largest = sizes[~nines].max(initial=0)
    nines &= (sizes > _FAR_OUT * largest) & (largest > 0)
    if 0 < len(high := values[nines & (values > 0)]) < len(values) / 10:
        warn(f"{name!r} holds {high[0]:.10g}, which may stand for no reading; if so, blank those cells")
    return np.where(nines & (values < 0), np.nan, values)


def _contradicts(given: Unit, stated: Unit) -> bool:
    if given.currencies and stated.currencies and not given.currencies & stated.currencies:
        return True
    if stated.measures in ("money", "ratio", "other") or given.measures == "money":
        return False
    return given.measures != stated.measures or not np.isclose(given.factor, stated.factor)


def _is_sparse(table: Table, column: int) -> bool:
    """A column that is taken for text, but holds only numbers and marks such as `-`."""
    cells = map(text_of, distinct(table.rows.column(column))[0][:200])
    written = [bool(number(cell)) for cell in cells if not v.BLANK.fullmatch(cell)]
    return sum(written) * 2 > len(written)


def _is_declared(table: Table, column: int, quantity: Quantity | None) -> bool:
    unit = _header_unit(table, column)
    priced = quantity is Quantity.PRICE and v.mentions(table.name(column), v.PRICE)
    return unit.serves(quantity) if unit else priced


def _only_candidate(
    table: Table, excluded: frozenset[int], quantity: Quantity | None, warn: Callable[[str], None]
) -> int:
    numeric = [c for c, kind in enumerate(table.kinds) if kind == "number" and c not in excluded]
    if table.header_width and table.rows.separator:
        numeric = [column for column in numeric if column < table.header_width] or numeric[:1]
    # A sparse column gives way to a full one that can be meant.
    texts = [c for c, kind in enumerate(table.kinds) if kind == "text" and c not in excluded]
    sparse = [c for c in texts if (not numeric or _is_declared(table, c, quantity)) and _is_sparse(table, c)]
    if sparse and not any(_may_be_meant(table, column, quantity) for column in numeric):
        numeric, sparse = sparse, []
    if not numeric:
        others = [column for column in range(len(table.kinds)) if column not in excluded]
        raise InputError(
            "no column beside the times holds numbers" + (f"; it has {table.names(others)}" if others else "")
        )
    candidates = numeric
    if len(numeric) > 1:
        candidates = [column for column in numeric if _may_be_meant(table, column, quantity)] or numeric
    if len(candidates) > 1:
        raise InputError(
            f"it has several columns of numbers: {table.names(candidates)}; choose one, as in "
            f"column = {_spelling(table, candidates[0])}, or a list of them to add up"
        )
    if sparse and not _is_declared(table, candidates[0], quantity):
        warn(f"{table.name(candidates[0])!r} is read, and not {table.names(sparse)}; set column to choose")
    return candidates[0]


def _spelling(table: Table, column: int) -> str:
    """As a site file names the column."""
    return f'"{table.name(column)}"' if table.has([table.name(column)]) else str(column + 1)


def _may_be_meant(table: Table, column: int, quantity: Quantity | None) -> bool:
    name = table.name(column)
    unit = _header_unit(table, column)
    if unit is None and (cell := number(text_of(table.rows.take(slice(1)).column(column)[0]))) and cell.unit:
        unit = units.exact(cell.unit)
    if v.mentions(name, v.COST) and (unit is None or unit.measures == "money"):
        return quantity is Quantity.PRICE
    if unit:
        return unit.serves(quantity)
    if v.mentions(name, v.IDENTIFIER):
        return False
    values = plain_numbers(table.rows.column(column))
    values = values[np.isfinite(values)]
    row_numbers = column == 0 and len(values) > 2 and (np.diff(values) == 1).all()
    return not (row_numbers or (len(values) > 1 and not np.ptp(values) and values[0] > 1e6))


def _header_unit(table: Table, column: int) -> Unit | None:
    name, *others = table.labels[column]
    unit = units.in_name(name)
    for label in others:
        unit = units.completed(
            unit, units.exact(label) or (units.in_name(label) if _says_unit(label) else None)
        )
    # A legend: "P: PV system power (W)", or "electricity in kW".
    for note in table.notes:
        legend = re.match(rf"{re.escape(name)} ?[:=] ?(.*)", note)
        aside = re.search(rf"(?<!\w){re.escape(name)} in ([^\s,]+)", note)
        if legend:
            unit = units.completed(unit, units.exact(legend[1]) or units.in_name(legend[1]))
        elif aside:
            unit = units.completed(unit, units.exact(aside[1]))
    return unit


def _says_unit(text: str) -> bool:
    """Not every kW above a table is its unit: "Peak power (kW), 5" and "5 kW roof" are not."""
    return not re.search(r"\d ?[kM]?W|[)\]][:,]?\s*[-+]?\d", text) and bool(
        re.search(r"[(\[/]|\bin\b|^\D+$", text) or v.mentions(text, v.UNIT)
    )


def _title_unit(table: Table) -> Unit | None:
    found = {units.in_name(note) for note in table.notes if _says_unit(note) and len(note) < 200}
    usable = [unit for unit in found if unit and unit.measures in ("power", "energy", "price")]
    return usable[0] if len(usable) == 1 else None


def _stated_units(table: Table, column: int, numbers: Numbers) -> tuple[list[Unit | None], Integers]:
    """The units that the file gives for a column, and which of them each row has."""
    header = _header_unit(table, column)
    texts, which = numbers.units, numbers.which_unit
    labels = [c for c, kind in enumerate(table.kinds) if kind == "text"]
    sample = table.rows.take(slice(50))
    held = {c: [_cell_unit(text_of(cell)) for cell in distinct(sample.column(c))[0] if cell] for c in labels}
    money = [c for c in labels if v.mentions(table.name(c), v.CURRENCY) and held[c]]
    beside = [
        c
        for c in labels
        if c not in money
        and held[c]
        and (
            v.mentions(table.name(c), v.UNIT)
            or all(unit and unit.measures in ("power", "energy", "price") for unit in held[c])
        )
    ]
    if not any(texts) and (beside or money):
        source = min(beside or money, key=lambda c: (abs(c - column), c < column))
        cells, which = distinct(table.rows.column(source))
        texts = [text_of(cell) for cell in cells]
        if header and header.measures not in ("money", "price") and table.kinds.count("number") > 1:
            texts = [""] * len(texts)  # the unit column is about some other number
    currency = next((each for c in money for each in held[c] if each), None) if beside else None
    found = [_joined(table, column, header, text, currency) for text in texts]
    if any(found) and len(set(filter(None, found))) == 1:
        found = [next(filter(None, found))] * len(found)  # the unit left off some rows is that of the rest
    return found, which


def _cell_unit(text: str) -> Unit | None:
    """As in "kWh", or "Active import (kWh)"."""
    return units.exact(text) or (units.in_name(text) if text.endswith((")", "]")) else None)


def _joined(table: Table, column: int, header: Unit | None, text: str, currency: Unit | None) -> Unit | None:
    """One unit from what the header, the row and the title each say of it."""
    own = (units.exact(text) or units.in_name(text)) if text else None
    if text and not own and not header:
        return Unit(text, "other")
    if header and own and header.measures in ("price", "money") and own.measures != "price":
        unit = units.completed(header, own)  # "Price [EUR]" beside "MWh"; "[Currency/MWh]" beside "EUR"
    else:
        unit = units.completed(own, header)
    priced = currency and unit and unit.measures == "energy" and v.mentions(table.name(column), v.PRICE)
    unit = units.completed(currency, unit) if priced else units.completed(unit, currency)
    if unit is None or unit.measures == "money":
        title = _title_unit(table)
        if unit is None or (title and title.measures == "price"):
            unit = units.completed(unit, title)
    return unit
