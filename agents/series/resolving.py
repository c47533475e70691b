"""Any series to one value a slot."""

import contextlib
from dataclasses import replace
from functools import lru_cache

import numpy as np

from agents.series.cache import reading_of
from agents.series.formats.grid import Integers, commonest
from agents.series.reading import Account
from agents.series.spec import Fetched, FileSeries, Quantity, Samples, Series, SeriesContext, Timetable
from agents.series.timeline import Timeline, known_means, slot_means
from agents.series.times import zones
from agents.series.times.intervals import inferred_lengths
from agents.series.timetable import uncovered
from agents.series.values import units
from common.errors import InputError, problems_in
from common.market.slots import Day, Vector


def resolve(series: Series, quantity: Quantity | None, context: SeriesContext) -> Vector:
    """One finite value for each slot of the day, in kW, price per kWh, °C or m/s."""
    if isinstance(series, Fetched):
        return series.values(quantity, context)
    if isinstance(series, Timetable):
        return _from_timetable(series, quantity, context)
    if isinstance(series, FileSeries) and not isinstance(series.add, float):
        # Apart, so that a fee keeps its own weekday where another day's prices stand in.
        values = resolve(series.model_copy(update={"add": 0.0}), quantity, context)
        with problems_in("add"):
            return values + resolve(series.add, quantity, context)
    if context.stand_in:
        if context.may_read_ahead or not isinstance(series, FileSeries | Samples):
            with contextlib.suppress(InputError):
                return resolve(series, quantity, replace(context, stand_in=None))
        other = context.stand_in
        values = resolve(series, quantity, replace(context, day=other, stand_in=None))
        return by_the_clock(values, other, context.day)
    if isinstance(series, FileSeries):
        return _from_file(series, quantity, context) + resolve(series.add, quantity, context)
    if isinstance(series, Samples):
        return slot_means(_sample_timeline(series, context.day.timezone), context.day, 0, context.warn)
    return _from_numbers(np.array(series, dtype=np.float64), context.day)


def by_the_clock(values: Vector, of: Day, on: Day) -> Vector:
    """One day's values, laid on another."""
    clock = [[60 * start.hour + start.minute for start in day.starts] for day in (of, on)]
    return np.asarray(values[np.abs(np.subtract.outer(*clock)).argmin(axis=0)])


def recorded(series: Series, quantity: Quantity | None, context: SeriesContext, edges: Integers) -> Vector:
    """The means between these instants, with NaN for a gap. No row that ends after the last one is used."""
    if isinstance(series, float):
        return np.full(len(edges) - 1, series)
    if isinstance(series, Samples):
        return known_means(_sample_timeline(series, context.day.timezone), edges)
    if isinstance(series, Fetched):
        return series.recorded(quantity, context, edges)
    if not isinstance(series, FileSeries):
        return _day_by_day(series, quantity, context, edges)
    with problems_in(series.file):
        reading = reading_of(context.folder / series.file, series, quantity, context.day.timezone)
    for warning in reading.account.warnings:
        context.warn(f"{series.file}: {warning}")
    added = recorded(series.add, quantity, context, edges)
    return known_means(reading.timeline, edges) * series.scale + added


def _day_by_day(series: Series, quantity: Quantity | None, context: SeriesContext, edges: Integers) -> Vector:
    today, clock = context.day, zones.named(context.day.timezone)
    first, last = ((zones.moment_at(clock, edge).date() - today.date).days for edge in edges[[0, -1]])
    starts, values = list[int](), list[float]()
    for day in map(today.shifted, range(first, last + 1)):
        with contextlib.suppress(InputError):
            values += resolve(series, quantity, replace(context, day=day, stand_in=None)).tolist()
            starts += day.edges[:-1].tolist()
    return recorded(Samples(starts, values, step_seconds=60 * today.slot_minutes), quantity, context, edges)


