"""What a table's other cells say of a value: that it is none, a total, or the energy up to its stamp."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from itertools import product

import numpy as np

from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, Mask, commonest, distinct, text_of
from agents.series.formats.table import Table
from agents.series.times.moments import Moment
from agents.series.times.zones import DAY, HOUR
from agents.series.values.numbers import plain_numbers
from common.market.slots import Vector

_ADDS_UP = 0.005  # a total is rounded once, and its parts each
_MOST_COMPARED = 2000  # rows; a counter's beat shows in far fewer
_MOST_STATUSES = 12  # a column with more holds something else
_MOSTLY_ZEROS = 0.75  # of a status's rows: an outage's first and last may hold part of a reading
_MOST_COUNTERS = 40  # columns tried


@dataclass(frozen=True)
class Status:
    columns: Integers  # for each row, the one that marks it
    invalid: Mask  # the file says that these rows hold no reading
    suspect: Mask  # zeros under a status that names a fault, or that means nothing to us


def status_of(table: Table, columns: tuple[int, ...], values: Vector, filtered: set[int]) -> Status | None:
    """From every column that speaks of the values."""
    beside = [flag for column in columns for flag in _flags(table, column)]
    stated = [flag for flag in beside if _is_status(table.name(flag))]
    # Beside a proper status, a comment may be about anything.
    stated = [flag for flag in stated if not v.mentions(table.name(flag), v.REMARK)] or stated
    found = [(flag, *_marks(table, flag, values, flag in stated)) for flag in beside if flag not in filtered]
    if not found:
        return None
    flags, invalid, suspect = map(np.array, zip(*found, strict=True))
    void = np.asarray(invalid.any(axis=0))
    marking = np.where(void, invalid.argmax(axis=0), suspect.argmax(axis=0))
    return Status(flags[marking], void, suspect.any(axis=0) & ~void)


def _is_status(name: str) -> bool:
    return v.mentions(name, v.QUALITY) or v.fold(name).endswith("status") or _asks_if_missing(name)


def _asks_if_missing(name: str) -> bool:
    return bool(v.NO_READING.search(_plain(name)))


def _plain(text: str) -> str:
    """Folded words. Only its accent tells `validé`, which is checked, from `valide`, which is sound."""
    return " ".join(v.words(re.sub(r"(?i)\bvalidé", "validated", text)))


def _flags(table: Table, column: int) -> list[int]:
    """The columns of words that are named after the values, or else stand beside them."""

    def named_after(flag: int, other: int) -> bool:
        stem = v.words(re.split(r"[(\[]", table.name(other))[0])
        return bool(stem) and set(stem) < set(v.words(table.name(flag)))

    kinds = dict(enumerate(table.kinds))
    stated = [c for c in kinds if kinds[c] not in ("date", "clock") and _is_status(table.name(c))]
    numeric = [c for c in kinds if c == column or (kinds[c] == "number" and c not in stated)]
    flags = [
        flag
        for flag in kinds
        if flag != column and (flag in stated or kinds[flag] == "text")
        if named_after(flag, column) or not any(named_after(flag, other) for other in numeric)
    ]
    if own := [flag for flag in flags if flag in stated and named_after(flag, column)]:
        return own
    # A status follows its values, unless each stands just before some. One alone is the whole row's.
    leads = all(flag + 1 in numeric for flag in stated) and numeric[0] - 1 in stated
    place = numeric.index(column) + (not leads)
    beside = [flag for flag in flags if bisect_left(numeric, flag) == place]
    others = [flag for flag in flags if flag in stated and not set(beside) & set(stated)]
    return beside + sorted(others, key=lambda flag: (flag < column, abs(flag - column)))[:1]


def _marks(table: Table, flag: int, values: Vector, is_status: bool) -> tuple[Mask, Mask]:
    name = table.name(flag)
    cells, which = distinct(table.rows.column(flag))
    if not is_status and len(cells) > _MOST_STATUSES:
        return np.zeros(len(which), bool), np.zeros(len(which), bool)
    texts = [_plain(text_of(cell)) for cell in cells]
    asks_if_valid = v.mentions(name, v.VALID) and "validated" not in _plain(name)
    damning = v.YES if _asks_if_missing(name) else v.NO if asks_if_valid else frozenset()
    invalid = np.array(
        [bool(v.NO_READING.search(text) and not v.ESTIMATE.search(text)) or text in damning for text in texts]
    )
    if not is_status:  # it may speak of something else, unless no row that it marks has a value
        invalid &= np.bincount(which, np.nan_to_num(values) != 0) == 0
        sure = v.mentions(name, v.READING | v.REMARK)  # an inverter that is unavailable at night gives zero
        return invalid[which] & sure, invalid[which] & (values == 0) & (not sure)
    suspect = np.array([bool(v.FAULT.search(text)) for text in texts])[which]
    if 1 < len(cells) <= _MOST_STATUSES:
        suspect |= _under_a_status_of_zeros(which, values, invalid)
    return invalid[which], suspect & (values == 0)


def _under_a_status_of_zeros(which: Integers, values: Vector, invalid: Mask) -> Mask:
    """`which` is each row's status, and `invalid` is by status."""
    flows, counts = np.nan_to_num(values) != 0, np.bincount(which)
    zero_share = 1 - np.bincount(which, flows) / counts
    stands_out = (zero_share >= _MOSTLY_ZEROS) & (zero_share[counts.argmax()] < _MOSTLY_ZEROS)
    idle = ((zero_share == 1) | stands_out) & ~invalid
    zeros = np.asarray(idle[which] & ~flows)
    if np.count_nonzero(values[(~idle & ~invalid)[which]] == 0) * 10 < len(which):
        return zeros
    # Zeros are common under the other statuses too, as at night. So only a run that borders on a flow counts.
    run = np.cumsum(np.r_[False, zeros[1:] != zeros[:-1]])
    borders = np.r_[False, flows[:-1]] | np.r_[flows[1:], False]
    return np.asarray(zeros & (np.bincount(run, borders) > 0)[run])


