"""JSON to a grid: lists of records, of rows or of values side by side, wherever they are nested."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from agents.series.formats import grid
from agents.series.formats.grid import Grid, check_size
from agents.series.formats.workbooks import chosen_sheet, only_table
from agents.series.times import stamps
from agents.series.values.numbers import spelt
from common.errors import InputError

_Record = dict[str, str]
_SAMPLE_BYTES = 50_000
_SHORT_LIST = 8  # items: phases or strings of panels, and no day's worth of values


class _Around(_Record):
    """The single values of a record with a time, whose lists may be the series or mere details of it."""


def read_json(raw: bytes, sheet: str | int | None, columns: list[str | int]) -> Grid:
    check_size(_rows_in(raw), raw.count(b","))
    text = raw.decode()
    try:
        try:
            document = json.loads(text, object_pairs_hook=_with_repeats)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            try:
                document = [json.loads(line) for line in text.splitlines() if line.strip()]
            except json.JSONDecodeError:
                raise error from None
        return read_nested(document, sheet, columns)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}); download it again") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply or has an endless number; it is no series") from None


def _with_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Values keyed by time have the repeated hour's keys twice. A space keeps them apart."""
    if len(found := dict(pairs)) == len(pairs) or not _is_time(pairs[0][0]):
        return found
    found = {}
    for key, value in pairs:
        found[key + " " * (key in found)] = value
    return found


def _rows_in(raw: bytes) -> int:
    """Counted in the text, because parsing takes ten times the file's size in memory."""
    if raw.count(b",") + raw.count(b"\n") < grid.MAX_ROWS:
        return 0
    middle = len(raw) // 2
    keys = Counter(re.findall(rb'"[^"\n]{1,80}" ?:', raw[max(0, middle - _SAMPLE_BYTES) : middle]))
    repeated = [key for key, count in keys.most_common() if count > 2]
    records = raw.count(repeated[len(repeated) // 2]) if repeated else raw.count(b"[") - 1
    flat = re.finditer(rb"[\[{][^\[\]{}]{%d,}+" % grid.MAX_ROWS, raw)  # values side by side, or keyed by time
    longest = max((raw.count(b",", *found.span()) + 1 for found in flat), default=0)
    return max(records, longest, (raw.count(b"{") + raw.count(b"[")) // 8)


def read_nested(document: Any, sheet: str | int | None, columns: list[str | int]) -> Grid:
    lists: dict[str, list[_Record]] = defaultdict(list)
    notes: list[str] = []
    for path, record in _records(document, "", {}, notes):
        lists[path or "records"].append(record)
    for path, records in list(lists.items()):
        plain = [record for record in records if not isinstance(record, _Around)]
        if len(plain) * 2 <= len(records):  # then they are rows only for a column that no other list has
            only_here = set(records[0]).difference(
                *(each[0] for each in lists.values() if each is not records)
            )
            lists[path] = records if len(records) > 1 and only_here.intersection(columns) else plain
            if not lists[path]:
                del lists[path]
    if sheet is not None:
        name = chosen_sheet(list(lists), sheet)
        lists = {name: lists[name]}
    elif len(lists) > 1 and len({frozenset(records[0]) for records in lists.values()}) == 1:
        # Such as "today" and "tomorrow". If they overlap, `where` picks one.
        lists = {"": [record | {"list": path} for path, records in lists.items() for record in records]}
    grids = {}
    for path, records in lists.items():
        names = list(dict.fromkeys(name for record in records for name in record))
        check_size(len(records), len(records) * len(names), len(names))
        rows = ([record.get(name, "") for name in names] for record in records)
        grids[path] = Grid.of_records(names, rows, notes[:200])
    return only_table(grids, "lists", columns)


def _text(value: Any) -> str:
    return "" if value is None else spelt(value) if isinstance(value, float) else str(value)


def _is_time(key: str) -> bool:
    return stamps.kind(key) == "date" or (key.isdecimal() and len(key) in (10, 13))


def _flat(record: dict[str, Any], prefix: str = "") -> tuple[_Record, dict[str, Any]]:
    """A record's single values under dotted names, and apart from them its collections."""
    values: _Record = {}
    collections: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and value and not _is_time(next(iter(value))):
            inner = _flat(value, f"{prefix}{key}.")
            values |= inner[0]
            collections |= inner[1]
        elif isinstance(value, list | dict):
            if value:
                collections[prefix + key] = value
        else:
            values[prefix + key] = _text(value)
    return values, collections


def _with_short_lists(values: _Record, collections: dict[str, Any]) -> _Record:
    """A record with the time, whose short lists have none, is a row itself. Their items go by position."""
    if not any(map(_is_time, values.values())) or any(
        len(each) > _SHORT_LIST for each in collections.values()
    ):
        return {}
    numbered = {
        name: {str(n): item for n, item in enumerate(items, 1)} if isinstance(items, list) else items
        for name, items in collections.items()
    }
    inner, deeper = _flat(numbered)
    return {} if deeper or any(map(_is_time, inner.values())) else values | inner


def _records(node: Any, path: str, outer: _Record, notes: list[str]) -> Iterator[tuple[str, _Record]]:
    if isinstance(node, dict) and node and _is_time(next(iter(node))):
        name = path.rpartition(".")[2] or "value"
        node = [{"time": key} | (v if isinstance(v, dict) else {name: v}) for key, v in node.items()]
    for item in node if isinstance(node, list) else [node]:
        if isinstance(item, list):
            yield path, outer | {f"column {n}": _text(value) for n, value in enumerate(item, 1)}
        elif isinstance(item, dict):
            values, collections = _flat(item)
            arrays = {
                name: array
                for name, array in collections.items()
                if isinstance(array, list) and not isinstance(array[0], list | dict)
            }
            longest = max(map(len, arrays.values()), default=0)
            columns = {name: array for name, array in arrays.items() if len(array) == longest}
            nested = {name: inner for name, inner in collections.items() if name not in arrays}
            if not nested and len(columns) < 2:
                yield path, outer | values
                continue
            if own := _with_short_lists(values, collections):
                yield path, outer | own
                columns = {}
            elif any(map(_is_time, values.values())) and len(columns) < 2:
                yield path, _Around(outer | values)
            # What surrounds a list describes its records: the unit, the area, the meter.
            notes += [f"{name.replace('_units.', '.')}: {value}" for name, value in values.items()]
            around = outer | {
                name: value for name, value in values.items() if isinstance(item.get(name), str)
            }
            if len(columns) > 1:
                for row in zip(*columns.values(), strict=True):
                    yield path, around | dict(zip(columns, map(_text, row), strict=True))
            for name, inner in nested.items():
                yield from _records(inner, f"{path}.{name}".lstrip("."), around, notes)