def usual_step_minutes(series: FileSeries, quantity: Quantity | None, context: SeriesContext) -> float:
    """Half of the day lies in rows that last this long or longer."""
    timeline = reading_of(context.folder / series.file, series, quantity, context.day.timezone).timeline
    rows = np.searchsorted(timeline.starts, context.day.edges[:-1], "right") - 1
    return float(np.median((timeline.ends - timeline.starts)[rows])) / 60


def examine(series: FileSeries, context: SeriesContext) -> tuple[Vector, dict[str, str]]:
    """A file's values as whatever its unit says they are, and what was taken to get them."""
    values = _from_file(series, None, context) + resolve(series.add, Quantity.PLAIN, context)
    day = context.day
    reading = reading_of(context.folder / series.file, series, None, day.timezone)
    account, timeline = reading.account, reading.timeline
    today = (timeline.ends > day.edges[0]) & (timeline.starts < day.edges[-1])
    lengths = (timeline.ends - timeline.starts)[today if today.any() else slice(None)]
    step = commonest(lengths)
    unit = account.unit
    if unit is None or unit.measures == "money":
        context.warn(
            f"{series.file}: {account.column!r} has no unit, so its numbers are taken as kW or as a price "
            'per kWh; if they are not, set unit, as in "kWh" or "EUR/MWh"'
        )
    elif unit.measures == "other":
        context.warn(f"{series.file}: {account.column!r} is in {unit.text}, which is no power or price")
    shown = {"power": "kW", "energy": "kW", "price": "price per kWh", "temperature": "°C", "speed": "m/s"}
    target = shown.get(unit.measures) if unit else None
    return values, {
        "column": account.column,
        "unit": f"{unit.text if unit else 'none'}, shown {f'as {target}' if target else 'as it is'}",
        "time": account.time,
        "zone": account.zone,
        "stamp": account.stamp,
        "step": f"{step / 60:g} min" if np.mean(lengths == step) > 0.5 else "irregular",
    } | ({"note": "; ".join(account.notes)} if account.notes else {})