def totals(table: Table, rows: Integers, stamp: Moment, end: Moment | None, values: Vector) -> Mask:
    """Rows that sum up others. They say so, span them, or stand at midnight and equal a day's sum."""
    found = np.zeros(len(rows), bool)
    at_midnight = np.flatnonzero((stamp.clock == 0) | (stamp.clock >= DAY - 60))
    if 0 < len(at_midnight) * 3 < len(rows):
        for column in (column for column, kind in enumerate(table.kinds) if kind == "text"):
            cells, _ = distinct(table.rows.take(rows[at_midnight]).column(column))
            for cell in (cell for cell in cells if v.mentions(text_of(cell), v.TOTAL)):
                says_so = table.rows.take(rows).column(column) == cell
                found |= says_so & (says_so.sum() <= len(at_midnight))
        found[_days_sums(stamp.wall, np.nan_to_num(values) * ~found, at_midnight[~found[at_midnight]])] = True
    if end is not None:
        found |= _spanning(stamp.wall, np.where(end.known, end.wall, stamp.wall), np.nan_to_num(values))
    return found


def remarks(stamp: Moment, worded: Mask) -> Mask:
    """Rows with words for a value, between two rows that leave no room for them."""
    steps = np.diff(stamp.wall)
    if not worded.any() or len(steps) < 3:
        return np.zeros_like(worded)
    return np.asarray(worded & np.r_[False, steps[:-1] + steps[1:] == commonest(steps), False])


def _days_sums(wall: Integers, values: Vector, at_midnight: Integers) -> Integers:
    order = at_midnight[np.lexsort((np.abs(values[at_midnight]), wall[at_midnight]))]
    shared = np.append(False, np.diff(wall[order]) == 0) | (wall[order] % DAY >= DAY - 60)
    candidates: Integers = order[shared]
    if not values[candidates].any():
        return candidates[:0]
    parts, first_day = values.copy(), wall.min() // DAY - 1
    parts[candidates] = 0
    steps: Integers = np.diff(np.unique(wall)).astype(np.int64)
    hours = commonest(steps) / HOUR if len(steps) else 1  # a column of power is totalled as energy
    for weight, ending, closing in product((1, hours), (0, 1), (0, 1)):
        sums = np.bincount((wall - ending) // DAY - first_day, parts, wall.max() // DAY - first_day + 1)
        day_sums = weight * sums[(wall[candidates] - closing) // DAY - first_day]
        if np.isclose(values[candidates], day_sums, rtol=_ADDS_UP)[values[candidates] != 0].mean() >= 0.5:
            return candidates
    return candidates[:0]


def _spanning(starts: Integers, ends: Integers, values: Vector) -> Mask:
    lengths = ends - starts
    long: Mask = (lengths > 2 * np.median(lengths)) & (np.median(lengths) > 0)
    if not long.any():
        return long
    short = np.flatnonzero(~long)
    short = short[np.argsort(starts[short], kind="stable")]
    first, last = (np.searchsorted(starts[short], edges) for edges in (starts, ends))
    running = np.append(0, np.cumsum(values[short]))
    adds_up = np.isclose(values, running[last] - running[first], rtol=_ADDS_UP)
    spans = long & (last - first > 2)
    return np.asarray(spans & ((lengths >= 23 * HOUR) | (spans.any() and adds_up[spans].mean() > 0.9)))


def counter_that_includes(table: Table, rows: Integers, values: Vector, others: list[int]) -> int | None:
    """A counter that has risen by each row's value when the row is stamped, which is then at its end."""
    sample, values = table.rows.take(rows[:_MOST_COMPARED]), values[:_MOST_COMPARED]
    for column in others[:_MOST_COUNTERS] if len(values) > 12 else ():
        readings = plain_numbers(sample.column(column))
        rises = np.diff(readings)
        sound = np.isfinite(rises + values[1:] + values[:-1])
        if not (rises[sound] > 0).any() or (rises[sound] < 0).any() or not values[1:][sound].sum():
            continue
        per_value = rises[sound].sum() / values[1:][sound].sum()  # the units may differ
        as_end, as_start = (np.abs(rises - per_value * x)[sound].sum() for x in (values[1:], values[:-1]))
        running_sum = readings[0] <= 1.01 * per_value * values[0]  # it starts with the file, at either edge
        if as_end * 4 < as_start and not running_sum:
            return column
    return None
