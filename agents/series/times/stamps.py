"""Cells to dates and times.

Cells are grouped by shape, which is the cell with every digit made 0. The grammar runs once a shape and
gives the positions of the fields; the digits at those positions are then read for all rows at once.
"""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np

from agents.series.formats.grid import Cells, Integers, Mask, distinct, text_of
from agents.series.times import zones
from agents.series.times.zones import DAY, HOUR
from agents.series.vocabulary import month_number
from common.market.slots import Vector

ABSENT = -(2**40)  # no offset, or no time of day
_MOST_SHAPES = 20_000  # weekdays, month names and unpadded fields make a few thousand

_WORD = r"[^\W\d_]"
_DATES = (
    r"(?P<year>0000) ?[-/.年년] ?(?P<month>00?) ?[-/.月월] ?(?P<day>00?)[.日일]?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)[-/.] ?(?P<year>0000|00)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th|er|\.| de)?[- /]?(?P<name>{_WORD}{{3,}})\.?(?: de|,)?"
    r"[- /]?(?P<year>0000|00)",
    rf"(?P<name>{_WORD}{{3,}})\.?[- /](?P<day>00?)(?:st|nd|rd|th)?,?[- /](?P<year>0000)",
    rf"(?P<year>0000)[- /](?P<name>{_WORD}{{3,}})[- /](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[T:_ -]00)",
    r"(?P<first>00?)(?P<mark>[-/.])(?P<second>00?)\.?(?= +00?:00)",
    rf"(?P<day>00?)\.?[- ](?P<name>{_WORD}{{3,}})\.?(?=,? +00?:00)",
    rf"(?P<name>{_WORD}{{3,}})\.? (?P<day>00?)(?=,? +00?:00)",
)
_NOON = r" ?(?P<noon>[ap])\.? ?m\b\.?"
_CLOCK = rf"(?P<hour>00?)[:h](?P<minute>00)(?::(?P<seconds>00)(?:[.,]0+)?)?(?:{_NOON}| ?uhr| ?h\b)?"
_CLOCKS = (_CLOCK, rf"(?P<hour>00?){_NOON}")
# These would be plain numbers, if they did not follow a date or make a range.
_BARE_CLOCKS = (
    r"(?P<hour>00?)\.(?P<minute>00)(?:\.(?P<seconds>00))?",
    r"(?P<hour>00)(?P<minute>00)(?P<seconds>00)?",
    r"(?P<hour>00?)(?: ?h\b| ?uhr)?",
)
_ZONE = (
    r" ?(?:\(?(?:utc|(?!bis|tot|til)[a-z]{1,3}[tzk])? ?"
    r"(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: ?[(\[][\w/ ]+[)\]]| [a-z]{3,4}|\))?"
    r"|\(?(?P<zone>z|(?!bis|tot|til)[a-z]{1,3}[tzck])\)?"
    r"|[(\[]?(?P<place>[a-z]+(?:/[a-z_-]+)+)[)\]]?)"
)
_WEEKDAY = rf"(?:{_WORD}{{2,}}\.?,? )??"
_GAP = r",? +(?:at |um |kl\.? |klo )?| - |[T:_-]|, ?"
_RANGE = r" ?(?:-|/|~|\bto\b|\bbis\b|\btot\b|\btill?\b|\bà\b) ?"

_YEAR_LAST = re.compile(
    rf"({_WORD}{{3}} \d\d?) (\d\d?:\d\d\S*(?: \S+)?) (\d{{4}})$"
)  # Oct 26 00:00 CEST 2025

_Spans = dict[str, tuple[int, int]]


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """On demand, since most files need only the first few."""
    return re.compile(pattern, re.IGNORECASE)


def _spans(found: re.Match[str]) -> _Spans:
    return {name: found.span(name) for name, text in found.groupdict().items() if text}


def _clock(shape: str, start: int, end: int, bare: bool) -> _Spans | None:
    for pattern in _CLOCKS + _BARE_CLOCKS * bare:
        if found := _compiled(f"{pattern}(?!0)").match(shape, start, end):
            if found.end() == end:
                return _spans(found)
            if "minute" in _spans(found) and (ahead := _compiled(_ZONE).fullmatch(shape, found.end(), end)):
                return _spans(found) | _spans(ahead)
    return None


def _moment(shape: str, start: int, end: int, bare: bool = False) -> _Spans | None:
    for date in _DATES:
        pattern = _compiled(f"{_WEEKDAY}{date}(?!0)")
        found = pattern.match(shape, start, end)
        if not found or ("name" in pattern.groupindex and not month_number(found["name"])):
            continue
        if found.end() == end:
            return _spans(found)
        between = _compiled(_GAP).match(shape, found.end(), end)
        if between and (clock := _clock(shape, between.end(), end, bare=True)):
            return _spans(found) | clock
    if (space := shape.find(" ", start, end)) > 0 and (clock := _clock(shape, start, space, bare=False)):
        rest = _moment(shape, space + 1, end)
        if rest and "hour" not in rest:
            return clock | rest
    return _clock(shape, start, end, bare)