def _from_numbers(values: Vector, day: Day) -> Vector:
    if values.ndim == 0:
        return np.full(day.slots, values)
    if len(values) == day.slots:
        return values
    usual = 1440 // day.slot_minutes
    # No finer list is taken: 48 values for hourly slots are more likely two days than half-hours.
    if len(values) >= 24 and not usual % len(values) and not len(values) % 24:
        minutes = np.array([60 * start.hour + start.minute for start in day.starts])
        return np.asarray(values[minutes * len(values) // 1440])
    by_hour = "" if day.slots == 24 else ", or 24 by clock hour, or a timetable"
    raise InputError(
        f"the list has {len(values)} values, but {day.date} has {day.slots} slots; give one a slot{by_hour}"
    )


def _from_timetable(series: Timetable, quantity: Quantity | None, context: SeriesContext) -> Vector:
    day = context.day
    minutes = np.full((day.slots, day.slot_minutes), np.nan)
    for number, (period, value) in enumerate(zip(series.periods, series.values, strict=True), 1):
        if (applies := period.during(day).reshape(minutes.shape) & np.isnan(minutes)).any():
            with problems_in(f"row {number}"):
                minutes = np.where(applies, resolve(value, quantity, context)[:, None], minutes)
    if (open_slots := np.isnan(minutes).any(axis=1)).any():
        raise InputError(uncovered(f"{day.label(int(open_slots.argmax()))} on {day.date}"))
    # A value that fills its slot comes through bit for bit.
    return np.where(np.ptp(minutes, axis=1) == 0, minutes[:, 0], minutes.mean(axis=1))


def _from_file(series: FileSeries, quantity: Quantity | None, context: SeriesContext) -> Vector:
    def warn(text: str) -> None:
        context.warn(f"{series.file}: {text}")

    with problems_in(series.file):
        with np.errstate(over="ignore", invalid="ignore"):
            reading = reading_of(context.folder / series.file, series, quantity, context.day.timezone)
            factor = factor_of(series, reading.account, quantity, context.currency)
            for warning in reading.account.warnings:
                warn(warning)
            values = slot_means(reading.timeline, context.day, series.fill_gaps_minutes, warn)
            values = values * factor
        if not np.isfinite(values).all():
            slot = context.day.label(int(np.isfinite(values).argmin()))
            raise InputError(f"the value for the slot at {slot} is too large to use; check unit and scale")
    return values


def factor_of(series: FileSeries, account: Account, quantity: Quantity | None, ours: str | None) -> float:
    """From what was read to the community's currency, with `scale`."""
    unit = account.unit
    if unit and account.high_price * abs(series.scale) > units.dearest_per_kwh(unit, ours):
        raise InputError(
            f"{account.column!r} gives {unit.text} but not per what, and values such as "
            f'{account.high_price / unit.factor:.4g} are too high for a kWh; set unit = "{unit.text}/MWh", '
            "or the unit that it is in"
        )
    return _exchange_rate(series, account, quantity, ours) * series.scale


def _exchange_rate(
    series: FileSeries, account: Account, quantity: Quantity | None, ours: str | None
) -> float:
    unit, rate = account.unit, series.exchange_rate
    theirs = unit.currencies if unit else frozenset()
    if rate is not None and quantity not in (None, Quantity.PRICE):
        raise InputError("exchange_rate is for prices; use scale here")
    if unit and theirs and ours:
        if rate is None and not theirs & units.currencies(ours):
            one = min(theirs) if len(theirs) == 1 else "whole unit of it"
            raise InputError(
                f"{account.column!r} is in {unit.text}, but the community trades in {ours}; set "
                f"exchange_rate to the {ours} that one {one} is worth"
            )
        if rate not in (None, 1) and theirs == units.currencies(ours):
            raise InputError(f"{account.column!r} is in {ours} already; leave out exchange_rate")
    return rate or 1.0


def _sample_timeline(samples: Samples, timezone: str) -> Timeline:
    if samples.step_seconds is None:
        return _inferred_timeline(samples, timezone)
    # Never cached: a recording is new each time, and a service would keep them all.
    starts, values = np.array(samples.starts, np.int64), np.array(samples.values, np.float64)
    ends, rows = starts + samples.step_seconds, np.arange(len(starts))
    return Timeline(starts, ends, values, rows, lambda row: "", lambda a, b: "", has_keys=False)


@lru_cache(maxsize=256)
def _inferred_timeline(samples: Samples, timezone: str) -> Timeline:
    starts, values = np.array(samples.starts, np.int64), np.array(samples.values, np.float64)
    if len(starts) < 2 or len(starts) != len(values):
        raise InputError("a series in memory needs two or more times, and a value for each")
    if starts[0] > starts[-1]:
        starts, values = starts[::-1], values[::-1]
    clock = zones.named(timezone)
    if samples.local:
        starts, placed = zones.instants(starts, clock)
        # A naive index runs through the hour that the clocks skip; those rows belong to no slot.
        real = ~(placed.skipped & np.isin(starts, starts[~placed.skipped]))
        starts, values = starts[real], values[real]
    order = np.argsort(starts, kind="stable")
    starts, values = starts[order], values[order]
    last = np.r_[starts[1:] > starts[:-1], True]
    twice = np.r_[False, ~last[:-1]][last]
    starts, values = starts[last], np.where(twice | ~np.isfinite(values[last]), np.nan, values[last])
    lengths, _ = inferred_lengths(starts, False, None)
    gaps = np.diff(starts)
    if (lengths >= 23 * zones.HOUR).all():  # days, some of which are longer than the usual step
        lengths[:-1] = np.where(gaps - lengths[:-1] <= 2 * zones.HOUR, gaps, lengths[:-1])

    def explain(row: int) -> str:
        fault = "comes more than once" if twice[row] else "has no finite value"
        return f"{zones.moment_at(clock, starts[row]):%Y-%m-%d %H:%M} {fault}"

    rows = np.arange(len(starts))
    return Timeline(starts, starts + lengths, values, rows, explain, lambda a, b: "", twice, has_keys=False)
