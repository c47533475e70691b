"""Values over stretches of time, and their means over a day's slots."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.series import gaps
from agents.series.formats.grid import Integers, Mask
from agents.series.spec import Quantity
from agents.series.times.zones import DAY, moment_at
from common.errors import InputError
from common.market.slots import Day, Vector, zone

_YEAR = round(365.25 * DAY)


@dataclass(frozen=True)
class Caveat:
    """A warning for the days that touch a stretch of time."""

    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Timeline:
    starts: Integers  # ascending
    ends: Integers  # none after the next start
    values: Vector  # NaN where there is no usable value
    sources: Integers  # the row that each stretch came from
    explain: Callable[[int], str]  # why a row has no value
    between: Callable[[int, int], str]  # where in the file the hole between two rows is
    conflicts: Mask | None = None  # faults that filling must not paper over
    bridges: Vector | None = None  # for a counter, the true mean across unusable readings
    caveats: tuple[Caveat, ...] = ()
    typical: bool = False
    has_keys: bool = True  # whether its user can set keys, as for a file
    quantity: Quantity | None = None  # where it is known, and not a counter's
    blank: Mask | None = None  # by source: the rows in which no value is written
    worded: Mask | None = None  # by source: those with a word in its place
    logs_changes: bool = False  # its rows come at no regular step
    on_the_clock: bool = False  # its stamps have no offset

    def take(self, rows: Integers, shift: Integers) -> "Timeline":
        return replace(
            self,
            starts=self.starts[rows] + shift,
            ends=self.ends[rows] + shift,
            values=self.values[rows],
            sources=self.sources[rows],
            conflicts=None if self.conflicts is None else self.conflicts[rows],
            bridges=None if self.bridges is None else self.bridges[rows],
        )


def looped(timeline: Timeline) -> Timeline:
    """A whole year with its ends joined, since a local day may begin before the file's first hour."""
    starts, span = timeline.starts, int(timeline.ends[-1] - timeline.starts[0])
    if span not in (365 * DAY, 366 * DAY):
        return timeline
    pieces = [
        np.flatnonzero(starts >= starts[0] + span - DAY),
        np.arange(len(starts)),
        np.flatnonzero(starts < starts[0] + DAY),
    ]
    return timeline.take(np.concatenate(pieces), np.repeat([-span, 0, span], [len(p) for p in pieces]))


def share_repeated_hour(timeline: Timeline, repeat: Integers, place: Callable[[int], str]) -> Timeline:
    """Some utilities book the energy of both passes through the repeated hour under one set of rows.

    `repeat` is the length of that hour for the rows in it, and 0 for the others.
    """
    starts, ends = timeline.starts, timeline.ends
    doubtful = np.flatnonzero(repeat[:-1])
    once = [
        rows
        for rows in np.split(doubtful, np.flatnonzero(np.diff(starts[doubtful]) > DAY) + 1)
        if len(rows)
        and (ends[rows] - starts[rows]).sum() == repeat[rows[0]] == starts[rows[-1] + 1] - ends[rows[-1]]
    ]
    if not once:
        return timeline
    shared = np.concatenate(once)
    values = timeline.values.copy()
    values[shared] /= 2
    text = "the hour that the clocks repeat is given once, on {}; its energy is shared between both passes"
    caveats = tuple(
        Caveat(int(starts[rows[0]]), int(ends[rows[-1]]), text.format(place(timeline.sources[rows[0]])))
        for rows in once
    )
    rows, shift = np.r_[np.arange(len(values)), shared], np.r_[np.zeros_like(repeat), repeat[shared]]
    order = np.argsort(starts[rows] + shift)
    return replace(timeline, values=values, caveats=caveats).take(rows[order], shift[order])


def slot_means(timeline: Timeline, day: Day, fill_minutes: float, warn: Callable[[str], None]) -> Vector:
    shift = _typical_shift(timeline, day) if timeline.typical else 0
    edges = day.edges - shift
    if edges[0] < timeline.starts[0] or edges[-1] > timeline.ends[-1]:
        raise InputError(_uncovered(timeline, day, edges))
    for caveat in timeline.caveats:
        if caveat.start < edges[-1] and caveat.end > edges[0]:
            warn(caveat.text)
    first = np.searchsorted(timeline.ends, edges[0], "right")
    last = np.searchsorted(timeline.starts, edges[-1])
    inner = np.concatenate([timeline.starts[first:last], timeline.ends[first:last]])
    cuts = np.sort(np.concatenate([edges, inner[(inner > edges[0]) & (inner < edges[-1])]]))
    cuts = cuts[np.append(True, cuts[1:] > cuts[:-1])]
    rows = np.searchsorted(timeline.starts, cuts[:-1], "right") - 1
    values = np.where(cuts[:-1] < timeline.ends[rows], timeline.values[rows], np.nan)
    if np.isnan(values).any():
        _fill(timeline, day, shift, cuts, rows, values, fill_minutes, warn)
    # Weights are shares of the slot, so that a value that fills one comes through bit for bit.
    weighted = values * (np.diff(cuts) / (60 * day.slot_minutes))
    return np.add.reduceat(weighted, np.searchsorted(cuts, edges[:-1]))


