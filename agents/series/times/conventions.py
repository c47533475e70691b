"""What a stamp leaves unsaid: its zone, and which edge of its interval it marks."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.series.formats.grid import Mask, commonest
from agents.series.formats.table import Table
from agents.series.formats.titles import dates_in
from agents.series.spec import FileSeries
from agents.series.times import zones
from agents.series.times.dates import days_of
from agents.series.times.intervals import place_rows
from agents.series.times.moments import Moment
from agents.series.times.stamps import ABSENT, read_stamps
from agents.series.vocabulary import BOOKKEEPING, LOCAL, START, mentions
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


# Weather models and PV forecasts give these for the interval that leads up to the stamp.
_UP_TO_THE_STAMP = re.compile(
    r"\b(watt_hours_period|(shortwave|direct|diffuse)_radiation|(direct_normal|global_tilted)_irradiance)\b"
)
_NOTED_END = re.compile(
    r"(?i)\b((?P<term>(hour|interval|minutes)[- ]ending|intervallende)|period[- ]ending"
    r"|(preceding|previous) (hour|interval)"
    r"|(end of|ende de[rs]|einde? van|fin d[eu]l?|final del?|fine del\w*)[ '](\S+[ ']){0,2}"
    r"\w*(interval|p[eé]r[ií]od|hour|stunde|heure|kwartier|pas\b)\w*)\b"
    r"(?!\W*\d|\W+(?!UTC|GMT)(?-i:[A-Z]{3}) ?-?\d)"  # and not a bill's date or a balance
)
_OF_THE_STAMPS = re.compile(r"(?i)time|stamp|zeit|horodat|tijd|hora|heure|value|wert")
# Before such an end, these may say how far the export goes, or when it is made.
_EXTENT = re.compile(
    r"(?i)\b(until|till|up to|through|bis|tot|jusqu|hasta|fino|(start|beginn?|from)\b.* to|available"
    r"|updated|published|exported|generated|compared|billing)\b"
)
_STARTING = re.compile(r"(?i)\b(start|beginn?|beginning|début)\b(?!\W*(date\W*)?\d)")
_ZONE_LABEL = (
    r"time[ _]?(?:zone|base)|(?:zeit|tijd|tids)[sz]one?|aikavyöhyke|(?:fuseau|zona|fuso) h?or[aá]\w+|\btz\b"
)
_IN_UTC = re.compile(r"\b(?:in|en|em|i) ((?:UTC|GMT)\b[^,]*)")
_ALL_YEAR = re.compile(
    r"(?i)\b(coordinated|mean time|fixed|winter|normal|(no|without|ohne) (dst|day|s[uo]mmer))"
)
_MARKET_ZONE = "Europe/Brussels"  # Europe's day-ahead prices come in its days, wherever they apply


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
    # A zone's name may only say where the data is from. Its clock changes would show in the stamps.
    offset = None if stamp.zone else _noted_offset(table)
    if offset and not _changes_with(stamp, stated or home):
        stated = offset
    clock, source = home, "the community's"
    # With UTC and local time side by side, the series' zone is surely meant for the column that we left.
    twin = stamp.zone is not None and stamp.has_twin
    if series.timezone and not twin:
        source = "from the series"
        if stated and _differ(stamp, home, stated):
            warn(f"the file says that its times are in {stated}, but they are read with timezone = {home}")
    elif stated:
        clock, source = home if _only_loosely(stated, stamp, home) else stated, "from the file"
    elif custom := custom_of(table, stamp):
        clock, source = zones.named(custom.zone), "the publisher's custom"
    beside = re.search(r"[a-z]/[A-Z][\w/]+ \(?((?:UTC|GMT) ?[-+]\d[\d:]*)", " ".join(table.notes))
    other = beside and source == "from the file" and not offset and zones.stated(beside[1], home)
    if other and not _changes_with(stamp, clock) and _differ(stamp, clock, other):
        warn(f"it names both {clock} and {other}, and is read in the first; set timezone to the right one")
    summerless = stamp.yearless or (source == "from the file" and _runs_through_spring(stamp, values, clock))
    if summerless and not isinstance(clock, dt.timezone):
        clock, source = zones.standard(clock, 2025), f"standard time in {clock}"
    return clock, f"{clock} ({source})"


def _differ(stamp: Moment, one: dt.tzinfo, other: dt.tzinfo) -> bool:
    return bool((zones.place(stamp.wall, one).before != zones.place(stamp.wall, other).before).any())


def _only_loosely(stated: dt.tzinfo, stamp: Moment, home: dt.tzinfo) -> bool:
    """Headers say EST or GMT over times that skip and repeat an hour just as the home zone's do."""
    return stated == zones.standard(home, 2025) and _changes_with(stamp, home)


