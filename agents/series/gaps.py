"""What it means that a file has no value for a time: a coarser step, no flow, or a reading that was lost."""

import datetime as dt
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from agents.series.formats.grid import Integers, Mask
from agents.series.spec import MAX_FILL_MINUTES, Quantity
from agents.series.times import zones
from agents.series.times.zones import DAY, HOUR
from common.market.slots import Vector

if TYPE_CHECKING:
    from agents.series.timeline import Timeline

ZERO = 'gaps = "zero"'
_REGULAR_RUN = 6  # hours in a row with a single value each are no accident
LONGEST_GUESS = 3 * HOUR  # a longer gap is as likely a time of no flow as a lost reading
_WEEK_MINUTES = 7 * 1440
_BELOW_BASE_LOAD = 0.05  # of the peak
_NEAR_NOTHING = 0.25  # of the peak: the most that a plant gives in its first or last interval


def coarsened(
    starts: Integers, ends: Integers, values: Vector, blank: Mask, ahead: int
) -> tuple[Integers, Integers, Mask]:
    """An hour's value on one of its quarter-hours, and blanks on the rest, lasts the hour.

    `ahead` is the local clock's lead in seconds. Returns the starts, the ends and the rows to keep.
    """
    keep = np.ones(len(starts), bool)
    for length in (HOUR, HOUR // 2) if blank.any() and (ends[:-1] <= starts[1:]).all() else ():
        block, into = np.divmod(starts + ahead, length)
        first = np.flatnonzero(np.r_[True, np.diff(block) > 0])
        rows, blanks, valued, covered, phase = (
            np.add.reduceat(each.astype(np.int64) * keep, first)
            for each in (keep, blank, np.isfinite(values) & ~blank, ends - starts, into * ~blank)
        )
        single = (valued == 1) & (blanks == rows - 1) & (rows > 1) & (covered == length)
        run = np.cumsum(np.r_[True, ~single[1:] | ~single[:-1] | (np.diff(phase) != 0)])
        widened = np.repeat(
            single & (np.bincount(run)[run] >= _REGULAR_RUN), np.diff(first, append=len(block))
        )
        keep &= ~(widened & blank)
        starts, ends = (
            np.where(widened, starts - into, starts),
            np.where(widened, starts - into + length, ends),
        )
    return starts, ends, keep


def is_daylight_only(timeline: "Timeline", clock: dt.tzinfo) -> bool:
    """Each day's rows run from a morning to an evening, and from or to a zero, as a PV plant's may."""
    holes = np.flatnonzero(timeline.starts[1:] - timeline.ends[:-1] > LONGEST_GUESS)
    dawns, dusks = np.r_[0, holes + 1], np.r_[holes, -1]
    if (timeline.ends[dusks] - timeline.starts[dawns] > 22 * HOUR).any() or np.mean(
        timeline.values == 0
    ) > 0.4:
        return False
    opens, closes = (
        np.array([zones.moment_at(clock, instant).hour for instant in instants.tolist()])
        for instants in (timeline.starts[dawns], timeline.ends[dusks] - 1)
    )
    edges = np.abs(timeline.values[[dawns, dusks]])
    small = edges.max(axis=0) < _NEAR_NOTHING * np.abs(np.nan_to_num(timeline.values)).max()
    return bool(((opens >= 1) & (opens < 11) & (closes >= 14) & small & (edges.min(axis=0) == 0)).all())


def with_zeros(
    timeline: "Timeline", clock: dt.tzinfo, shortest: int
) -> tuple["Timeline", Integers, Integers]:
    """Zero where no row is, out to the midnights around the file. Also the starts and ends of those times."""
    first, last = (
        zones.moment_at(clock, edge).date() for edge in (timeline.starts[0], timeline.ends[-1] - 1)
    )
    opens, closes = (
        int(dt.datetime.combine(date, dt.time(), clock).timestamp())
        for date in (first, last + dt.timedelta(1))
    )
    starts, ends = np.r_[opens, timeline.ends], np.r_[timeline.starts, closes]
    holes = ends - starts > np.r_[0, np.full(len(starts) - 2, shortest), 0]
    at = np.flatnonzero(holes)
    rows = np.insert(np.arange(len(timeline.starts)), at, np.maximum(at - 1, 0))
    filled = replace(
        timeline.take(rows, np.zeros_like(rows)),
        starts=np.insert(timeline.starts, at, starts[at]),
        ends=np.insert(timeline.ends, at, ends[at]),
        values=np.insert(timeline.values, at, 0.0),
    )
    return filled, starts[at], ends[at]


def may_be_idle(timeline: "Timeline") -> bool:
    """Whether the time before and after the rows may be one of no flow."""
    sizes = np.abs(np.nan_to_num(timeline.values))
    return timeline.quantity is Quantity.POWER and bool(sizes[[0, -1]].max() < _BELOW_BASE_LOAD * sizes.max())


def looks_idle(timeline: "Timeline", opens: int, closes: int) -> bool:
    """The file writes no zero and lacks much, or lacks this time on the days around it too."""
    if timeline.quantity is not Quantity.POWER:
        return False
    starts, ends, sound = timeline.starts, timeline.ends, np.isfinite(timeline.values)
    if (timeline.values == 0).any():
        return False
    span = ends[-1] - starts[0]
    if span - (ends - starts)[sound].sum() - (closes - opens) > span / 10:
        return True
    others = (opens + closes) // 2 + DAY * np.array([-2, -1, 1, 2])
    others = others[(others >= starts[0]) & (others < ends[-1]) & ((others < opens) | (others >= closes))]
    rows = np.searchsorted(starts, others, "right") - 1
    return len(others) > 1 and not (sound[rows] & (others < ends[rows])).any()


def way_out(timeline: "Timeline", opens: int, closes: int, row: int | None, clock: dt.tzinfo) -> str:
    """Only what can give the right value. `row` is the source that lacks one, if there is a row."""
    blank = row is None or timeline.blank is None or bool(timeline.blank[row])
    worded = row is not None and timeline.worded is not None and bool(timeline.worded[row])
    minutes = -(-(closes - opens) // 60)
    repeated = zones.offset_at(clock, opens - HOUR) - zones.offset_at(clock, closes + HOUR)
    if blank and timeline.on_the_clock and closes - opens == repeated:
        return (
            "the clocks repeat that hour, and the file has it once. If it keeps one offset all year, set "
            'timezone to that, such as "UTC" or "+01:00"; otherwise add the missing rows'
        )
    if blank and timeline.logs_changes:
        return (
            f"its rows seem to be changes; if each holds until the next, set step_minutes = {_WEEK_MINUTES}"
        )
    if timeline.quantity is Quantity.PRICE:  # a line between two prices is not what anyone pays
        return "get the missing prices"
    if (blank or worded) and looks_idle(timeline, opens, closes):
        remedy = f"set {ZERO}" if blank else "write 0 there; if readings were lost, mend the file"
        return f"the file writes no zeros and has many such gaps, so if nothing flowed then, {remedy}"
    advice = "mend the file"
    if blank and timeline.quantity is Quantity.POWER:
        idle = f"if nothing flowed then, set {ZERO}; if readings were lost, {advice}"
        if closes - opens > LONGEST_GUESS:
            return idle
        advice = advice if row is None else idle
    elif worded and timeline.quantity is Quantity.POWER:
        advice = f"if nothing flowed then, write 0 there; if readings were lost, {advice}"
    if minutes <= MAX_FILL_MINUTES:
        advice += f", or set fill_gaps_minutes to {minutes} or more for an estimate"
    return advice
