"""Meter readings that count up, turned into the power between one reading and the next."""

from collections.abc import Callable

import numpy as np

from agents.series.formats.grid import Grid, Integers, Mask
from agents.series.timeline import Caveat, Timeline
from agents.series.times.zones import HOUR
from agents.series.vocabulary import COUNTER, mentions, words
from common.errors import InputError
from common.market.slots import Vector

_ROUNDING = 2e-7  # loggers that store single precision wobble by this share of the reading


def is_counter(values: Vector, name: str, energy: bool, warn: Callable[[str], None]) -> bool:
    """For a series that does not say. A counter read as energy per row is wildly wrong."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises = steps[steps > 0]
    if np.count_nonzero(steps < 0) * 10 > len(rises) or len(rises) < 2:
        return False
    if mentions(name, COUNTER) or words(name)[:2] == ["meter", "reading"]:
        return True
    towering = np.median(values) > 500 * np.median(rises)
    if not towering and (len(rises) < 8 or not energy):
        return False
    doubt = (
        f"{name!r} keeps rising, as a meter's counter does; set cumulative = true if it is one, or "
        "cumulative = false if each row is the energy of its own interval"
    )
    if (towering and energy) or np.mean(np.isclose(rises, np.median(rises), rtol=0.02)) < 0.8:
        raise InputError(doubt)
    warn(doubt)  # an even ramp is more likely made up than metered
    return False


def counter_timeline(
    instants: Integers,
    readings: Vector,
    sources: Integers,
    conflicts: Mask,
    rows: Grid,
    explain: Callable[[int], str],
) -> Timeline:
    """`readings` are in kWh, at ascending `instants`."""
    reasons: dict[int, str] = {}
    usable = np.flatnonzero(np.isfinite(readings))
    level = readings[usable]
    falls = np.flatnonzero(np.diff(level) < -_ROUNDING * np.abs(level[:-1]))
    stray, reset = np.zeros((2, len(usable)), bool)
    for at in falls.tolist():
        # Readings that dip and come back, or spike and come back, are wrong themselves. Otherwise
        # the counter was reset, and only the interval of the fall is unknown.
        back = np.flatnonzero(level[at + 2 : at + 8] >= level[at])
        spike = at > 0 and level[at - 1] <= level[at + 1]
        if spike and (not len(back) or back[0] > 0):
            stray[at] = True
        elif len(back):
            stray[at + 1 : at + 2 + back[0]] = True
        else:
            reset[at + 1] = True
        text = f"the counter falls from {level[at]:.10g} to {level[at + 1]:.10g} kWh"
        for row in sources[usable[at : at + 2]].tolist():
            reasons[row] = f"on {rows.place(sources[usable[at + 1]])} {text}"
    good = usable[~stray]
    if len(good) < 2:
        raise InputError("a counter needs at least two readings")
    means = np.maximum(np.diff(readings[good]), 0) / np.diff(instants[good]) * HOUR
    means[reset[~stray][1:]] = np.nan
    broken = (np.diff(good) > 1) | np.isnan(means)
    disputed = np.add.reduceat(conflicts[: good[-1]], good[:-1]) > 0
    starts, ends = instants[good[:-1]], instants[good[1:]]
    sparse = np.flatnonzero(ends - starts > max(6 * HOUR, 2 * np.median(ends - starts)))
    caveats = tuple(
        Caveat(
            int(starts[at]),
            int(ends[at]),
            f"the counter was not read for {(ends[at] - starts[at]) / HOUR:.0f} hours before "
            f"{rows.place(sources[good[at + 1]])}; that energy is spread evenly",
        )
        for at in sparse[means[sparse] > 0].tolist()
    )
    return Timeline(
        starts,
        ends,
        np.where(broken, np.nan, means),
        sources[good[:-1] + 1],
        lambda row: reasons.get(row) or explain(row),
        lambda before, after: "",
        conflicts=disputed,
        bridges=means,
        caveats=caveats,
    )