@lru_cache(maxsize=4096)
def _parse(shape: str) -> tuple[_Spans, ...]:
    """The fields of one moment, of a range's two, or of none."""
    if not 3 <= len(shape) <= 90 or not re.search(r"00.*0|0.*00|^00? ?[-apAP]", shape):
        return ()
    if re.fullmatch(r"[-+]?0*[.,]?0*", shape):
        return ()
    whole = _moment(shape, 0, len(shape))
    # "00:00-01:00" is a range, but "2024-01-01T00:00:00-01:00" has an offset; see also `read_stamps`.
    if whole and ("sign" not in whole or has_date(whole)):
        return (whole,)
    for dash in _compiled(_RANGE).finditer(shape):
        left = _moment(shape, 0, dash.start(), bare=True)
        right = left and _moment(shape, dash.end(), len(shape), bare=True)
        if left and right and ("hour" in left) == ("hour" in right):
            return left, right
    return (whole,) if whole else ()


def has_date(spans: _Spans) -> bool:
    return "day" in spans or "first" in spans


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("–", "-").replace("—", "-").replace("−", "-")
    cell = " ".join(re.sub(r"(?<=[0-9])[AB](?=:)", "", cell).split())  # the repeated hour as 2A:00, 2B:00
    return _YEAR_LAST.sub(r"\1 \3 \2", cell)


_ZEROS = str.maketrans("123456789", "0" * 9)


def kind(cell: str) -> str:
    """Either "date" if the cell holds one, "clock" for a time of day alone, or nothing."""
    parsed = _parse(_tidy(cell).translate(_ZEROS))
    return "" if not parsed else "date" if has_date(parsed[0]) else "clock"


@dataclass
class Stamps:
    """The fields of a column, a row each. `month` and `day` stand as written where the order is `open`."""

    size: int
    year: Integers = field(init=False)  # 0 if not written; may have two digits, plus 10,000
    month: Integers = field(init=False)
    day: Integers = field(init=False)
    open: Mask = field(init=False)
    clock: Integers = field(init=False)  # seconds after midnight
    offset: Integers = field(init=False)
    marks: set[str] = field(default_factory=set)  # between the fields of open dates
    places: set[dt.tzinfo] = field(default_factory=set)  # the zones that cells give by name

    def __post_init__(self) -> None:
        self.year, self.month, self.day = np.zeros((3, self.size), np.int64)
        self.clock, self.offset = np.full((2, self.size), ABSENT)
        self.open = np.zeros(self.size, bool)


def read_stamps(cells: Cells, home: dt.tzinfo) -> tuple[Stamps, Stamps | None]:
    """The column's moments, and the ends too if it holds ranges."""
    codes = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    digits = codes - np.uint8(ord("0"))
    shapes, which = distinct((codes - digits * (digits < 10)).view(cells.dtype)[:, 0])
    halves = Stamps(len(cells)), Stamps(len(cells))
    order = np.argsort(which, kind="stable")
    cuts = np.searchsorted(which[order], np.arange(len(shapes) + 1))
    ranges = 0
    for at, raw in enumerate(shapes[:_MOST_SHAPES]):
        rows = order[cuts[at] : cuts[at + 1]] if len(shapes) > 1 else slice(None)
        shape = _tidy(text_of(raw)).translate(_ZEROS)
        if not (parsed := _parse(shape)):
            continue
        block = digits[rows]
        if not raw.isascii() or shape.encode() != raw:
            tidied = np.array([_tidy(text_of(cell)) for cell in cells[rows].tolist()], f"U{len(shape)}")
            block = (tidied.view(np.uint32).reshape(len(tidied), -1) - ord("0")).astype(np.uint8)
        if _offset_is_an_end(shape, parsed[0], block):
            dash = parsed[0]["sign"][0]
            parsed = (_moment(shape, 0, dash) or {}, _moment(shape, dash + 1, len(shape), True) or {})
        for half, spans in zip(halves, parsed, strict=False):
            _fill(half, rows, block, shape, spans, home)
        ranges += len(parsed) == 2
    return halves[0], halves[1] if ranges else None


def _offset_is_an_end(shape: str, spans: _Spans, block: np.ndarray) -> bool:
    """In "01.01.2024 13:00-14:00" the supposed offset runs with the clock, as no real one does."""
    if "sign" not in spans or shape[spans["sign"][0]] != "-":
        return False
    ahead = (_field(block[:200], spans, "zone_hour") - _field(block[:200], spans, "hour")) % 24
    return len(block) > 2 and bool((ahead <= 1).mean() > 0.9)


