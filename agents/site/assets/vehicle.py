"""An electric vehicle, or a fleet of like ones: a store that is only there while it is plugged in."""

import datetime as dt
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr, StrictBool

from agents.site.assets.base import Chart, exceeds
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect
from agents.site.assets.device import Device
from agents.site.assets.reported import ReportedEnergy
from agents.site.assets.reservoir import Costs, Worth
from agents.site.assets.stays import WEEK, Stay
from agents.site.assets.storage import NOTICEABLE, Envelope, Storage, Store, StoreBidder
from agents.site.assets.wishes import Band, Rank, Wishes
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector, zone
from common.system.tomlfile import NonNegative

_ONE_DAY = dt.timedelta(days=1)
_OFF_KW = 1e-6  # less is what arithmetic leaves of zero
_COUNTED_ON = 0.9  # of the charger's power, so that a late start or a tapering charge still ends in time
_SHORTEST_HOURS = 0.25  # over which it makes up a level, as cars report theirs in coarse steps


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
    handovers: dict[
        float, float
    ]  # each midnight of the stay after the day's start, and the file's level there
    dates: tuple[dt.date, dt.date]  # of arrival and departure

    @property
    def slots(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.plugged_hours)


class Vehicle(Storage):
    discharge_kw: NonNegative = 0.0
    min_charge_kw: NonNegative = 0.0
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
        """By arrival."""
        longest = len(WEEK) if any(stay.depart_day for stay in self.stays) else 1
        stays = sorted(enumerate(self.stays, 1), key=lambda numbered: numbered[1].arrive)
        for date in (day.date + number * _ONE_DAY for number in range(-longest, day.days)):
            for number, stay in stays:
                if WEEK[date.weekday()] in stay.days and (visit := self._visit(number, stay, date, day)):
                    yield visit

    def _visit(self, number: int, stay: Stay, date: dt.date, day: Day) -> _Visit | None:
        def instant(nights: int, time: dt.time) -> float:
            return dt.datetime.combine(date + nights * _ONE_DAY, time, zone(day.timezone)).timestamp()

        nights = stay.nights(WEEK[date.weekday()])
        arrives, departs = instant(0, stay.arrive), instant(nights, stay.depart)
        hours: Vector = np.diff(np.clip(day.edges.astype(float), arrives, departs)) / 3600
        if not hours.any():
            return None
        start, handovers = stay.arrival_kwh, {}
        for night in range(1, nights + 1):
            if (midnight := instant(night, dt.time())) >= departs:
                break
            level = self._midnight_kwh(stay, (midnight - arrives) / 3600, (departs - midnight) / 3600)
            if night == (day.date - date).days:
                start = next(each for each in (self._start_kwh, self.initial_kwh, level) if each is not None)
            elif day.edges[0] < midnight <= day.edges[-1]:
                handovers[midnight] = level if stay.midnight_kwh is not None else max(level, start)
        end, stays_on = stay.departure_kwh, departs > day.edges[-1]
        if stays_on and self._least_end in (None, -np.inf):
            end = handovers[max(handovers)]
        elif stays_on:
            end = self._chosen_kwh(stay, (departs - day.edges[-1]) / 3600)
        dates = date, date + nights * _ONE_DAY
        return _Visit(
            f"stays[{number}]", stay, hours, start, end, stays_on, arrives, departs, handovers, dates
        )

    def _chosen_kwh(self, stay: Stay, hours_after: float) -> float:
        assert self._least_end is not None
        needed = stay.departure_kwh - self.reachable_kwh(0.0, hours_after)[1]
        return min(max(self._least_end / self.count, needed, 0.0), self.top_kwh)

    def _midnight_kwh(self, stay: Stay, hours_before: float, hours_after: float) -> float:
        """The level at which one day hands the vehicle to the next. Both days work out the same one."""
        if stay.midnight_kwh is not None:
            return stay.midnight_kwh
        needed = max(self.reserve_kwh, stay.departure_kwh - self.reachable_kwh(0.0, hours_after)[1])
        return float(np.clip(needed, stay.arrival_kwh, self.reachable_kwh(stay.arrival_kwh, hours_before)[1]))

    def problems(self, day: Day) -> Iterable[str]:
        targets: dict[str, float | None] = {"reserve_kwh": self.reserve_kwh}
        starts = {"initial_kwh": self.initial_kwh}
        for number, stay in enumerate(self.stays, 1):
            key = f"stays[{number}]"
            targets |= {f"{key}.departure_kwh": stay.departure_kwh, f"{key}.midnight_kwh": stay.midnight_kwh}
            starts[f"{key}.arrival_kwh"] = stay.arrival_kwh
            if stay.midnight_kwh is not None and not stay.passes_midnight:
                yield f"{key} has a midnight_kwh but does not run past midnight; remove the key"
            if stay.depart_day and len(stay.days) != 1:
                yield f'{key} has a depart_day, so it needs one day of arrival, as in days = ["fri"]'
                return
        yield from self.level_problems(targets, starts)
        if self.min_charge_kw > self.charge_kw:
            most = f"charge_kw of {self.charge_kw:g}"
            yield f"min_charge_kw is {self.min_charge_kw:g}, above {most}; give both in kW"
        visits = list(self._visits(day))
        for at, visit in enumerate(visits):
            most_kwh = self.reachable_kwh(visit.start_kwh, visit.plugged_hours.sum())[1]
            if visit.stays_on and exceeds(min(self.reserve_kwh, most_kwh), visit.end_kwh):
                wanted = f"{visit.key} needs {visit.end_kwh:g} kWh at midnight"
                yield f"{wanted}, but reserve_kwh is {self.reserve_kwh:g}; raise midnight_kwh"
            for other in visits[:at]:
                for slot in np.flatnonzero(visit.plugged_hours * other.plugged_hours)[:1]:
                    yield (
                        f"{other.key} and {visit.key} both reach into the slot {day.label(slot)}; "
                        "merge them, or give each vehicle its own [[vehicles]]"
                    )

    def remarks(self, day: Day) -> Iterable[str]:
        visits = list(self._visits(day))
        yield from self.overfull_remarks(max((visit.start_kwh for visit in visits), default=0.0))
        if self._granted is None:
            return
        asked, blur_kwh = self.wishes(day).up_to(), NOTICEABLE * self.capacity_kwh
        least_kwh, most_kwh = self._granted.lowest / self.count, self._granted.highest / self.count
        short = least_kwh < asked.lowest / self.count - blur_kwh
        for visit in visits:
            last, when = visit.slots[-1], "midnight" if visit.stays_on else f"{visit.stay.depart:%H:%M}"
            wanted = f"{visit.key} needs {asked.lowest[last] / self.count:.4g} kWh at {when}, but"
            if short[last]:
                yield f"{wanted} its charger and the site's own supply reach only {least_kwh[last]:.4g} kWh"
            elif short[visit.slots].any():
                yield f"{visit.key} is below reserve_kwh for a while, as the site's own supply is short"
            if most_kwh[last] > asked.highest[last] / self.count + blur_kwh:
                yield f"{wanted} may have up to {most_kwh[last]:.4g} kWh then, as it cannot end lower"

    def asked(self, day: Day) -> tuple[Envelope, Wishes]:
        plugged, least_on, bottom, ceiling, lowest, brought = np.zeros((6, day.slots))
        exact, carried_from, earlier = np.full(day.slots, np.inf), np.full(day.slots, -1), None
        trips = self.same_vehicle and (self._least_end is not None or not self._sets_levels)
        for visit in self._visits(day):
            slots, start_kwh = visit.slots, visit.start_kwh
            hours = visit.plugged_hours[slots]
            plugged[slots] = hours / day.slot_hours
            # With no room for a slot at its least power, it stops within the slot, because it is full.
            room_kw = (self.top_kwh - start_kwh) / self.charge_efficiency / day.slot_hours
            least_on[slots] = np.minimum(
                self.min_charge_kw * plugged[slots], room_kw if room_kw > 0 else np.inf
            )
            flat_out = start_kwh + self.charge_efficiency * self.charge_kw * hours.cumsum()
            lowest[slots] = np.minimum(self.reserve_kwh, flat_out)
            lowest[slots[-1]] = max(lowest[slots[-1]], visit.end_kwh)
            bottom[slots], ceiling[slots] = min(self.reserve_kwh, start_kwh), max(self.top_kwh, start_kwh)
            carried_from[slots[1:]], brought[slots[0]] = slots[:-1], start_kwh
            if trips and earlier and _is_trip(earlier, visit, day):
                carried_from[slots[0]] = earlier.slots[-1]
                brought[slots[0]] -= earlier.end_kwh
                # Having left short or overfull, it is back so too.
                bottom[slots], ceiling[slots] = 0.0, max(ceiling[slots[0]], ceiling[earlier.slots[-1]])
            for midnight, level in visit.handovers.items() if self._least_end is None else ():
                last = np.searchsorted(day.edges, midnight) - 1
                lowest[last] = max(lowest[last], level)
                exact[last] = np.inf if trips else lowest[last]
            earlier = visit
        count = self.count
        wishes = Wishes(
            Band(count * bottom, count * ceiling),
            {Rank.USE: Band.above(count * lowest), Rank.EXACT: Band.below(count * exact)},
        )
        band = wishes.up_to()
        limits = Envelope(
            count * (self.charge_kw * plugged),
            count * (self.discharge_kw * plugged),
            band.lowest,
            band.highest,
            carried_from,
            count * brought,
            count * self.top_kwh,
            least_on,
            0 * least_on,
        )
        return limits, wishes

    @property
    def _sets_levels(self) -> bool:
        return self.initial_kwh is not None or any(stay.midnight_kwh is not None for stay in self.stays)

    def has_memory(self) -> bool:
        return any(stay.passes_midnight for stay in self.stays)

    def days_around(self, day: Day) -> tuple[int, int]:
        arrivals, departures = zip(
            (day.date, day.date), *(each.dates for each in self._visits(day)), strict=True
        )
        return max((day.date - min(arrivals)).days, 1), max((max(departures) - day.date).days, 1)

    def chooses_midnight(self, look_ahead: bool) -> bool:
        unset = all(stay.midnight_kwh is None for stay in self.stays) if look_ahead else not self._sets_levels
        return unset and self.has_memory()

    def starting_at(self, level: float, day: Day) -> Self:
        """It applies only to a stay from the evening before."""
        started = self.model_copy()
        started._start_kwh = self.carried_kwh(level / self.count, self.initial_kwh or 0.0)
        return started

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        """A level from before a trip says nothing of the one after it."""
        return float(planned[-1] + (level - planned[0]) * (planned > 0).all())

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        goal_kwh = np.zeros(day.slots)
        for visit in self._visits(day):
            goal_kwh[visit.plugged_hours > 0] = self.count * visit.stay.departure_kwh
        limits = (self if self._least_end is None else self.ending_above(0.0)).asked(day)[0]
        return Store(self, limits, day.slot_hours, schedule, goal_kwh)

    def bidder(self, span: Day) -> Bidder:
        """Of the levels at midnight, only one that the file states is a duty."""
        stated = any(stay.midnight_kwh is not None for stay in self.stays)
        limits = (self if stated else self.ending_above(0.0)).asked(span)[0]
        return _VehicleBidder(self, limits, span.slot_hours, list(self._visits(span)))

    def spare_share(self) -> float:
        return float(self.discharge_kw > 0)

    @staticmethod
    def consumed_kw(schedule: dict[str, list[float]]) -> float:
        return max(sum(schedule["charge_kw"]) - sum(schedule["discharge_kw"]), 0.0)

    def strain(self) -> str | None:
        return "runs out" if self.discharge_kw else None


