"""A battery, which is always connected."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np

from agents.site.assets.base import Chart, exceeds
from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect
from agents.site.assets.device import Device
from agents.site.assets.reported import Reading, ReportedEnergy
from agents.site.assets.reservoir import Costs, Worth
from agents.site.assets.storage import Envelope, Storage, Store, StoreBidder
from agents.steer.signals import Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import Fraction, NonNegative

# It plans its power at least this far ahead, or it would jump about towards each slot's end.
_SHORTEST_HOURS = 5 / 60
# The chance in each hour that past days mislead. Among equal prices it makes a battery take a surplus and
# cover a shortfall at once, and not count on a later one.
_DOUBT = 0.02


class Battery(Storage):
    depth_of_discharge: Fraction = 1.0
    initial_kwh: ReportedEnergy
    final_kwh: NonNegative | None = None

    charts = (Chart("Battery level", "kWh", {"energy_kwh": 1}, level=True),)

    @property
    def floor_kwh(self) -> float:
        return (1 - self.depth_of_discharge) * self.capacity_kwh

    @property
    def starts_low(self) -> bool:
        return bool(exceeds(self.floor_kwh, self.initial_kwh))

    def lowest_kwh(self, day: Day) -> Vector:
        """The floor, or the quickest way back to it."""
        gained = self.charge_efficiency * self.charge_kw * day.slot_hours * np.arange(1, day.slots + 1)
        return np.minimum(self.floor_kwh, self.initial_kwh + gained)

    def problems(self, day: Day) -> Iterable[str]:
        for key, level in (("initial_kwh", self.initial_kwh), ("final_kwh", self.final_kwh)):
            if level is not None and level > self.capacity_kwh:
                yield f"{key} is {level:g}, above capacity_kwh of {self.capacity_kwh:g}"
        if self.final_kwh is None:
            return
        if exceeds(self.floor_kwh, self.final_kwh):
            floor = f"the floor of {self.floor_kwh:g} kWh that depth_of_discharge sets"
            yield f"final_kwh is {self.final_kwh:g}, below {floor}"
        least, most = self.reachable_kwh(self.initial_kwh, day.slots * day.slot_hours)
        start = f"final_kwh is {self.final_kwh:g}, but from {self.initial_kwh:g} kWh"
        if exceeds(self.final_kwh, most):
            yield f"{start} charge_kw reaches only {most:g} kWh in the day"
        if exceeds(least, self.final_kwh):
            yield f"{start} discharge_kw gets down only to {least:g} kWh in the day"

    def remarks(self, day: Day) -> Iterable[str]:
        if self.starts_low:
            lowest = self.lowest_kwh(day)
            back = np.flatnonzero(~exceeds(self.floor_kwh, lowest))
            outcome = (
                f"is back there by the end of the slot {day.label(back[0])}"
                if len(back)
                else f"can get back only to {lowest[-1]:g} kWh in the day"
            )
            start = f"starts at {self.initial_kwh:g} kWh, below its floor of {self.floor_kwh:g} kWh"
            yield f"{start}, and {outcome}"

    def surplus_keys(self) -> list[str]:
        return ["final_kwh"] if self.final_kwh is not None and self.final_kwh < self.initial_kwh else []

    def strain(self) -> str:
        return "runs out, or cannot be recharged by the day's end"

    def envelope(self, day: Day) -> Envelope:
        every = np.ones(day.slots)
        lowest, highest = self.lowest_kwh(day).copy(), self.capacity_kwh * every
        if self._least_end is not None:
            lowest[-1] = np.clip(self._least_end, lowest[-1], self.capacity_kwh)
        else:
            for last in (part.stop - 1 for part in day.parts):
                lowest[last] = highest[last] = self._final_kwh(lowest[last])
        brought = self.initial_kwh * np.eye(1, day.slots)[0]
        return Envelope(
            self.charge_kw * every,
            self.discharge_kw * every,
            lowest,
            highest,
            np.arange(day.slots) - 1,
            brought,
        )

    def _final_kwh(self, floor_kwh: float) -> float:
        return max(self.initial_kwh, floor_kwh) if self.final_kwh is None else self.final_kwh

    def chooses_midnight(self, look_ahead: bool) -> bool:
        return look_ahead and self.final_kwh is None

    def starting_at(self, level: float, day: Day) -> Self:
        level = min(max(level, 0.0), self.capacity_kwh)
        if self._least_end is not None:
            return self.model_copy(update={"initial_kwh": level})
        final = np.clip(
            self._final_kwh(self.floor_kwh), *self.reachable_kwh(level, day.parts[0].stop * day.slot_hours)
        )
        return self.model_copy(update={"initial_kwh": level, "final_kwh": float(final)})

    def has_memory(self) -> bool:
        return isinstance(self.initial_kwh, Reading) or self._final_kwh(self.floor_kwh) != self.initial_kwh

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        for change in np.diff(planned):
            level = min(max(level + change, min(level, self.floor_kwh)), self.capacity_kwh)
        return float(level)

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        """A level at midnight is a wish of the plan, and no duty of the battery."""
        return Store(self, self.ending_above(-np.inf).envelope(day), day.slot_hours, schedule)

    def bidder(self, span: Day) -> Bidder:
        limits = self.ending_above(-np.inf).envelope(span)
        return _BatteryBidder(
            self, replace(limits, lowest_kwh=np.full(span.slots, self.floor_kwh)), span.slot_hours
        )


class SlowlyRecoveringBattery(Battery):
    """A battery below its floor on a site that cannot recharge it at full power. No file gives one."""

    recovery_kwh: Vector

    def lowest_kwh(self, day: Day) -> Vector:
        return self.recovery_kwh


class _BatteryBidder(StoreBidder):
    """It expects to be asked for its share, by size, of all that the community needs of its batteries."""

    steady_seconds = 0.0

    def __init__(self, battery: Battery, limits: Envelope, hours: float) -> None:
        super().__init__(battery, limits, hours)
        self.storage_kwh = battery.capacity_kwh - battery.floor_kwh

    def _most_kw(self, room_kw: Vector) -> Vector:
        return np.clip(room_kw, self._store.least_kw, self._store.most_kw)

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        spare_kw = -self.storage_kwh * prospect.rest_kw_per_kwh
        costs = Costs(prospect.surplus_price, prospect.shortfall_price, spare_kw)
        self._worth = Worth(
            self._store, costs, self._most_kw(room_kw), prospect.softness, _DOUBT * prospect.span.slot_hours
        )

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        level_kwh = max(self._level_kwh(measured), self._store.lowest[0])
        return bool((room_kw >= self._store.least_kw)[moment.slot :].all()) and self._store.keeps_floors(
            self._most_kw(room_kw), moment.slot, level_kwh
        )

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        hours = max(moment.left_hours, _SHORTEST_HOURS)
        return self._worth.curve(moment, self._level_kwh(measured), hours, self._rated_kw, keeps_reserve=True)