def _field(block: np.ndarray, spans: _Spans, name: str) -> Integers:
    value = np.zeros(len(block), np.int64)
    for position in range(*spans.get(name, (0, 0))):
        value *= 10
        value += block[:, position]
    return value


def _fill(
    stamps: Stamps, rows: Integers | slice, block: np.ndarray, shape: str, spans: _Spans, home: dt.tzinfo
) -> None:
    text = {name: shape[start:end] for name, (start, end) in spans.items()}
    read = {name: _field(block, spans, name) for name in spans if text[name][0] == "0"}
    sound = np.ones(len(block), bool)
    if "hour" in spans:
        hour, minute, seconds = read["hour"], read.get("minute", 0), read.get("seconds", 0)
        if "noon" in spans:
            sound &= hour <= 12
            hour = hour % 12 + 12 * (text["noon"] in "pP")
        clock = hour * HOUR + minute * 60 + seconds
        sound &= (clock <= DAY + HOUR) & (minute < 60) & (seconds < 60)
        if "sign" in spans:
            ahead = read["zone_hour"] * HOUR + read.get("zone_minute", 0) * 60
            sound &= ahead <= 14 * HOUR
            stamps.offset[rows] = ahead if text["sign"] == "+" else -ahead
        elif "zone" in spans:
            known = zones.abbreviation(text["zone"], home)
            sound &= known is not None
            stamps.offset[rows] = known or 0
        elif "place" in spans:
            place = zones.stated(text["place"], home)
            sound &= place is not None
            stamps.places |= {place} if place else set()
        stamps.clock[rows] = np.where(sound, clock, ABSENT)
    if has_date(spans):
        stamps.year[rows] = read.get("year", 0) + 10_000 * (text.get("year") == "00")
        stamps.day[rows] = read.get("day", read.get("first", 0)) * sound
        stamps.month[rows] = read.get("month", read.get("second", month_number(text.get("name", ""))))
        if "first" in spans:
            stamps.open[rows] = True
            stamps.marks.add(text["mark"])


def civil_days(year: Integers, month: Integers, day: Integers) -> Integers:
    """Days since 1970, or ABSENT where there is no such date."""
    sound = (year >= 1900) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(sound, (year - 1900) * 12 + month - 1, 0)
    firsts = (
        (np.datetime64("1900-01") + np.arange(months.max(initial=0) + 2)).astype("M8[D]").astype(np.int64)
    )
    days = firsts[months] + day - 1
    return np.where(sound & (days < firsts[months + 1]), days, ABSENT)


def numeric_stamps(values: Vector) -> Stamps | None:
    """Epoch numbers, spreadsheet serial dates or yyyymmdd[hh[mm[ss]]], told apart by their size."""
    known = np.isfinite(values) & (values > 0) & (values < 9e18)
    if not known.any():
        return None
    middle = float(np.median(values[known]))
    values = np.where(known, values, 0)
    stamps = Stamps(len(values))
    for scale in (1, 100, 10_000, 1_000_000):
        if 1970_00_00 <= middle / scale < 2100_00_00:
            date, time = np.divmod(values.astype(np.int64), scale)
            stamps.year, stamps.month, stamps.day = date // 10_000, date // 100 % 100, date % 100
            time *= 1_000_000 // scale
            if scale > 1:
                stamps.clock = time // 10_000 * HOUR + time // 100 % 100 * 60 + time % 100
            dated = civil_days(stamps.year, stamps.month, stamps.day) != ABSENT
            if (dated & (stamps.clock <= DAY))[known].mean() > 0.9:
                return stamps
    if 25_569 <= middle < 73_051:  # 1970 to 2099, counted from 30 December 1899
        seconds = (values - 25_569) * DAY
        minutes = np.round(seconds / 60) * 60  # serials are often cut to five decimals, or 0.9 s
        seconds = np.where(np.abs(seconds - minutes) < 5, minutes, seconds)
    else:
        per_second = next((10**n for n in (0, 3, 6, 9) if 6e8 <= middle / 10**n < 4.2e9), None)
        if per_second is None:
            return None
        seconds = values / per_second
        stamps.offset[:] = 0
    days, stamps.clock = np.divmod(np.round(np.clip(seconds, -3e9, 4e10)).astype(np.int64), DAY)
    months = days.astype("M8[D]").astype("M8[M]")
    stamps.year, stamps.month = months.astype(np.int64) // 12 + 1970, months.astype(np.int64) % 12 + 1
    stamps.day = (days - months.astype("M8[D]").astype(np.int64) + 1) * known
    return stamps
