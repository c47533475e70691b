"""Wall-clock times to instants, through the clock changes."""

import datetime as dt
import re
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from zoneinfo import available_timezones

import numpy as np

from agents.series.formats.grid import Integers, Mask
from common.errors import InputError
from common.market.slots import zone

DAY = 86_400
HOUR = 3_600

_HOURS_AHEAD = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "EAT": 3, "JST": 9, "KST": 9, "AWST": 8},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10},
}
# In a header these name a region's clock, summer time included.
_REGIONS = {
    "CET CEST MEZ MESZ": "Europe/Brussels",
    "EET EEST": "Europe/Athens",
    "WET WEST": "Europe/Lisbon",
    "BST": "Europe/London",
    "EPT EDT": "America/New_York",
    "CPT CDT": "America/Chicago",
    "MPT MDT": "America/Denver",
    "PPT PDT": "America/Los_Angeles",
    "AEDT": "Australia/Sydney",
    "NZDT": "Pacific/Auckland",
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d{1,2})(?::?(\d\d))?(?![\d:])", re.IGNORECASE)
OFFSET_NAME = r"(?i:(?:utc|gmt|tz|zone)[ _-]?(?:offset|versatz|abweichung)|offset (?:from|to) (?:utc|gmt))"


def offset_seconds(text: str) -> int | None:
    """An offset in hours, in minutes, in seconds or as +hhmm. No two of these overlap."""
    if re.fullmatch(r"[-+](0\d|1[0-4]):?[0-5]\d|[-+]\d:\d\d", text):
        return offset_at(named(text), 0)
    if not re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", text):
        return None
    seconds = float(text) * (HOUR if abs(float(text)) <= 14 else 60 if abs(float(text)) <= 840 else 1)
    return int(seconds) if abs(seconds) <= 14 * HOUR and not seconds % 900 else None


def fixed(seconds: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=seconds))


def named(name: str) -> dt.tzinfo:
    """A zone's name, or an offset such as +10:00 or UTC-5."""
    found = _OFFSET.fullmatch(name.strip())
    if found and int(found[2]) <= 14 and int(found[3] or 0) < 60:
        return fixed(int(f"{found[1]}1") * (int(found[2]) * HOUR + int(found[3] or 0) * 60))
    return dt.UTC if name.upper() == "UTC" else zone(name)


def stated(text: str, home: dt.tzinfo) -> dt.tzinfo | None:
    """The zone that a header or a note names."""
    places = re.findall(r"[A-Z][a-z]+/[A-Z][\w/+-]+", text)
    for name in places + re.findall(r"(?i)(?:UTC|GMT) ?[-+]\d[\d:]*|^[-+]\d\d:\d\d$", text):
        try:
            return named(name)
        except InputError:
            continue
    tokens = re.findall(r"[A-Z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).upper())
    tokens += ["UTC"] * any(token.endswith("UTC") or token.startswith("UTC") for token in tokens)
    for names, region in _REGIONS.items():
        if set(names.split()) & set(tokens):
            return zone(region)
    for token in tokens:
        if len(token) > 2 and (ahead := abbreviation(token, home)) is not None:
            return fixed(ahead)
    return None


@lru_cache(maxsize=64)  # listing the zones opens each of their files
def of_place(text: str, winter: dt.tzinfo, home: dt.tzinfo) -> dt.tzinfo:
    """The zone with this winter time of the place that the text begins with, or else `home` if it has it."""
    ending = "/" + re.sub(r" (Time\b|\().*", "", text).strip().replace(" ", "_")
    found = (zone(name) for name in sorted(available_timezones()) if name.endswith(ending))
    return next((clock for clock in (*found, home) if standard(clock, 2025) == winter), winter)


def abbreviation(name: str, home: dt.tzinfo) -> int | None:
    """Seconds ahead of UTC. The home zone is asked first, because CST and IST mean several things."""
    for month in (1, 7):
        moment = dt.datetime(2024, month, 15, tzinfo=home)
        if moment.tzname() == name.upper():
            return offset_at(home, int(moment.timestamp()))
    hours = _HOURS_AHEAD.get(name.upper())
    return None if hours is None else int(hours * HOUR)


def offset_at(clock: dt.tzinfo, instant: int) -> int:
    return int((moment_at(clock, instant).utcoffset() or dt.timedelta()).total_seconds())


def moment_at(clock: dt.tzinfo, instant: int) -> dt.datetime:
    # Not fromtimestamp, which fails before 1970 on Windows.
    return (dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=int(instant))).astimezone(clock)