def _is_trip(earlier: _Visit, later: _Visit, day: Day) -> bool:
    """Whether the vehicle only drives between two stays of one day. Coming back with more, it was charged."""
    return later.start_kwh <= earlier.end_kwh and any(
        part.start <= earlier.slots[-1] and later.slots[0] < part.stop for part in day.parts
    )


class _VehicleBidder(StoreBidder):
    """Plugged in outside its stays, it has no departure to work to, and charges as it would by itself."""

    def __init__(self, vehicle: Vehicle, limits: Envelope, hours: float, visits: list[_Visit]) -> None:
        super().__init__(vehicle, limits, hours)
        self._visits, self._count, self._is_away = visits, vehicle.count, False
        self._capacity_kwh = max(self._capacity_kwh, vehicle.count * vehicle.capacity_kwh)
        self._min_charge_kw = self._least_kw = vehicle.min_charge_kw
        self._rated_kw = -vehicle.count * vehicle.discharge_kw, vehicle.count * vehicle.charge_kw

    def claim_kw(self) -> Vector:
        return self._store.most_kw

    def _most_kw(self, room_kw: Vector) -> Vector:
        is_enough = room_kw >= self._min_charge_kw - _OFF_KW
        return _COUNTED_ON * np.clip(room_kw * is_enough, 0.0, self._store.most_kw)

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        self._worth = Worth(
            self._store, Costs.taking(prospect.prices), self._most_kw(room_kw), prospect.softness
        )

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        for visit in self._visits:
            first = int(visit.slots[0])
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
            self.least_on_kw = 0.0
            return Curve.fixed(self.draw_kw(moment, measured))
        plugged = (min(then, visit.departs) - max(now, visit.arrives)) / (then - now)
        hours = min(max(moment.left_hours, _SHORTEST_HOURS), max(visit.departs - now, then - now) / 3600)
        least_kw, most_kw = self._rated_kw
        curve = self._worth.curve(
            moment, self._level_kwh(measured), hours, (plugged * least_kw, plugged * most_kw)
        )
        self._least_kw = plugged * self._min_charge_kw
        self.least_on_kw = min(self._least_kw, curve.draw_kw[0])  # nearly full, it stops by itself
        return curve

    def command(self, draw_kw: float) -> Command:
        if self._is_away:
            return Command("auto")
        if self._least_kw and draw_kw > 0:
            draw_kw = max(draw_kw, self._least_kw) * (draw_kw > _OFF_KW)
        return super().command(draw_kw)