def _changes_with(stamp: Moment, clock: dt.tzinfo) -> bool:
    if stamp.numbered:
        return False
    wall = np.sort(stamp.wall)
    placed = zones.place(wall, clock)
    gaps, lost = np.diff(wall), np.diff(wall) - np.diff(placed.before)
    skips = (lost > 0) & (gaps - lost == np.median(gaps)) if len(gaps) else gaps > 0
    repeats = np.array_equal(np.flatnonzero(gaps == 0), np.flatnonzero((gaps == 0) & placed.repeated[1:]))
    return not placed.skipped.any() and bool(skips.any() or (repeats and (gaps == 0).any()))


def _runs_through_spring(stamp: Moment, values: Vector, clock: dt.tzinfo) -> bool:
    return not stamp.numbered and bool(place_rows(stamp, values, clock, False).impossible.any())


def _noted_offset(table: Table) -> dt.tzinfo | None:
    for note in table.notes:
        found = re.search(rf"{zones.OFFSET_NAME}[^:=,\d+-]*[:=,]? *([-+]?[\d:.]+)", note)
        if found and (seconds := zones.offset_seconds(found[1])) is not None:
            return zones.fixed(seconds)
    return None


def _noted_zone(table: Table, stamp: Moment, home: dt.tzinfo) -> dt.tzinfo | None:
    subject = rf"(?<!\w)(?:{re.escape(stamp.name)}) in\b|\b(?:times|timestamps|zeiten)\b"
    pattern = rf"(?i)(?:{_ZONE_LABEL}|{subject})[\s:,=]*([^,]+)"
    cells = zip(table.labels, table.rows.row(0), strict=False)
    notes = (*table.notes, *(f"{labels[0]}: {cell}" for labels, cell in cells))
    asides = (n for n in notes if not (mentions(n, BOOKKEEPING | LOCAL | {"not", "nicht"}) or dates_in(n)))
    for found in (*map(re.compile(pattern).search, notes), *map(_IN_UTC.search, asides)):
        if found:
            if re.fullmatch(r"[-+]?(\d|1[0-4])(\.\d+)?", found[1].strip()):
                return zones.fixed(float(found[1]) * zones.HOUR)
            if clock := zones.stated(found[1], home):
                # Windows names a zone by its winter offset and its cities, and means summer time too.
                listed = re.match(r"\((?:UTC|GMT)[-+\d:]*\) ([A-Z].*)", found[1])
                if listed and not _ALL_YEAR.search(found.string):
                    return zones.of_place(listed[1], clock, home)
                return clock
    return None


def with_midnight_last(stamp: Moment) -> Moment:
    """A 00:00 or 23:59 that closes its date, after 23:45, means 24:00."""
    midnight, last_minute = stamp.clock == 0, np.isin(stamp.clock, (zones.DAY - 60, zones.DAY - 1))
    if 0 < last_minute.mean() < 0.1 and not midnight.any() and not (stamp.clock[~last_minute] % 300).any():
        return replace(stamp, clock=np.where(last_minute, zones.DAY, stamp.clock))
    if stamp.numbered or midnight[0] or not midnight.any():
        return stamp
    same_day = np.diff(stamp.days) == 0
    closing = midnight[1:] & same_day & (stamp.clock[:-1] >= 23 * zones.HOUR)
    if closing.sum() < 0.9 * midnight.sum() or np.mean(np.diff(stamp.clock)[same_day] >= 0) < 0.9:
        return stamp
    return replace(stamp, clock=np.where(midnight, zones.DAY, stamp.clock))


@dataclass(frozen=True)
class Edge:
    """Which edge of its interval a stamp marks."""

    ending: bool
    words: str
    is_default: bool = False  # nothing says so
    doubt: str = ""


def stated_edge(table: Table, series: FileSeries, stamp: Moment, end: Moment | None, column: str) -> Edge:
    if end is not None:
        return Edge(False, "start and end")
    if stamp.numbered:
        ending = series.stamp == "end" and bool((stamp.clock == 0).any())
        return Edge(ending, "the interval's number in the day")
    if series.stamp:
        return Edge(series.stamp == "end", series.stamp)
    custom = custom_of(table, stamp)
    until_24 = (stamp.clock == zones.DAY).any() and not (stamp.clock == 0).any()
    if stamp.ending or until_24 or (custom and custom.ending):
        return Edge(True, "end")
    if mentions(stamp.name, START):
        return Edge(False, "start")
    if (stamp.clock % 300 == 299).all():  # 00:14:59; but from 23:59:59, a clock may be a second slow
        slow = stamp.clock[0] == zones.DAY - 1
        return _guessed(False, "its first stamp is 23:59:59") if slow else Edge(True, "end")
    if _UP_TO_THE_STAMP.search(column):
        return Edge(True, "end")
    edges = [edge for note in table.notes for edge in _noted_edges(note)]
    default = Edge(False, "start", is_default=True)
    return min(edges, key=lambda edge: (bool(edge.doubt), not edge.ending), default=default)


def _noted_edges(note: str) -> Iterator[Edge]:
    """Free text is beyond doubt only where it plainly speaks of the stamps."""
    for found in _NOTED_END.finditer(note):
        lead = re.split(r"[,;.] ", note[: found.start()])[-1]
        because = f"a note says {note[max(0, found.end() - 80) : found.end()]!r}"
        if not found["term"] and (_EXTENT.search(lead) or _STARTING.search(note[: found.start()])):
            yield replace(_guessed(False, because), is_default=True)
        elif (found["term"] or _OF_THE_STAMPS.search(lead)) and not _STARTING.search(note):
            yield Edge(True, "end")
        else:
            yield _guessed(True, because)


