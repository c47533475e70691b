"""A table and a series' keys to a timeline, with an account of what was taken."""

import datetime as dt
import re
from dataclasses import dataclass, field, replace

import numpy as np

from agents.series import intervals, zones
from agents.series import vocabulary as v
from agents.series.columns import Measured, measure
from agents.series.counters import counter_timeline, is_counter
from agents.series.faults import Faults
from agents.series.grid import Integers, Mask, commonest
from agents.series.moments import Moment, When, find_times
from agents.series.spec import FileSeries, Quantity
from agents.series.stamps import ABSENT, civil_days
from agents.series.table import Table
from agents.series.timeline import Caveat, Timeline, looped
from agents.series.units import Unit
from agents.series.zones import DAY, HOUR
from common.errors import InputError
from common.slots import Vector


@dataclass(frozen=True)
class _Custom:
    """What a publisher documents but leaves out of its files, and a word by which the files are known."""

    word: str
    zone: str
    ending: bool = False
    within_hour: bool = False


_CUSTOMS = (_Custom("PVGIS", "UTC", within_hour=True), _Custom("SETTLEMENTDATE", "+10:00", ending=True))


@dataclass
class Account:
    column: str = ""
    unit: Unit | None = None
    time: str = ""
    zone: str = ""
    stamp: str = "start"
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
    account.column, account.unit = table.name(measured.column), measured.unit
    account.time = table.names(list(dict.fromkeys(when.stamp.columns + (when.end or when.stamp).columns)))
    timeline = _Reader(table, series, when, measured, home, account).timeline()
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
        home: dt.tzinfo,
        account: Account,
    ) -> None:
        self.table, self.series, self.account, self.measured = table, series, account, measured
        self.step = None if series.step_minutes is None else round(series.step_minutes * 60)
        known = when.stamp.known
        self.rows = np.flatnonzero(known)
        steps = np.diff(when.stamp.wall[known] if not when.stamp.numbered else when.stamp.clock[known])
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            self.rows = self.rows[::-1]
        self.stamp, self.end = when.stamp.take(self.rows), when.end and when.end.take(self.rows)
        if series.typical_year:
            self._gather_months()
        misshapen = table.misshapen()
        self.values = np.where(misshapen, np.nan, measured.values)[self.rows]
        text = " ".join((*table.notes, self.stamp.name))
        self.custom = next((custom for custom in _CUSTOMS if custom.word in text), None)
        self.clock = self._clock(home)
        self.ending = self._ending()
        self.faults = Faults(
            table,
            measured.column,
            when.columns,
            account.zone,
            np.flatnonzero(~known),
            np.flatnonzero(misshapen),
        )

    def _gather_months(self) -> None:
        """A typical meteorological year takes each month from a different year."""
        dates = self.stamp.days.astype("M8[D]")
        months = dates.astype("M8[M]")
        present = np.unique(months).astype(np.int64)
        if len(np.unique(present % 12)) == len(present) and (np.diff(present) > 1).any():
            month, day = months.astype(np.int64) % 12 + 1, (dates - months).astype(np.int64) + 1
            year = np.full(len(day), 2000 if ((month == 2) & (day == 29)).any() else 2001)
            self.stamp, self.end = replace(self.stamp, days=civil_days(year, month, day), yearless=True), None

    def _clock(self, home: dt.tzinfo) -> dt.tzinfo:
        stamp, account = self.stamp, self.account
        if (stamp.offset != ABSENT).all():
            account.zone = "as each stamp gives it"
            return home
        stated = stamp.zone or self._noted_zone(home)
        clock, source = home, "the community's"
        others = sum(kind == "date" for kind in self.table.kinds) > 1 and not self.series.time_column
        if self.series.timezone and not (stamp.zone and others and self.end is None):
            source = "from the series"
            if stated and not np.array_equal(*(zones.place(stamp.wall, c).before for c in (home, stated))):
                account.warnings.append(f"the file says that its times are in {stated}, but {home} is used")
        elif stated:
            clock, source = stated, "from the file"
        elif self.custom:
            clock, source = zones.named(self.custom.zone), "the publisher's custom"
        if stamp.yearless or (source == "from the file" and self._ignores_summer_time(clock)):
            clock, source = zones.standard(clock, 2024), f"standard time in {clock}"
        account.zone = f"{clock} ({source})"
        return clock

    def _ignores_summer_time(self, clock: dt.tzinfo) -> bool:
        if self.stamp.numbered:
            return False
        placing = intervals.place_rows(self.stamp, self.values, clock, False)
        return bool(np.isin(placing.instants[placing.skipped], placing.instants[~placing.skipped]).any())

    def _noted_zone(self, home: dt.tzinfo) -> dt.tzinfo | None:
        name = re.escape(self.stamp.name)
        pattern = rf"(?i)(?:time ?zone|zeitzone|\btz\b|(?<!\w)(?:{name}|times|timestamps)(?: are)? in\b)[\s:,=]*([^,]+)"
        notes = list(self.table.notes)
        first = self.table.rows.row(int(self.rows[0]))
        notes += [f"{labels[0]}: {cell}" for labels, cell in zip(self.table.labels, first, strict=False)]
        for note in notes:
            if found := re.search(pattern, note):
                if re.fullmatch(r"[-+]?(\d|1[0-4])(\.\d+)?", found[1].strip()):
                    return zones.fixed(float(found[1]) * HOUR)
                if clock := zones.stated(found[1], home):
                    return clock
        return None

    def _ending(self) -> bool:
        stamp, account = self.stamp, self.account
        if self.end is not None:
            account.stamp = "start and end"
            return False
        if stamp.numbered:
            account.stamp = "the interval's number in the day"
            return self.series.stamp == "end" and bool((stamp.clock == 0).any())
        if self.series.stamp:
            ending = self.series.stamp == "end"
        else:
            until_24 = (stamp.clock == DAY).any() and not (stamp.clock == 0).any()
            ending = bool(stamp.ending or until_24 or (self.custom and self.custom.ending))
        account.stamp = "end" if ending else "start"
        return ending

    def timeline(self) -> Timeline:
        stamp, unit = self.stamp, self.measured.unit
        if stamp.numbered:
            self.step = intervals.numbered_step(stamp, self.values, self.step)
            placing = intervals.place_numbered(stamp, self.values, self.clock, self.step)
        else:
            placing = intervals.place_rows(stamp, self.values, self.clock, self.ending)
        stated = self.end and intervals.stated_lengths(stamp, self.end, placing, self.clock)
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
        if cumulative is None and energy and np.all(np.diff(instants) > 0):
            cumulative = is_counter(values, self.account.column, self.account.warnings.append)
        if cumulative:
            return self._counter(instants if stated is None else instants + stated[order], values, sources)
        if stated is None:
            within_hour = bool(self.custom and self.custom.within_hour)
            instants = intervals.squared_up(instants, self.ending, within_hour, self.account.notes.append)
        lengths = self._lengths(instants, order, stated)
        starts = instants - lengths if self.ending else instants
        ends = starts + lengths
        if energy:
            values = values * (HOUR / lengths)
        elif unit is None and (lengths != HOUR).any() and v.mentions(self.account.column, v.ENERGY):
            self.account.warnings.append(
                f'{self.account.column!r} has no unit and is read as kW; set unit = "kWh" if it is energy per row'
            )
        conflicts = self._conflicts(ends[:-1] > starts[1:], sources)
        ends[:-1] = np.where(starts[1:] > starts[:-1], np.minimum(ends[:-1], starts[1:]), ends[:-1])
        values = np.where(conflicts, np.nan, values)
        sound = np.isfinite(values).all() and (ends[:-1] == starts[1:]).all()
        # A sound timeline never explains anything, and need not keep the file in memory.
        explain, between = (str, _nowhere) if sound else (self.faults.explain, self.faults.between)
        timeline = Timeline(starts, ends, values, sources, explain, between, None if sound else conflicts)
        if conflicts.any():
            last = np.flatnonzero(np.r_[starts[1:] > starts[:-1], True])
            timeline = timeline.take(last, np.zeros_like(last))
        elif energy and stated is not None:
            timeline = self._share_repeated_hour(timeline, placing.repeat[order])
        return timeline

    def _copies(self, instants: Integers, order: Integers) -> Mask:
        """Rows that repeat the one before to the letter, as overlapping downloads leave."""
        copies = np.zeros(len(order), bool)
        values, rows = self.values[order], self.table.rows
        for at in np.flatnonzero((instants[1:] == instants[:-1]) & ~(np.abs(np.diff(values)) > 0)).tolist():
            copies[at + 1] = rows.row(self.rows[order[at]]) == rows.row(self.rows[order[at + 1]])
        return copies

    def _warn_of_skipped_hour(self, placing: intervals.Placing) -> None:
        if placing.skipped.any() and not self.series.timezone:
            twice = placing.skipped & np.isin(placing.instants, placing.instants[~placing.skipped])
            if twice.any():
                self.account.warnings.append(
                    f"{self.table.rows.place(self.rows[twice][0])} has a time that the clocks skip in "
                    f"{self.clock}, so the file may keep UTC or standard time; if so, set timezone"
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
                self.account.notes.append(
                    f"a value holds until the next, for up to {lengths.max() / 60:g} minutes"
                )
            elif self.account.stamp == "start" and not self.series.stamp and _seems_to_end(stamp, lengths):
                self.account.warnings.append(
                    "its stamps run from one step after midnight to midnight, as the ends of intervals do, but "
                    'are read as starts; set stamp = "end" or "start"'
                )
        return lengths if stated is None else np.where(stated[order] > 0, stated[order], lengths)

    def _refuse_mixed_sensors(self) -> None:
        """Sensors that log at their own times never collide, so nothing else would notice the mixture."""
        for column, kind in enumerate(self.table.kinds):
            if kind == "text" and not v.mentions(self.table.name(column), v.QUALITY | v.ZONE | v.UNIT):
                cells = self.table.rows.take(self.rows).column(column)
                if column != self.measured.column and len(np.unique(cells[cells != b""])) > 1:
                    if column not in {self.table.find(name, "where:") for name in self.series.where}:
                        raise InputError(
                            f"its rows may come from several sensors: {self.faults.choice(column)}"
                        )

    def _conflicts(self, overlapping: Mask, sources: Integers) -> Mask:
        at = np.flatnonzero(overlapping)
        first, second = sources[at].tolist(), sources[at + 1].tolist()
        self.faults.rivals = dict(zip(first + second, second + first, strict=True))
        return np.r_[overlapping, False] | np.r_[False, overlapping]

    def _counter(self, instants: Integers, values: Vector, sources: Integers) -> Timeline:
        unit = self.measured.unit
        if unit is None or unit.measures != "energy":
            stated = f"is in {unit.text}" if unit else "has no unit"
            raise InputError(
                f'a counter counts energy, but {self.account.column!r} {stated}; set unit = "kWh"'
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

    def _share_repeated_hour(self, timeline: Timeline, repeat: Integers) -> Timeline:
        """Some utilities book both passes through the repeated hour under one set of clock times."""
        doubtful = np.flatnonzero(repeat)
        days = timeline.starts[doubtful] // (2 * DAY)
        groups = np.split(doubtful, np.flatnonzero(np.diff(timeline.starts[doubtful]) > DAY) + 1)
        once = [
            g for g in groups if len(days) and (timeline.ends[g] - timeline.starts[g]).sum() == repeat[g[0]]
        ]
        once = [
            g
            for g in once
            if g[-1] + 1 < len(repeat) and timeline.starts[g[-1] + 1] == timeline.ends[g[-1]] + repeat[g[0]]
        ]
        if not once:
            return timeline
        shared = np.concatenate(once)
        values = timeline.values.copy()
        values[shared] /= 2
        rows, shift = np.r_[np.arange(len(values)), shared], np.r_[np.zeros_like(repeat), repeat[shared]]
        order = np.argsort(timeline.starts[rows] + shift)
        caveats = tuple(
            Caveat(
                int(timeline.starts[group[0]]),
                int(timeline.ends[group[-1]]),
                f"the hour that the clocks repeat is given once, on {self.table.rows.place(timeline.sources[group[0]])}; "
                "its energy is shared between both passes",
            )
            for group in once
        )
        return replace(timeline, values=values, caveats=caveats).take(rows[order], shift[order])


def _nowhere(before: int, after: int) -> str:
    return ""


def _seems_to_end(stamp: Moment, lengths: Integers) -> bool:
    return len(lengths) > 2 and stamp.clock[0] == commonest(lengths) and stamp.clock[-1] == 0
