"""A table and a series' keys to a timeline, with an account of what was taken."""

import datetime as dt
from dataclasses import dataclass, field, replace

import numpy as np

from agents.series import gaps
from agents.series import vocabulary as v
from agents.series.formats.grid import Integers, Mask, distinct
from agents.series.formats.table import Table
from agents.series.spec import FileSeries, Quantity
from agents.series.timeline import Caveat, Timeline, looped, share_repeated_hour
from agents.series.times import intervals, zones
from agents.series.times.conventions import (
    clock_of,
    counted_through,
    custom_of,
    shown_edge,
    stated_edge,
    with_midnight_last,
)
from agents.series.times.moments import When, find_times
from agents.series.times.stamps import ABSENT, civil_days
from agents.series.times.zones import HOUR
from agents.series.values import evidence
from agents.series.values.columns import Measured, measure
from agents.series.values.counters import counter_timeline, is_counter
from agents.series.values.faults import Faults
from agents.series.values.units import EXAMPLES, Unit
from common.errors import InputError
from common.market.slots import Vector


@dataclass
class Account:
    column: str = ""
    unit: Unit | None = None
    time: str = ""
    zone: str = ""
    stamp: str = "start"
    high_price: float = 0.0  # of a column that gives a currency, but not per what
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Reading:
    timeline: Timeline
    account: Account


def read_table(table: Table, series: FileSeries, quantity: Quantity | None, timezone: str) -> Reading:
    account = Account()
    table = table.where(series.where)
    home = zones.named(series.timezone or timezone)
    when = find_times(table, series, home)
    measured = measure(table, series, quantity, when.columns, account.warnings.append)
    account.column, account.unit = " + ".join(map(table.name, measured.columns)), measured.unit
    account.time = table.names(list(dict.fromkeys(when.stamp.columns + (when.end or when.stamp).columns)))
    clocks = home, zones.named(timezone)
    timeline = _Reader(table, series, when, measured, clocks, account, quantity).timeline(quantity)
    if measured.unit and measured.unit.measures == "money" and np.isfinite(timeline.values).any():
        account.high_price = float(np.nanquantile(np.abs(timeline.values), 0.9))
    if series.typical_year or when.stamp.yearless:
        timeline = replace(looped(timeline), typical=True)
        if not series.typical_year:
            account.warnings.append(
                "its dates have no year, so it serves any; typical_year = true confirms that"
            )
    return Reading(timeline, account)


