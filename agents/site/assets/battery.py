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
from agents.site.assets.storage import NOTICEABLE, Envelope, Storage, Store, StoreBidder
from agents.site.assets.wishes import Band, Rank, Wishes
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

    @property
    def ends_lower(self) -> bool:
        """Whether its file asks it to get rid of energy."""
        return self.final_kwh is not None and self.final_kwh < self.initial_kwh

    @property
    def _final_kwh(self) -> float:
        return (
            min(max(self.initial_kwh, self.floor_kwh), self.top_kwh)
            if self.final_kwh is None
            else self.final_kwh
        )

    def problems(self, day: Day) -> Iterable[str]:
        yield from self.level_problems({"final_kwh": self.final_kwh}, {"initial_kwh": self.initial_kwh})
        for key, level in (("max_kwh", self.max_kwh), ("final_kwh", self.final_kwh)):
            if level is not None and exceeds(self.floor_kwh, level):
                floor = f"the floor of {self.floor_kwh:g} kWh that depth_of_discharge sets"
                yield f"{key} is {level:g}, below {floor}"

    def remarks(self, day: Day) -> Iterable[str]:
        band, blur_kwh = self.band(day), NOTICEABLE * self.capacity_kwh
        yield from self.overfull_remarks(self.initial_kwh)
        if self.starts_low:
            back = np.flatnonzero(band.lowest >= self.floor_kwh - blur_kwh)
            outcome = (
                f"is back there by the end of the slot {day.label(back[0])}"
                if len(back)
                else f"can get back only to {band.lowest[-1]:.4g} kWh in the day"
            )
            start = f"starts at {self.initial_kwh:g} kWh, below its floor of {self.floor_kwh:g} kWh"
            yield f"{start}, and {outcome}"
        asked = self.wishes(day).up_to()
        wanted = f"should end the day at {asked.lowest[-1]:.4g} kWh, but"
        if band.lowest[-1] < asked.lowest[-1] - blur_kwh:
            yield f"{wanted} its power and the site's own supply reach only {band.lowest[-1]:.4g} kWh"
        if band.highest[-1] > asked.highest[-1] + blur_kwh:
            yield f"{wanted} may keep up to {band.highest[-1]:.4g} kWh, as the site has no use for the rest"

    def strain(self) -> str:
        return "runs out"

    def asked(self, day: Day) -> tuple[Envelope, Wishes]:
        every, hours = np.ones(day.slots), day.slot_hours * np.arange(1, day.slots + 1)
        bearable = Band(
            min(self.floor_kwh, self.initial_kwh) * every, max(self.top_kwh, self.initial_kwh) * every
        )
        # The floor, or the quickest way back to it.
        floor_kwh = np.minimum(
            self.floor_kwh, self.initial_kwh + self.charge_efficiency * self.charge_kw * hours
        )
        least_kwh, most_kwh = -np.inf * every, np.inf * every
        if self._least_end is not None:
            least_kwh[-1] = min(self._least_end, self.top_kwh)
        else:
            for last in (part.stop - 1 for part in day.parts):
                if self.final_kwh is not None:
                    least_kwh[last] = most_kwh[last] = self.final_kwh
                else:
                    most_kwh[last] = max(self.initial_kwh, floor_kwh[last])
                    least_kwh[last] = min(most_kwh[last], self.top_kwh)
        ends = {Rank.END: Band.above(least_kwh), Rank.EXACT: Band.below(most_kwh)}
        wishes = Wishes(bearable, {Rank.RESERVE: Band.above(floor_kwh), **ends})
        band = wishes.up_to()
        limits = Envelope(
            self.charge_kw * every,
            self.discharge_kw * every,
            band.lowest,
            band.highest,
            np.arange(day.slots) - 1,
            self.initial_kwh * np.eye(1, day.slots)[0],
            self.top_kwh,
            0 * every,
            0 * every,
        )
        return limits, wishes

    def chooses_midnight(self, look_ahead: bool) -> bool:
        return look_ahead and self.final_kwh is None

    def starting_at(self, level: float, day: Day) -> Self:
        level = self.carried_kwh(level, self.initial_kwh)
        if self._least_end is not None:
            return self.model_copy(update={"initial_kwh": level})
        final = np.clip(self._final_kwh, *self.reachable_kwh(level, day.parts[0].stop * day.slot_hours))
        return self.model_copy(update={"initial_kwh": level, "final_kwh": float(final)})

    def has_memory(self) -> bool:
        return isinstance(self.initial_kwh, Reading) or self._final_kwh != self.initial_kwh

    def at_midnight(self, level: float, planned: Vector, hours: float) -> float:
        for change in np.diff(planned):
            level = min(max(level + change, min(level, self.floor_kwh)), max(level, self.top_kwh))
        return float(level)

    def device(self, day: Day, schedule: dict[str, list[float]] | None, expected: Self | None) -> Device:
        """A level at midnight is a wish of the plan, and no duty of the battery."""
        return Store(self, self.ending_above(-np.inf).asked(day)[0], day.slot_hours, schedule)

    def bidder(self, span: Day) -> Bidder:
        limits = self.ending_above(-np.inf).asked(span)[0]
        return _BatteryBidder(
            self, replace(limits, lowest_kwh=np.full(span.slots, self.floor_kwh)), span.slot_hours
        )


class _BatteryBidder(StoreBidder):
    """It expects to be asked for its share, by size, of all that the community needs of its batteries."""

    steady_seconds = 0.0

    def __init__(self, battery: Battery, limits: Envelope, hours: float) -> None:
        super().__init__(battery, limits, hours)
        self.storage_kwh = battery.top_kwh - battery.floor_kwh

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