def known_means(timeline: Timeline, edges: Integers, least_share: float = 0.5) -> Vector:
    """NaN where sound rows cover less than this share of an interval."""
    shifts = [0]
    if timeline.typical:  # the file's year serves for every other
        years = int(edges[-1] - timeline.starts[0]) // _YEAR
        shifts = [round(count * _YEAR / DAY) * DAY for count in (years, years - 1)]
    means = np.full(len(edges) - 1, np.nan)
    for shifted in (edges - shift for shift in shifts):
        rows = slice(*np.searchsorted(timeline.ends, shifted[[0, -1]], "right"))
        sound = np.isfinite(timeline.values[rows])
        if not sound.any():
            continue
        starts, ends, values = (
            part[rows][sound] for part in (timeline.starts, timeline.ends, timeline.values)
        )
        instants = np.column_stack([starts, ends]).ravel().astype(float)
        covered, total = (
            np.diff(np.interp(shifted, instants, np.append(0, np.cumsum(each).repeat(2))[:-1]))
            for each in (ends - starts, (ends - starts) * values)
        )
        np.divide(
            total, covered, out=means, where=np.isnan(means) & (covered >= least_share * np.diff(edges))
        )
    return means


def _typical_shift(timeline: Timeline, day: Day) -> int:
    """Whole days back to the same date in the file: its own year if it has that, else its latest."""
    first, last = (moment_at(dt.UTC, edge).year for edge in (timeline.starts[0], timeline.ends[-1]))
    whole_years = range(last, first - 1, -1)
    for year in (day.date.year, *whole_years):
        try:
            date = day.date.replace(year=year)
        except ValueError:
            date = dt.date(year, 2, 28)
        shift = (day.date - date).days * DAY
        if timeline.starts[0] <= day.edges[0] - shift and day.edges[-1] - shift <= timeline.ends[-1]:
            return shift
    return 0


def _local(day: Day, instant: int) -> str:
    return f"{moment_at(zone(day.timezone), instant):%Y-%m-%d %H:%M}"


def _uncovered(timeline: Timeline, day: Day, edges: Integers) -> str:
    start, end = int(timeline.starts[0]), int(timeline.ends[-1])
    span = f"it covers {_local(day, start)} to {_local(day, end)} ({day.timezone})"
    if start < edges[-1] and end > edges[0]:
        slot = 0 if edges[0] < start else int(np.searchsorted(edges, end, "right")) - 1
        way_out = "give the whole day" + (", or check timezone and stamp" if timeline.has_keys else "")
        if timeline.has_keys and gaps.may_be_idle(timeline):
            way_out += f"; if nothing flows where the file has no rows, set {gaps.ZERO}"
        return f"{span}, so {day.date} has no value for the slot at {day.label(slot)}; {way_out}"
    elsewhen = timeline.has_keys and not timeline.typical and end - start > 300 * DAY
    hint = ", or lay this one on other years with typical_year = true" if elsewhen else ""
    return f"{span}, not {day.date}; use data for that day{hint}"


def _fill(
    timeline: Timeline,
    day: Day,
    shift: int,
    cuts: Integers,
    rows: Integers,
    values: Vector,
    minutes: float,
    warn: Callable[[str], None],
) -> None:
    """Draw a straight line across each gap that is short enough, and refuse the first that is not."""
    sound = np.flatnonzero(np.isfinite(timeline.values))
    filled = []
    for piece in np.flatnonzero(np.isnan(values)).tolist():
        row, at = int(rows[piece]), int(cuts[piece])
        label = day.label(int(np.searchsorted(day.edges, at + shift, "right")) - 1)
        inside = at < timeline.ends[row]
        if inside and timeline.conflicts is not None and timeline.conflicts[row]:
            raise InputError(f"the slot at {label}: {timeline.explain(int(timeline.sources[row]))}")
        position = int(np.searchsorted(sound, row, "right"))
        before, after = sound[max(position - 1, 0) : position], sound[position : position + 1]
        opens = int(timeline.ends[before[0]] if len(before) else timeline.starts[0])
        closes = int(timeline.starts[after[0]] if len(after) else timeline.ends[-1])
        if closes - opens > 60 * minutes or not len(sound):
            if inside:
                cause = timeline.explain(int(timeline.sources[row]))
            else:
                hole = (_local(day, edge + shift) for edge in (timeline.ends[row], timeline.starts[row + 1]))
                where = timeline.between(*timeline.sources[row : row + 2].tolist())
                cause = f"no row covers {' to '.join(hole)}{where}"
            fault = f"the slot at {label} has no value: {cause}"
            if timeline.has_keys:
                source = int(timeline.sources[row]) if inside else None
                fault += f"; {gaps.way_out(timeline, opens, closes, source, zone(day.timezone))}"
            raise InputError(fault)
        if timeline.bridges is not None and np.isfinite(timeline.bridges[row]):
            values[piece] = timeline.bridges[row]
        else:
            near = np.r_[before, after]
            middles = (timeline.starts[near] + timeline.ends[near]) / 2
            values[piece] = np.interp((at + cuts[piece + 1]) / 2, middles, timeline.values[near])
        filled.append(label)
    labels = list(dict.fromkeys(filled))
    hint = f"; if they mean that nothing flowed, set {gaps.ZERO}" * gaps.looks_idle(timeline, opens, closes)
    warn(f"gaps were filled at {', '.join(labels[:8])}{' and later' if len(labels) > 8 else ''}{hint}")