class _Reader:
    """The steps from stamps and values to a timeline, which share the rows that are still in play."""

    def __init__(
        self,
        table: Table,
        series: FileSeries,
        when: When,
        measured: Measured,
        clocks: tuple[dt.tzinfo, dt.tzinfo],
        account: Account,
        quantity: Quantity | None,
    ) -> None:
        """`clocks` are the default for the file's stamps, and the community's."""
        home, self.community = clocks
        self.table, self.series, self.account, self.measured = table, series, account, measured
        self.step = None if series.step_minutes is None else round(series.step_minutes * 60)
        self.logs_changes = False
        unit = measured.unit
        self.is_price = quantity is Quantity.PRICE or (unit is not None and unit.measures == "price")
        known = when.stamp.known
        self.rows = np.flatnonzero(known)
        steps = np.diff(when.stamp.wall[known] if not when.stamp.numbered else when.stamp.clock[known])
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            self.rows = self.rows[::-1]
        self.filtered = {table.find(name, "where:") for name in series.where}
        self.status = evidence.status_of(table, measured.columns, measured.values, self.filtered)
        misshapen = table.misshapen()
        unusable = misshapen | self.status.invalid if self.status else misshapen
        self.blank = measured.blank & ~unusable
        self.worded = np.isnan(measured.values) & ~measured.blank & ~unusable
        self.values = np.where(unusable, np.nan, measured.values)[self.rows]
        self.stamp, self.end = when.stamp.take(self.rows), when.end and when.end.take(self.rows)
        if not self.stamp.numbered:
            totals = evidence.totals(table, self.rows, self.stamp, self.end, self.values)
            totals |= evidence.remarks(self.stamp, (np.isnan(measured.values) & ~measured.blank)[self.rows])
            if totals.any():
                account.notes.append(
                    f"totals and notes are left out, as on {table.rows.place(self.rows[totals][0])}"
                )
                self._keep(~totals)
        if len(amounts := self.rows[measured.amounts[self.rows]]):
            raise InputError(
                f"{table.rows.place(amounts[0])} gives an energy among powers, and not that of its day; "
                "remove it if it is a total, or write it as a power"
            )
        if self.end is None:
            self.stamp = with_midnight_last(self.stamp)
        if series.typical_year:
            self._gather_months()
        self.custom = custom_of(table, self.stamp)
        self.clock, account.zone = clock_of(
            table, series, self.stamp, self.values, home, account.warnings.append
        )
        self.edge = stated_edge(table, series, self.stamp, self.end, account.column)
        if self.edge.is_default:
            taken = when.columns | set(measured.columns)
            others = [c for c, kind in enumerate(table.kinds) if kind == "number" and c not in taken]
            counter = evidence.counter_that_includes(table, self.rows, self.values, others)
            shown = shown_edge(table, self.stamp, counter, (self.clock, self.community), self.is_price)
            self.edge = shown if shown.doubt else self.edge
        self.ending, account.stamp = self.edge.ending, self.edge.words
        self.stamp, real = counted_through(self.stamp, self.values, self.clock, self.ending)
        known[self.rows[~real]] = False
        self._keep(real)
        self.faults = Faults(
            table,
            measured.columns,
            when.columns,
            account.zone,
            np.flatnonzero(~known),
            np.flatnonzero(misshapen),
            self.status,
        )

    def _keep(self, wanted: Mask) -> None:
        if not wanted.any():
            raise InputError(f"no time can be read from rows such as {self.table.rows.place(self.rows[0])}")
        if not wanted.all():
            kept = np.flatnonzero(wanted)
            self.rows, self.values = self.rows[kept], self.values[kept]
            self.stamp, self.end = self.stamp.take(kept), self.end and self.end.take(kept)

    def _gather_months(self) -> None:
        """A typical meteorological year takes each month from a different year."""
        dates = self.stamp.days.astype("M8[D]")
        months = dates.astype("M8[M]")
        present = np.unique(months).astype(np.int64)
        if len(np.unique(present % 12)) == len(present) and (np.diff(present) > 1).any():
            month, day = months.astype(np.int64) % 12 + 1, (dates - months).astype(np.int64) + 1
            year = np.full(len(day), 2000 if ((month == 2) & (day == 29)).any() else 2001)
            self.stamp, self.end = replace(self.stamp, days=civil_days(year, month, day), yearless=True), None

    def timeline(self, quantity: Quantity | None) -> Timeline:
        stamp, unit = self.stamp, self.measured.unit
        if stamp.numbered:
            self.step = intervals.numbered_step(stamp, self.values, self.step)
            placing = intervals.place_numbered(stamp, self.values, self.clock, self.step)
        else:
            placing = intervals.place_rows(stamp, self.values, self.clock, self.ending)
        stated = intervals.stated_lengths(stamp, self.end, placing, self.clock) if self.end else None
        order = np.flatnonzero(placing.keep)
        if not len(order):
            raise InputError("it holds no rows of data; export it again")
        order = order[np.argsort(placing.instants[order], kind="stable")]
        order = order[~self._copies(placing.instants[order], order)]
        instants, values, sources = placing.instants[order], self.values[order], self.rows[order]
        self.faults.skipped = self.rows[placing.skipped]
        self._warn_of_skipped_hour(placing)
        energy = unit is not None and unit.measures == "energy"
        cumulative = self.series.cumulative
        if cumulative is None and (energy or (unit is None and quantity in (None, Quantity.POWER))):
            cumulative = is_counter(values, self.account.column, energy, self.account.warnings.append)
        if cumulative:
            return self._counter(instants if stated is None else instants + stated[order], values, sources)
        if stated is None:
            within_hour = bool(self.custom and self.custom.within_hour)
            instants = intervals.squared_up(instants, self.ending, within_hour, self.account.notes.append)
        lengths = self._lengths(instants, order, stated)
        starts = instants - lengths if self.ending else instants
        if self.series.gaps:
            ends, values = starts + lengths, np.where(self.blank[sources], 0.0, values)
        else:
            blank = self.blank[sources] | (self.is_price & (values == 0))  # some pad a price with zeros
            ahead = zones.offset_at(self.community, starts[0]) % HOUR  # India's hours begin at half past
            starts, ends, keep = gaps.coarsened(starts, starts + lengths, values, blank, ahead)
            if not keep.all():
                self.account.notes.append(
                    "a value with blank rows beside it lasts its whole hour or half-hour"
                )
                starts, ends, values, sources, order = (
                    x[keep] for x in (starts, ends, values, sources, order)
                )
        if energy:
            values = values * (HOUR / (ends - starts))
        elif unit is None and (ends - starts != HOUR).any() and v.mentions(self.account.column, v.ENERGY):
            self.account.warnings.append(
                f"{self.account.column!r} has no unit and is read as kW; if it is the energy of each row, "
                'set unit = "kWh"'
            )
        timeline = self._joined(starts, ends, values, sources)
        if energy and stated is not None and len(timeline.starts) == len(order):
            timeline = share_repeated_hour(timeline, placing.repeat[order], self.table.rows.place)
        return self._with_gaps_explained(timeline, quantity)

    def _joined(self, starts: Integers, ends: Integers, values: Vector, sources: Integers) -> Timeline:
        conflicts = self._conflicts(ends[:-1] > starts[1:], sources)
        ends[:-1] = np.where(starts[1:] > starts[:-1], np.minimum(ends[:-1], starts[1:]), ends[:-1])
        values = np.where(conflicts, np.nan, values)
        if np.isfinite(values).all() and (ends[:-1] == starts[1:]).all():
            # A sound timeline never explains anything, and need not keep the file in memory.
            return Timeline(starts, ends, values, sources, str, _nowhere)
        faults = self.faults
        timeline = Timeline(starts, ends, values, sources, faults.explain, faults.between, conflicts)
        last = np.flatnonzero(np.r_[starts[1:] > starts[:-1], True])
        return replace(timeline.take(last, np.zeros_like(last)), blank=self.blank, worded=self.worded)

    def _with_gaps_explained(self, timeline: Timeline, quantity: Quantity | None) -> Timeline:
        unit, community, caveats = self.measured.unit, self.community, list(timeline.caveats)
        if quantity is None:
            quantity = next(q for q in (*EXAMPLES, Quantity.PLAIN) if unit is None or unit.serves(q))
        timeline = replace(
            timeline,
            quantity=quantity,
            logs_changes=self.logs_changes,
            on_the_clock=bool((self.stamp.offset == ABSENT).all()),
        )
        if self.status:
            suspect = np.flatnonzero(self.status.suspect[timeline.sources])
            for row in suspect[
                np.unique(timeline.starts[suspect] // HOUR // 6, return_index=True)[1]
            ].tolist():
                text = (
                    f"{self.faults.marked(timeline.sources[row])} and holds 0, which may stand for no reading"
                )
                caveats.append(Caveat(int(timeline.starts[row]), int(timeline.ends[row]), text))
        if self.series.gaps:
            timeline, opens, closes = gaps.with_zeros(timeline, community, 0)
            text = "it has no rows for most of a day, which counts as zero; check that the export is whole"
            caveats += [Caveat(a, b, text) for a, b in zip(opens, closes, strict=True) if b - a > 20 * HOUR]
        elif quantity is Quantity.POWER and gaps.is_daylight_only(timeline, community):
            self.account.notes.append("it has rows only by day, so the nights count as zero")
            timeline = gaps.with_zeros(timeline, community, gaps.LONGEST_GUESS)[0]
        return replace(timeline, caveats=tuple(caveats))

    def _copies(self, instants: Integers, order: Integers) -> Mask:
        """Rows that repeat the one before to the letter, as overlapping downloads leave."""
        copies = np.zeros(len(order), bool)
        values, sources, rows = self.values[order], self.rows[order], self.table.rows
        for at in np.flatnonzero((instants[1:] == instants[:-1]) & ~(np.abs(np.diff(values)) > 0)).tolist():
            copies[at + 1] = rows.raw(sources[at]) == rows.raw(sources[at + 1])
        return copies

    def _warn_of_skipped_hour(self, placing: intervals.Placing) -> None:
        if placing.skipped.any() and not self.series.timezone and placing.impossible.any():
            self.account.warnings.append(
                f"{self.table.rows.place(self.rows[placing.impossible][0])} has a time that the clocks skip "
                f"in {self.clock}, so the file may keep UTC or standard time; if so, set timezone"
            )

    def _lengths(self, instants: Integers, order: Integers, stated: Integers | None) -> Integers:
        if stated is not None and stated[order].all():
            return stated[order]
        stamp = self.stamp.take(order)
        lengths = None if self.step else intervals.calendar_lengths(stamp, instants, self.clock, self.ending)
        if lengths is None:
            lengths, regular = intervals.inferred_lengths(instants, self.ending, self.step)
            if not regular:
                self._refuse_mixed_sensors()
                self.logs_changes = True
                self.account.notes.append(
                    f"a value holds until the next, for up to {lengths.max() / 60:g} minutes"
                )
            if self.edge.doubt and (regular or self.ending):
                self.account.warnings.append(self.edge.doubt)
        return lengths if stated is None else np.where(stated[order] > 0, stated[order], lengths)

    def _refuse_mixed_sensors(self) -> None:
        """Sensors that log at their own times never collide, so nothing else would notice the mixture."""
        table = replace(self.table, rows=self.table.rows.take(self.rows))
        settled = {*self.measured.columns, *self.filtered}
        for column, kind in enumerate(table.kinds):
            if (
                kind != "text"
                or column in settled
                or v.mentions(table.name(column), v.QUALITY | v.ZONE | v.UNIT)
            ):
                continue
            if len(set(distinct(table.rows.column(column))[0]) - {b""}) > 1:
                raise InputError(f"its rows may come from several sensors: {self.faults.choice(column)}")

    def _conflicts(self, overlapping: Mask, sources: Integers) -> Mask:
        at = np.flatnonzero(overlapping)
        first, second = sources[at].tolist(), sources[at + 1].tolist()
        self.faults.rivals = dict(zip(first + second, second + first, strict=True))
        return np.asarray(np.append(overlapping, False) | np.append(False, overlapping))

    def _counter(self, instants: Integers, values: Vector, sources: Integers) -> Timeline:
        unit = self.measured.unit
        if unit is None or unit.measures != "energy":
            stated = f"is in {unit.text}" if unit else "has no unit"
            raise InputError(
                f'a counter counts energy, but {self.account.column!r} {stated}; set unit = "kWh", or '
                "cumulative = false if it is no counter"
            )
        if self.series.gaps:
            raise InputError(
                f"{self.account.column!r} is a counter, whose gaps are not zero; leave out `gaps`"
            )
        self.account.stamp = "the instant at which the counter was read"
        self._refuse_mixed_sensors()
        if self.stamp.numbered and self.step:
            instants = instants + self.step
        order = np.argsort(instants, kind="stable")
        instants, values, sources = instants[order], values[order], sources[order]
        same = instants[1:] == instants[:-1]
        # Stamps are read to the second, within which a fast logger may write twice.
        conflicts = self._conflicts(same & (np.abs(np.diff(values)) > 0.01), sources)
        last = np.r_[~same, True]
        values = np.where(conflicts, np.nan, values)
        return counter_timeline(
            instants[last], values[last], sources[last], conflicts[last], self.table.rows, self.faults.explain
        )


def _nowhere(before: int, after: int) -> str:
    return ""
