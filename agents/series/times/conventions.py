"""What a stamp leaves unsaid: its zone, and which edge of its interval it marks."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.series.formats.table import Table
from agents.series.spec import FileSeries
from agents.series.times import zones
from agents.series.times.intervals import place_rows
from agents.series.times.moments import Moment
from agents.series.times.stamps import ABSENT
from common.market.slots import Vector


@dataclass(frozen=True)
class Custom:
    """What a publisher documents but leaves out of its files, and a word by which the files are known."""

    word: str
    zone: str
    ending: bool = False
    within_hour: bool = False


_CUSTOMS = (
    Custom("PVGIS", "UTC", within_hour=True),
    Custom("SETTLEMENTDATE", "+10:00", ending=True),  # AEMO
)


def custom_of(table: Table, stamp: Moment) -> Custom | None:
    text = " ".join(table.notes) + stamp.name
    return next((custom for custom in _CUSTOMS if custom.word in text), None)


def clock_of(
    table: Table,
    series: FileSeries,
    stamp: Moment,
    values: Vector,
    home: dt.tzinfo,
    warn: Callable[[str], None],
) -> tuple[dt.tzinfo, str]:
    """The zone of the stamps that have no offset, and how it is known. `home` is the default."""
    if (stamp.offset != ABSENT).all():
        return home, "as each stamp gives it"
    stated = stamp.zone or _noted_zone(table, stamp, home)
    clock, source = home, "the community's"
    # With UTC and local time side by side, the series' zone is surely meant for the column that we left.
    twin = stamp.zone is not None and stamp.has_twin
    if series.timezone and not twin:
        source = "from the series"
        if stated and (zones.place(stamp.wall, home).before != zones.place(stamp.wall, stated).before).any():
            warn(f"the file says that its times are in {stated}, but they are read with timezone = {home}")
    elif stated:
        clock, source = home if _only_loosely(stated, stamp, home) else stated, "from the file"
    elif custom := custom_of(table, stamp):
        clock, source = zones.named(custom.zone), "the publisher's custom"
    summerless = stamp.yearless or (source == "from the file" and _runs_through_spring(stamp, values, clock))
    if summerless and not isinstance(clock, dt.timezone):
        clock, source = zones.standard(clock, 2025), f"standard time in {clock}"
    return clock, f"{clock} ({source})"


def _only_loosely(stated: dt.tzinfo, stamp: Moment, home: dt.tzinfo) -> bool:
    """Headers say EST or GMT over times that skip and repeat an hour just as the home zone's do."""
    if stamp.numbered or stated != zones.standard(home, 2025):
        return False
    wall = np.sort(stamp.wall)
    placed = zones.place(wall, home)
    gaps, lost = np.diff(wall), np.diff(wall) - np.diff(placed.before)
    skips = (lost > 0) & (gaps - lost == np.median(gaps)) if len(gaps) else gaps > 0
    repeats = np.array_equal(np.flatnonzero(gaps == 0), np.flatnonzero((gaps == 0) & placed.repeated[1:]))
    return not placed.skipped.any() and bool(skips.any() or (repeats and (gaps == 0).any()))


def _runs_through_spring(stamp: Moment, values: Vector, clock: dt.tzinfo) -> bool:
    return not stamp.numbered and bool(place_rows(stamp, values, clock, False).impossible.any())


def _noted_zone(table: Table, stamp: Moment, home: dt.tzinfo) -> dt.tzinfo | None:
    subject = rf"(?<!\w)(?:{re.escape(stamp.name)}) in\b|\b(?:times|timestamps|zeiten)\b"
    pattern = rf"(?i)(?:time[ _]?zone|zeitzone|\btz\b|{subject})[\s:,=]*([^,]+)"
    cells = zip(table.labels, table.rows.row(0), strict=False)
    for note in (*table.notes, *(f"{labels[0]}: {cell}" for labels, cell in cells)):
        if found := re.search(pattern, note):
            if re.fullmatch(r"[-+]?(\d|1[0-4])(\.\d+)?", found[1].strip()):
                return zones.fixed(float(found[1]) * zones.HOUR)
            if clock := zones.stated(found[1], home):
                return clock
    return None


def with_midnight_last(stamp: Moment) -> Moment:
    """A 00:00 that closes its date, after 23:45, means 24:00."""
    midnight = stamp.clock == 0
    if stamp.numbered or midnight[0] or not midnight.any():
        return stamp
    same_day = np.diff(stamp.days) == 0
    closing = midnight[1:] & same_day & (stamp.clock[:-1] >= 23 * zones.HOUR)
    if closing.sum() < 0.9 * midnight.sum() or np.mean(np.diff(stamp.clock)[same_day] >= 0) < 0.9:
        return stamp
    return replace(stamp, clock=np.where(midnight, zones.DAY, stamp.clock))


def edge_of(table: Table, series: FileSeries, stamp: Moment, end: Moment | None) -> tuple[bool, str]:
    """Whether a stamp marks the end of its interval, and the same in words."""
    if end is not None:
        return False, "start and end"
    if stamp.numbered:
        return series.stamp == "end" and bool((stamp.clock == 0).any()), "the interval's number in the day"
    if series.stamp:
        ending = series.stamp == "end"
    else:
        custom = custom_of(table, stamp)
        until_24 = (stamp.clock == zones.DAY).any() and not (stamp.clock == 0).any()
        ending = bool(stamp.ending or until_24 or (custom and custom.ending))
    return ending, "end" if ending else "start"
