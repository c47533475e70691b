"""An electric vehicle, or a fleet of like ones: a store that is only there while it is plugged in."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import Field, PlainValidator

from agents.assets.base import exceeds
from agents.assets.reported import ReportedEnergy
from agents.assets.storage import Envelope, Storage
from common.slots import Day, Vector, zone
from common.tomlfile import NonNegative, Table

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEK = get_args(Weekday)
_ONE_DAY = dt.timedelta(days=1)


def _clock_time(value: object) -> dt.time:
    if isinstance(value, dt.time) and value.tzinfo is None:
        return value
    if isinstance(value, str) and (
        match := re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", value)
    ):
        return dt.time(int(match[1]) % 24, int(match[2]))
    raise ValueError(f'{value!r:.40} is not a local time; write it as "07:30"')


class Stay(Table):
    """A plug-in window. It ends the next day unless `depart` is later on the clock than `arrive`."""

    arrive: Annotated[dt.time, PlainValidator(_clock_time)]
    depart: Annotated[dt.time, PlainValidator(_clock_time)]
    arrival_kwh: NonNegative
    departure_kwh: NonNegative
    midnight_kwh: NonNegative | None = None
    days: tuple[Weekday, ...] = _WEEK  # of arrival


@dataclass(frozen=True)
class _Visit:
    """The part of a stay that falls in the day."""

    key: str
    stay: Stay
    plugged_hours: Vector  # in each slot
    start_kwh: float
    end_kwh: float
    stays_on: bool  # past the day's end, so that `end_kwh` is exact rather than a minimum


class Vehicle(Storage):
    discharge_kw: NonNegative = 0.0
    count: Annotated[int, Field(strict=True, ge=1, le=1_000_000)] = 1
    reserve_kwh: NonNegative = 0.0
    initial_kwh: ReportedEnergy | None = None
    stays: tuple[Stay, ...]

    def _visits(self, day: Day) -> Iterator[_Visit]:
        def instant(date: dt.date, time: dt.time) -> float:
            return dt.datetime.combine(date, time, zone(day.timezone)).timestamp()

        for date in (day.date - _ONE_DAY, day.date):
            midnight = instant(date + _ONE_DAY, dt.time())
            for number, stay in enumerate(self.stays, 1):
                arrives = instant(date, stay.arrive)
                departs = instant(date if stay.depart > stay.arrive else date + _ONE_DAY, stay.depart)
                hours: Vector = np.diff(np.clip(day.edges.astype(float), arrives, departs)) / 3600
                if _WEEK[date.weekday()] not in stay.days or not hours.any():
                    continue
                start, end = stay.arrival_kwh, stay.departure_kwh
                stays_on = departs > day.edges[-1]
                if departs > midnight:
                    level = self._midnight_kwh(stay, (midnight - arrives) / 3600, (departs - midnight) / 3600)
                    if stays_on:
                        end = level
                    else:
                        start = level if self.initial_kwh is None else self.initial_kwh
                yield _Visit(f"stays[{number}]", stay, hours, start, end, stays_on)

    def _midnight_kwh(self, stay: Stay, hours_before: float, hours_after: float) -> float:
        """The level at which one day hands the vehicle to the next. Both days work out the same one."""
        if stay.midnight_kwh is not None:
            return stay.midnight_kwh
        needed = max(self.reserve_kwh, stay.departure_kwh - self.reach_kwh(0.0, hours_after)[1])
        return float(np.clip(needed, stay.arrival_kwh, self.reach_kwh(stay.arrival_kwh, hours_before)[1]))

    def problems(self, day: Day) -> Iterable[str]:
        levels = {"reserve_kwh": self.reserve_kwh, "initial_kwh": self.initial_kwh}
        for number, stay in enumerate(self.stays, 1):
            levels |= {f"stays[{number}].{key}": level for key, level in stay if key.endswith("_kwh")}
            if stay.midnight_kwh is not None and not dt.time() < stay.depart <= stay.arrive:
                yield f"stays[{number}] has a midnight_kwh but does not run past midnight; remove the key"
        for key, level in levels.items():
            if level is not None and level > self.capacity_kwh:
                yield f"{key} is {level:g}, above capacity_kwh of {self.capacity_kwh:g}"
        visits = list(self._visits(day))
        for at, visit in enumerate(visits):
            yield from self._out_of_reach(visit)
            for other in visits[:at]:
                for slot in np.flatnonzero(visit.plugged_hours * other.plugged_hours)[:1]:
                    yield (
                        f"{other.key} and {visit.key} both reach into the slot {day.label(slot)}; "
                        "merge them, or give each vehicle its own [[vehicles]]"
                    )

    def _out_of_reach(self, visit: _Visit) -> Iterable[str]:
        hours = visit.plugged_hours.sum()
        least, most = self.reach_kwh(visit.start_kwh, hours)
        when = "midnight" if visit.stays_on else f"{visit.stay.depart:%H:%M}"
        wanted = f"{visit.key} needs {visit.end_kwh:g} kWh at {when}, but"
        effort = f"{hours:g} hours from {visit.start_kwh:g} kWh"
        if exceeds(visit.end_kwh, most):
            yield f"{wanted} charge_kw reaches only {most:g} kWh in {effort}"
        if visit.stays_on and exceeds(least, visit.end_kwh):
            yield f"{wanted} discharge_kw gets down only to {least:g} kWh in {effort}"
        if visit.stays_on and exceeds(min(self.reserve_kwh, most), visit.end_kwh):
            yield f"{wanted} reserve_kwh is {self.reserve_kwh:g}; raise midnight_kwh"

    def envelope(self, day: Day) -> Envelope:
        plugged, lowest, highest, carried, brought = np.zeros((5, day.slots))
        for visit in self._visits(day):
            slots = np.flatnonzero(visit.plugged_hours)
            hours = visit.plugged_hours[slots]
            plugged[slots] = hours / day.slot_hours
            flat_out = visit.start_kwh + self.charge_efficiency * self.charge_kw * hours.cumsum()
            lowest[slots] = np.minimum(self.reserve_kwh, flat_out)
            highest[slots] = self.capacity_kwh
            lowest[slots[-1]] = max(lowest[slots[-1]], visit.end_kwh)
            if visit.stays_on:
                highest[slots[-1]] = lowest[slots[-1]]
            carried[slots[1:]] = 1
            brought[slots[0]] = visit.start_kwh
        return Envelope(
            self.count * self.charge_kw * plugged,
            self.count * self.discharge_kw * plugged,
            self.count * lowest,
            self.count * highest,
            carried,
            self.count * brought,
        )

    def spare_share(self) -> float:
        return float(self.discharge_kw > 0)