def _guessed(ending: bool, because: str) -> Edge:
    edge = "end" if ending else "start"
    doubt = (
        f'{because}, which leaves its stamps in doubt; they are read as {edge}s. Set stamp = "end" or "start"'
    )
    return Edge(ending, edge, doubt=doubt)


def shown_edge(
    table: Table, stamp: Moment, counter: int | None, clocks: tuple[dt.tzinfo, dt.tzinfo], is_price: bool
) -> Edge:
    """Where nothing states it. Exports cover whole days, so a first and a last stamp are evidence.

    `counter` is a column that shows the stamps to be ends. `clocks` are the file's and the community's.
    """
    confirm = 'so its stamps are read as the ends of intervals; stamp = "end" confirms that'
    if counter is not None:
        return Edge(True, "end", doubt=f"{table.name(counter)!r} includes each row's value, {confirm}")
    steps = np.diff(stamp.wall)
    if np.count_nonzero(steps > 0) < 3 or (step := commonest(steps[steps > 0])) > zones.HOUR:
        return Edge(False, "start")
    wall = stamp.wall[[stamp.wall.argmin(), stamp.wall.argmax()]]
    offset = stamp.offset[[stamp.wall.argmin(), stamp.wall.argmax()]]
    utc = np.where(offset == ABSENT, zones.place(wall, clocks[0]).before, wall - offset)
    local = utc + [zones.offset_at(clocks[1], instant) for instant in utc.tolist()]
    # Hours from 01:00 to 00:00 may also be the starts of a day on another clock, such as UTC's in Berlin.
    others = (dt.UTC, clocks[1], *[zones.named(_MARKET_ZONE)] * is_price)
    opens_a_day = any(not (utc[0] + zones.offset_at(other, utc[0])) % zones.DAY for other in others)
    for first, last in (wall % zones.DAY, local % zones.DAY):
        if first == 0:
            break
        if first == step and not opens_a_day and (last == 0 or _titled(table, int(wall[0]) // zones.DAY)):
            return Edge(True, "end", doubt=f"it starts one step after midnight, {confirm}")
        if first == step or last == 0:
            seen = "start one step after midnight" if first == step else "stop at midnight"
            doubt = f"its stamps {seen}, as the ends of intervals do, but are read as starts"
            return Edge(False, "start", doubt=f'{doubt}; set stamp = "end" or "start"')
    return Edge(False, "start")


def _titled(table: Table, day: int) -> bool:
    """Whether the notes give this day as one that the file covers."""
    dates = [date.encode() for note in table.notes for date in dates_in(note)]
    stamps = read_stamps(np.array(dates), dt.UTC)[0] if dates else None
    return stamps is not None and any(day in days_of(stamps, order) for order in ("dmy", "mdy"))


def counted_through(stamp: Moment, values: Vector, clock: dt.tzinfo, ending: bool) -> tuple[Moment, Mask]:
    """Some files count the time since midnight through a clock change, up to 23:00 or to 25:00.

    Those rows get midnight's offset. Also returns the rows to keep: not those that only pad a day out.
    """
    keep = (stamp.clock < zones.DAY + ending) | ((stamp.clock == zones.DAY) & np.isfinite(values))
    if stamp.numbered or isinstance(clock, dt.timezone) or (stamp.offset != ABSENT).all():
        return stamp, keep
    days = np.unique(stamp.days[np.r_[True, np.diff(stamp.days) != 0]])
    midnights, following = (zones.place((days + n) * zones.DAY, clock).before for n in (0, 1))
    offset = stamp.offset.copy()
    for at in np.flatnonzero(following - midnights != zones.DAY).tolist():
        length, elapsed = following[at] - midnights[at], stamp.wall - days[at] * zones.DAY
        rows = np.flatnonzero((elapsed >= ending) & (elapsed < 2 * zones.DAY) & (keep | np.isfinite(values)))
        step = elapsed[rows[1]] - elapsed[rows[0]] if len(rows) > 1 else 0
        if not 0 < step <= zones.HOUR:
            continue
        own, later = np.split(rows, [length // step])
        padding = later[(stamp.days[later] == days[at]) & np.isnan(values[later])]
        later = np.setdiff1d(later, padding)
        # The next day starts afresh, which it would not on a clock that never changes.
        afresh = (
            elapsed[later[0]] == zones.DAY + ending * step if len(later) else stamp.days[own[-1]] == days[at]
        )
        if afresh and np.array_equal(elapsed[own], (np.arange(length // step) + ending) * step):
            offset[own], keep[own], keep[padding] = days[at] * zones.DAY - midnights[at], True, False
    return replace(stamp, offset=np.where(stamp.offset == ABSENT, offset, stamp.offset)), keep
