"""From what the rows say on the wall clock to the stretch of real time that each one covers."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.series.formats.grid import Integers, Mask, commonest
from agents.series.times import zones
from agents.series.times.moments import Moment
from agents.series.times.stamps import ABSENT
from agents.series.times.zones import DAY, HOUR
from agents.series.vocabulary import HOUR as HOUR_WORDS
from agents.series.vocabulary import mentions
from common.errors import InputError
from common.market.slots import Vector

# This many equal steps in a row are the file's resolution there; fewer are rows that went missing.
_SETTLED_RUN = 12


@dataclass(frozen=True)
class Placing:
    """Rows placed in time, in no particular order."""

    instants: Integers
    keep: Mask  # false for the filler rows of hours that do not exist
    skipped: Mask  # stamped with a time that the clocks skip
    repeat: Integers  # for a row in the repeated hour, how far apart its two passes are

    @property
    def impossible(self) -> Mask:
        """Rows in a skipped hour that do not merely stand in for the hour after it."""
        return self.skipped & np.isin(self.instants, self.instants[~self.skipped])


def place_rows(stamp: Moment, values: Vector, clock: dt.tzinfo, ending: bool) -> Placing:
    wall, aware = stamp.wall, stamp.offset != ABSENT
    if aware.all():
        return Placing(wall - stamp.offset, aware, ~aware, np.zeros_like(wall))
    instants, placed = zones.instants(wall, clock, ending)
    instants = np.where(aware, wall - stamp.offset, instants)
    skipped = placed.skipped & ~aware
    filler = skipped & np.isnan(values)
    if skipped.any():
        # Some meters write zeros for the skipped hour. PV is zero then anyway, which proves nothing.
        real = np.isin(instants, instants[~skipped & (values != 0)])
        filler |= skipped & (values == 0) & real
    repeat = np.where(aware, 0, np.maximum(placed.after - placed.before, 0))
    return Placing(instants, ~filler, skipped & ~filler, repeat)


def numbered_step(stamp: Moment, values: Vector, given: int | None) -> int:
    """The length of the intervals that a column counts through the day."""
    if given:
        return given
    first = min(int(stamp.clock.min()), 1)
    counted = stamp.clock[np.isfinite(values)]
    tops = np.zeros(int(np.ptp(stamp.days)) + 1, np.int64)
    np.maximum.at(tops, stamp.days[np.isfinite(values)] - stamp.days.min(), counted - first + 1)
    for count in np.unique(tops)[::-1].tolist():
        for step in (3600, 1800, 900, 600, 300):
            if 23 * HOUR <= count * step <= 25 * HOUR:
                return step
    if mentions(stamp.name, HOUR_WORDS) and tops.max() <= 25:
        return HOUR
    raise InputError(f"{stamp.name!r} counts to {tops.max()}, which is no whole day; set step_minutes")


def place_numbered(stamp: Moment, values: Vector, clock: dt.tzinfo, step: int) -> Placing:
    """Intervals are counted from midnight. On the days of a clock change some publishers count on
    (1 to 23, or to 25), and others keep the clock's numbers and skip or repeat one."""
    position = stamp.clock - int(np.mean(stamp.clock == 0) < 0.001)
    placing = place_rows(replace(stamp, clock=position * step), values, clock, False)
    instants, keep, skipped = placing.instants, placing.keep.copy(), placing.skipped.copy()
    midnight, following = (zones.place((stamp.days + n) * DAY, clock).before for n in (0, 1))
    slots = (following - midnight) // step
    keep &= (position < DAY // step) | (np.nan_to_num(values) != 0) | (position < slots)
    for day in np.unique(stamp.days[slots != DAY // step]).tolist():
        whole = rows = np.flatnonzero(stamp.days == day)
        count = slots[rows[0]]
        if len(rows) > count:
            rows = rows[np.isfinite(values[rows])]
        if np.array_equal(np.sort(position[rows]), np.arange(count)):
            # Unless the extra hour is called 25 but listed in its place.
            in_place = step == HOUR and np.count_nonzero(np.diff(position[rows]) != 1) == 2
            elapsed = np.arange(count) if in_place and position[rows[-1]] == 23 else position[rows]
        elif len(rows) == count and step == HOUR and set(np.diff(position[rows[:5]]).tolist()) != {1}:
            if (np.diff(position[rows]) < 0).any() or (np.diff(position[rows[4:]]) != 1).any():
                continue
            elapsed = np.arange(count)
        elif count > DAY // step and position[whole].max() >= DAY // step:
            rows, elapsed = whole, position[whole]
        else:
            continue
        keep[whole], skipped[whole] = False, False
        keep[rows], instants[rows] = True, midnight[rows] + elapsed * step
    return Placing(instants, keep, skipped, np.zeros_like(instants))


def stated_lengths(stamp: Moment, end: Moment, placing: Placing, clock: dt.tzinfo) -> Integers:
    """Seconds from each row's start to the end that it states; 0 where that makes no sense."""
    wall = end.wall
    if not stamp.clock.any() and not end.clock.any():
        # Whole days: "1 to 31 January" includes the 31st, unless the next row starts on it.
        wall = wall + DAY * (not np.isin(wall[wall > stamp.wall], stamp.wall).any())
    elif np.array_equal(end.days, stamp.days):
        wall = wall + DAY * ((end.clock < stamp.clock) & (placing.repeat == 0))  # 23:00 - 00:00
    # 00:59 and 00:59:59 both mean "up to 01:00".
    wall = wall + ((wall - stamp.wall) % 60 == 59)
    wall = wall + 60 * (((wall - stamp.wall) % 300 == 240) & (wall % 300 == 240) & (stamp.wall % 300 == 0))
    wall = np.where(end.known, wall, stamp.wall)
    on_the_wall = wall - stamp.wall
    placed = zones.place(wall, clock)
    early, late = (pick(placed.before, placed.after) - placing.instants for pick in (np.minimum, np.maximum))
    lengths = np.where(early > 0, early, late)
    in_change = (placing.repeat > 0) | placing.skipped
    lengths = np.where(in_change & (on_the_wall > 0) & (on_the_wall <= HOUR), on_the_wall, lengths)
    lengths = np.where((stamp.offset != ABSENT) & (on_the_wall > 0), on_the_wall, lengths)
    lengths = np.where(end.offset != ABSENT, wall - end.offset - placing.instants, lengths)
    return np.where(end.known, np.maximum(lengths, 0), 0)


def inferred_lengths(instants: Integers, ending: bool, given: int | None) -> tuple[Integers, bool]:
    """How long each of the sorted instants holds, and whether they keep a regular step."""
    if ending:
        lengths, regular = inferred_lengths(-instants[::-1], False, given)
        return lengths[::-1], regular
    new = np.r_[True, np.diff(instants) > 0]
    gaps = np.diff(instants[new])
    regular = True
    if given:
        steps = np.full(len(gaps) + 1, given)
    elif not len(gaps):
        raise InputError(
            "it has only one time, so the length of a row is unknown; name the column with the time of day "
            "in time_column, or set step_minutes"
        )
    elif (usual := commonest(gaps)) < 60 or (
        np.mean(gaps % usual == 0) < 0.8 and _settled(gaps).mean() < 0.5
    ):
        # A logger that writes on change: a value holds until the next, within reason.
        regular = bool(np.mean(gaps == usual) > 0.9)
        steps = np.full(len(gaps) + 1, usual if regular else int(np.clip(10 * np.median(gaps), 300, HOUR)))
    else:
        steps = _local_steps(gaps, usual)
    lengths = np.minimum(steps, np.append(gaps, steps[-1]))
    return lengths[np.cumsum(new) - 1], regular


def _settled(gaps: Integers) -> Mask:
    runs = np.diff(np.flatnonzero(np.r_[True, gaps[1:] != gaps[:-1], True]))
    return np.repeat(runs >= _SETTLED_RUN, runs)


def _local_steps(gaps: Integers, usual: int) -> Integers:
    settled = np.flatnonzero(_settled(gaps))
    if not len(settled) or len(settled) == len(gaps) == np.count_nonzero(gaps == usual):
        finest = int(gaps.min())
        return np.full(len(gaps) + 1, finest if np.mean(gaps == finest) > 0.2 else usual)
    rows = np.arange(len(gaps) + 1)
    before = settled[np.maximum(np.searchsorted(settled, rows, "right") - 1, 0)]
    after = settled[np.minimum(np.searchsorted(settled, rows), len(settled) - 1)]
    return np.minimum(gaps[before], gaps[after])


def calendar_lengths(stamp: Moment, instants: Integers, clock: dt.tzinfo, ending: bool) -> Integers | None:
    """For rows that are whole days or months, which are not all equally long."""
    if np.ptp(stamp.clock) or not np.ptp(stamp.days):
        return None
    days = np.unique(stamp.days)
    dates = stamp.days.astype("M8[D]")
    direction = -1 if ending else 1
    if (dates.astype("M8[M]") == dates).all():
        others = (dates.astype("M8[M]") + direction).astype("M8[D]").astype(np.int64)
    else:
        others = stamp.days + direction * (7 if len(days) > 2 and (np.diff(days) % 7 == 0).all() else 1)
    wall = others * DAY + stamp.clock
    edges = np.where(stamp.offset == ABSENT, zones.place(wall, clock).before, wall - stamp.offset)
    lengths = np.abs(edges - instants)
    nearest = np.abs(np.diff(instants, append=instants[-1]) if not ending else np.diff(instants, prepend=0))
    return np.where(np.abs(nearest - lengths) <= HOUR, nearest, lengths)


def squared_up(instants: Integers, ending: bool, within_hour: bool, note: Callable[[str], None]) -> Integers:
    """Move stamps that miss the clock's grid, by a logger's jitter or by a fixed few minutes, onto it."""
    if len(instants) < 3 or not (within_hour or (instants % 900).any()):
        return instants
    gaps = np.diff(instants)
    typical = float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0
    step = next((step for step in (300, 600, 900, 1800, 3600) if abs(typical - step) <= step / 30), None)
    if step is None:
        return instants
    grid = min(step, 900)
    nearest = (instants + grid // 2) // grid * grid
    if np.abs(instants - nearest).max() <= step / 60 - 1 and not within_hour:
        return nearest
    phase = instants % step
    if step < 900 or np.ptp(phase) or not phase[0]:
        return instants
    note(f"stamps lie {phase[0] / 60:g} minutes into their interval, and stand for all of it")
    return np.asarray(instants - phase + (step if ending and phase[0] > step / 2 else 0))