def standard(clock: dt.tzinfo, year: int) -> dt.tzinfo:
    """The zone's winter time, all year."""
    instants = (int(dt.datetime(year, month, 15, tzinfo=dt.UTC).timestamp()) for month in (1, 7))
    return fixed(min(offset_at(clock, instant) for instant in instants))


@lru_cache(maxsize=512)
def _changes(clock: dt.tzinfo, block: int) -> list[tuple[int, int, int]]:
    """Instant, old offset and new offset of each change in a block of 64 days."""
    days = range(block * 64 * DAY, (block + 1) * 64 * DAY + 1, 4 * DAY)
    offsets = [offset_at(clock, day) for day in days]
    return [
        (
            day + bisect_left(range(day, day + 4 * DAY), True, key=lambda t: offset_at(clock, t) != old),
            old,
            new,
        )
        for day, old, new in zip(days, offsets, offsets[1:], strict=False)
        if old != new
    ]


@dataclass(frozen=True)
class Placed:
    """Where wall-clock times fall. The two instants differ only in a skipped or repeated hour."""

    before: Integers  # by the offset in force before the nearby change
    after: Integers

    @property
    def skipped(self) -> Mask:
        return self.after < self.before

    @property
    def repeated(self) -> Mask:
        return self.after > self.before


def place(wall: Integers, clock: dt.tzinfo) -> Placed:
    if isinstance(clock, dt.timezone) or not len(wall):
        instants = wall - offset_at(clock, 0)
        return Placed(instants, instants)
    days = np.unique(wall // DAY)
    blocks = np.unique(np.r_[days - 2, days + 2] // 64).tolist()
    changes = []
    for block in blocks:
        # Blocks with no rows are passed over, so each restates the offset that it opens with.
        opening = offset_at(clock, block * 64 * DAY)
        changes += [(block * 64 * DAY, opening, opening), *_changes(clock, block)]
    at, old, new = np.array(changes).T
    before = new[np.searchsorted(at + np.maximum(old, new), wall, "right") - 1]
    after = new[np.searchsorted(at + np.minimum(old, new), wall, "right") - 1]
    return Placed(wall - before, wall - after)


def instants(wall: Integers, clock: dt.tzinfo, ending: bool = False) -> tuple[Integers, Placed]:
    """Rows come oldest first. That order alone tells the two passes through a repeated hour apart."""
    placed = place(wall, clock)
    found = placed.before.copy()
    doubtful = np.flatnonzero(placed.repeated)
    for day in np.unique(wall[doubtful] // DAY).tolist():
        rows = doubtful[wall[doubtful] // DAY == day]
        shift = int(placed.after[rows[0]] - placed.before[rows[0]])
        if ending:
            # Some meters label the end of the first pass 03:00, as if the clocks had not gone back yet.
            opening = wall[rows].min()
            closing = np.flatnonzero(wall == opening + shift)
            if len(closing) > np.count_nonzero(wall == opening):
                found[closing] -= shift
                rows = np.sort(np.r_[rows[wall[rows] != opening], closing])
        found[rows[_second_pass(wall[rows])]] += shift
    return found, placed


def _second_pass(wall: Integers) -> Mask:
    back = np.flatnonzero(np.diff(wall) < 0)
    if len(back) == 1:
        return np.asarray(np.arange(len(wall)) > back[0])
    order = np.argsort(wall, kind="stable")
    rank = np.arange(len(wall)) - np.searchsorted(wall[order], wall[order])
    second = np.empty(len(wall), bool)
    second[order] = rank % 2 == 1
    return second
