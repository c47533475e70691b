"""An electric vehicle, or a fleet of like ones: a store that is only there while it is plugged in."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, StrictBool

from agents.site.assets.base import Chart, exceeds
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect
from agents.site.assets.device import Device
from agents.site.assets.reported import ReportedEnergy
from agents.site.assets.reservoir import Costs, Worth
from agents.site.assets.storage import Envelope, Storage, Store, StoreBidder
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector, zone
from common.system.tomlfile import NonNegative, Table

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEK = get_args(Weekday)
_ONE_DAY = dt.timedelta(days=1)
_COUNTED_ON = 0.9  # of the charger's power, so that a late start or a tapering charge still ends in time
_SHORTEST_HOURS = 0.25  # over which it makes up a level, as cars report theirs in coarse steps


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
    stays_on: bool  # past the day's end
    arrives: float
    departs: float
    handover: tuple[float, float] | None  # the midnight within the stay, and the level that the file gives it


class Vehicle(Storage):
    discharge_kw: NonNegative = 0.0
    count: Annotated[int, Field(strict=True, ge=1, le=1_000_000)] = 1
    reserve_kwh: NonNegative = 0.0
    initial_kwh: ReportedEnergy | None = None
    stays: tuple[Stay, ...]
    same_vehicle: StrictBool = True

    _start_kwh: float | None = PrivateAttr(None)

    charts = (
        Chart("Vehicle charging", "kW, net", {"charge_kw": 1, "discharge_kw": -1}),
        Chart("Vehicle level", "kWh, zero while away", {"energy_kwh": 1}),
    )

    def _visits(self, day: Day) -> Iterator[_Visit]:
        def instant(date: dt.date, time: dt.time) -> float:
            return dt.datetime.combine(date, time, zone(day.timezone)).timestamp()

        for date in (day.date + number * _ONE_DAY for number in range(-1, day.days)):
            midnight = instant(date + _ONE_DAY, dt.time())
            for number, stay in enumerate(self.stays, 1):
                arrives = instant(date, stay.arrive)
                departs = instant(date if stay.depart > stay.arrive else date + _ONE_DAY, stay.depart)
                hours: Vector = np.diff(np.clip(day.edges.astype(float), arrives, departs)) / 3600
                if _WEEK[date.weekday()] not in stay.days or not hours.any():
                    continue
                start, end, handover = stay.arrival_kwh, stay.departure_kwh, None
                stays_on = departs > day.edges[-1]
                if departs > midnight:
                    hours_after = (departs - midnight) / 3600
                    level = self._midnight_kwh(stay, (midnight - arrives) / 3600, hours_after)
                    handover = midnight, level
                    if stays_on:
                        end = (
                            level
                            if self._least_end in (None, -np.inf)
                            else self._chosen_kwh(stay, hours_after)
                        )
                    elif date < day.date:
                        start = next(
                            each for each in (self._start_kwh, self.initial_kwh, level) if each is not None
                        )
                yield _Visit(
                    f"stays[{number}]", stay, hours, start, end, stays_on, arrives, departs, handover
                )

    def _chosen_kwh(self, stay: Stay, hours_after: float) -> float:
        assert self._least_end is not None
        needed = stay.departure_kwh - self.reachable_kwh(0.0, hours_after)[1]
        return min(max(self._least_end / self.count, needed, 0.0), self.capacity_kwh)

    def _midnight_kwh(self, stay: Stay, hours_before: float, hours_after: float) -> float:
        """The level at which one day hands the vehicle to the next. Both days work out the same one."""
        if stay.midnight_kwh is not None:
            return stay.midnight_kwh
        needed = max(self.reserve_kwh, stay.departure_kwh - self.reachable_kwh(0.0, hours_after)[1])
        return float(np.clip(needed, stay.arrival_kwh, self.reachable_kwh(stay.arrival_kwh, hours_before)[1]))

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
        least, most = self.reachable_kwh(visit.start_kwh, hours)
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
        plugged, lowest, highest, brought = np.zeros((4, day.slots))
        carried_from, earlier = np.full(day.slots, -1), None
        trips = self.same_vehicle and (self._least_end is not None or not self._sets_levels)
        for visit in sorted(self._visits(day), key=lambda visit: visit.arrives):
            slots = np.flatnonzero(visit.plugged_hours)
            hours = visit.plugged_hours[slots]
            plugged[slots] = hours / day.slot_hours
            flat_out = visit.start_kwh + self.charge_efficiency * self.charge_kw * hours.cumsum()
            lowest[slots] = np.minimum(self.reserve_kwh, flat_out)
            highest[slots] = self.capacity_kwh
            lowest[slots[-1]] = max(lowest[slots[-1]], visit.end_kwh)
            carried_from[slots[1:]], brought[slots[0]] = slots[:-1], visit.start_kwh
            if trips and earlier and _is_trip(earlier, visit, day):
                carried_from[slots[0]] = np.flatnonzero(earlier.plugged_hours)[-1]
                brought[slots[0]] -= earlier.end_kwh
            if self._least_end is None and visit.handover and visit.handover[0] > day.edges[0]:
                last = np.searchsorted(day.edges, visit.handover[0]) - 1
                lowest[last] = max(lowest[last], visit.handover[1])
                highest[last] = highest[last] if trips else lowest[last]
            earlier = visit
        charge_kw, discharge_kw = self.charge_kw * plugged, self.discharge_kw * plugged
        count = self.count
        return Envelope(
            count * charge_kw,
            count * discharge_kw,
            count * lowest,
            count * highest,
            carried_from,
            count * brought,
        )

    @property
    def _sets_levels(self) -> bool:
        return self.initial_kwh is not None or any(stay.midnight_kwh is not None for stay in self.stays)

    def has_memory(self) -> bool:
        return any(dt.time() < stay.depart <= stay.arrive for stay in self.stays)

    def chooses_midnight(self, look_ahead: bool) -> bool:
        unset = all(stay.midnight_kwh is None for stay in self.stays) if look_ahead else not self._sets_levels
        return unset and self.has_memory()

    def starting_at(self, level: float, day: Day) -> Self:
        """It applies only to a stay from the evening before."""
        started = self.model_copy()
        started._start_kwh = min(max(level / self.count, 0.0), self.capacity_kwh)
        return started

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        """A level from before a trip says nothing of the one after it."""
        return float(planned[-1] + (level - planned[0]) * (planned > 0).all())

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        goal_kwh = np.zeros(day.slots)
        for visit in self._visits(day):
            goal_kwh[visit.plugged_hours > 0] = self.count * visit.stay.departure_kwh
        limits = (self if self._least_end is None else self.ending_above(0.0)).envelope(day)
        return Store(self, self._up_to_full(limits), day.slot_hours, schedule, goal_kwh)

    def _up_to_full(self, limits: Envelope) -> Envelope:
        return replace(
            limits, highest_kwh=np.where(limits.highest_kwh > 0, self.count * self.capacity_kwh, 0.0)
        )

    def bidder(self, span: Day) -> Bidder:
        """Of the levels at midnight, only one that the file states is a duty."""
        stated = any(stay.midnight_kwh is not None for stay in self.stays)
        limits = (self if stated else self.ending_above(0.0)).envelope(span)
        return _VehicleBidder(self, self._up_to_full(limits), span.slot_hours, list(self._visits(span)))

    def spare_share(self) -> float:
        return float(self.discharge_kw > 0)

    @staticmethod
    def consumed_kw(schedule: dict[str, list[float]]) -> float:
        return max(sum(schedule["charge_kw"]) - sum(schedule["discharge_kw"]), 0.0)

    def surplus_keys(self) -> list[str]:
        return ["stays"] if self.discharge_kw else []

    def strain(self) -> str:
        overnight = any(stay.depart <= stay.arrive for stay in self.stays)
        return "must be charged in time" + " (midnight_kwh moves charging across midnight)" * overnight


def _is_trip(earlier: _Visit, later: _Visit, day: Day) -> bool:
    """Whether the vehicle only drives between two stays of one day. Coming back with more, it was charged."""
    left, back = np.flatnonzero(earlier.plugged_hours)[-1], np.flatnonzero(later.plugged_hours)[0]
    return later.start_kwh <= earlier.end_kwh and any(
        part.start <= left and back < part.stop for part in day.parts
    )


class _VehicleBidder(StoreBidder):
    """Plugged in outside its stays, it has no departure to work to, and charges as it would by itself."""

    def __init__(self, vehicle: Vehicle, limits: Envelope, hours: float, visits: list[_Visit]) -> None:
        super().__init__(vehicle, limits, hours)
        self._visits, self._count, self._is_away = visits, vehicle.count, False
        self._capacity_kwh = vehicle.count * vehicle.capacity_kwh
        self._rated_kw = -vehicle.count * vehicle.discharge_kw, vehicle.count * vehicle.charge_kw

    def claim_kw(self) -> Vector:
        return self._store.most_kw

    def _most_kw(self, room_kw: Vector) -> Vector:
        return _COUNTED_ON * np.clip(room_kw, 0.0, self._store.most_kw)

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        self._worth = Worth(
            self._store, Costs.taking(prospect.prices), self._most_kw(room_kw), prospect.softness
        )

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        for visit in self._visits:
            first = int(np.flatnonzero(visit.plugged_hours)[0])
            if visit.departs <= moment.seconds or visit.stays_on:
                continue
            is_here = visit.arrives <= moment.seconds and measured.level is not None
            level_kwh = self._level_kwh(measured) if is_here else self._count * visit.start_kwh
            if not self._store.keeps_floors(self._most_kw(room_kw), max(first, moment.slot), level_kwh):
                return False
        return True

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        now, then = moment.seconds, moment.seconds + 3600 * moment.tick_hours
        visit = next((each for each in self._visits if each.arrives < then and now < each.departs), None)
        self._is_away = visit is None or measured.plugged_in is False
        if visit is None or self._is_away:
            return Curve.fixed(self.draw_kw(moment, measured))
        plugged = (min(then, visit.departs) - max(now, visit.arrives)) / (then - now)
        hours = min(max(moment.left_hours, _SHORTEST_HOURS), max(visit.departs - now, then - now) / 3600)
        least_kw, most_kw = self._rated_kw
        return self._worth.curve(
            moment, self._level_kwh(measured), hours, (plugged * least_kw, plugged * most_kw)
        )

    def command(self, draw_kw: float) -> Command:
        return Command("auto") if self._is_away else super().command(draw_kw)
