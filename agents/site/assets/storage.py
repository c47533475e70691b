"""What batteries and vehicles share: equations (8)-(12), within limits that vary by slot."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import StrictBool

from agents.site.assets.base import Asset, Part
from agents.site.assets.bidder import Bidder, Moment, plausible, plausible_power
from agents.site.assets.device import Choice, Device
from agents.site.assets.reservoir import Reservoir
from agents.solving.program import Indices, Linear, Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import Fraction, NonNegative

_SHORT = 1e-3  # of the capacity: less is nothing that an owner would notice
_OVERFULL = 0.05  # of the capacity: a level further outside it is a faulty reading


@dataclass(frozen=True)
class Envelope:
    """What a store's keys mean on one day, with one value a slot."""

    charge_kw: Vector
    discharge_kw: Vector
    lowest_kwh: Vector  # at the slot's end
    highest_kwh: Vector
    carried_from: Indices  # the slot on whose last level each one starts, or -1
    brought_kwh: Vector  # added to that: a first level, or less what a trip has used

    @property
    def leaves_on_trip(self) -> Vector:
        """1 in the last slot before each trip. Among equal schedules, it leaves with the least."""
        slots = np.arange(len(self.carried_from))
        return np.isin(slots, self.carried_from[self.carried_from != slots - 1]).astype(float)


class Storage(Asset):
    capacity_kwh: NonNegative
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Fraction = 1.0
    discharge_efficiency: Fraction = 1.0
    wear_per_kwh: NonNegative = 0.0
    charges_from_grid: StrictBool = True
    discharges_to_grid: StrictBool = True

    level_key = "energy_kwh"
    start_key = "initial_kwh"

    def envelope(self, day: Day) -> Envelope:
        raise TypeError(f"{type(self).__name__} has no envelope")

    def reachable_kwh(self, start_kwh: float, hours: float) -> tuple[float, float]:
        """The lowest and the highest level that its power allows after so many hours."""
        return (
            start_kwh - hours * self.discharge_kw / self.discharge_efficiency,
            start_kwh + hours * self.charge_kw * self.charge_efficiency,
        )

    def add_to(self, program: Program, day: Day) -> Part:
        hours = day.slot_hours
        limits = self.envelope(day)
        charge, discharge = (
            program.variables(0.0, most, cost=hours * self.wear_per_kwh, tie_break=1.0)
            for most in (limits.charge_kw, limits.discharge_kw)
        )
        energy = program.variables(limits.lowest_kwh, limits.highest_kwh, tie_break=limits.leaves_on_trip)
        stored = hours * (self.charge_efficiency * charge - discharge * (1 / self.discharge_efficiency))
        before = Linear.of(energy.columns[limits.carried_from]) * (limits.carried_from >= 0).astype(float)
        program.equate(energy - before - stored, limits.brought_kwh)
        if self.charge_kw and self.discharge_kw:
            charging, discharging = (
                power * (1 / np.where(most > 0, most, most.max() or 1.0))
                for power, most in ((charge, limits.charge_kw), (discharge, limits.discharge_kw))
            )
            program.limit(charging + discharging, ceiling=1.0)
        return Part(
            discharge - charge,
            schedule={"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
            plant_kw=limits.discharge_kw * self.discharges_to_grid,
            driven_kw=discharge,
            spare_kw=energy * (self.spare_share() * self.discharges_to_grid / hours),
        )

    def spare_share(self) -> float:
        """How much of its energy counts towards the paper's export cap."""
        return 1.0


class Store(Device):
    """`limits` are its duties and its physics. It keeps a wish only as far as they allow."""

    def __init__(
        self,
        storage: Storage,
        limits: Envelope,
        hours: float,
        schedule: dict[str, list[float]] | None,
        goal_kwh: Vector | None = None,
    ) -> None:
        """On its factory setting it charges to `goal_kwh` at once, or else evens out the site's meter."""
        super().__init__(len(limits.charge_kw))
        self._storage, self._limits, self._hours, self._goal_kwh = storage, limits, hours, goal_kwh
        self._planned_kw = np.subtract(schedule["discharge_kw"], schedule["charge_kw"]) if schedule else None
        self.responds = goal_kwh is None
        self._needed_kwh = limits.lowest_kwh.copy()  # to keep every later floor at full power
        for slot, source in reversed(list(enumerate(limits.carried_from))):
            if source >= 0:
                gain_kwh = (
                    limits.brought_kwh[slot] + hours * storage.charge_efficiency * limits.charge_kw[slot]
                )
                self._needed_kwh[source] = max(self._needed_kwh[source], self._needed_kwh[slot] - gain_kwh)

    def _before_kwh(self, slot: int) -> float:
        source = self._limits.carried_from[slot]
        return float(self._limits.brought_kwh[slot] + (self.levels[source] if source >= 0 else 0.0))

    def _supply_kw(self, slot: int, level_kwh: float) -> float:
        """What takes it to this level, as far as its power allows."""
        change_kw = (level_kwh - self._before_kwh(slot)) / self._hours
        storage = self._storage
        limits = self._limits
        if change_kw > 0:
            return -float(min(change_kw / storage.charge_efficiency, limits.charge_kw[slot]))
        return float(min(-change_kw * storage.discharge_efficiency, limits.discharge_kw[slot]))

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        if self._planned_kw is not None:
            wish_kw = self._planned_kw[slot]
        else:
            wish_kw = (
                -surplus_kw
                if self._goal_kwh is None
                else min(self._supply_kw(slot, self._goal_kwh[slot]), 0.0)
            )
        least_kw = self._supply_kw(slot, self._limits.highest_kwh[slot])
        return Choice(least_kw, wish_kw, max(least_kw, self._supply_kw(slot, self._needed_kwh[slot])))

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(-supply_kw, self._before_kwh(slot))

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        storage = self._storage
        rate = 1 / storage.discharge_efficiency if supply_kw > 0 else storage.charge_efficiency
        self.levels[slot] = self._before_kwh(slot) - self._hours * rate * supply_kw
        self.cost += self._hours * storage.wear_per_kwh * abs(supply_kw)
        if self.levels[slot] < self._limits.lowest_kwh[slot] - _SHORT * storage.capacity_kwh:
            self.failed = "could not be charged in time"


class StoreBidder(Bidder):
    def __init__(self, storage: Storage, limits: Envelope, hours: float) -> None:
        every = np.ones(len(limits.charge_kw))
        goes_on = np.append(
            limits.carried_from[1:] == np.arange(len(every) - 1), limits.carried_from[-1] >= 0
        )
        self._capacity_kwh = float(limits.highest_kwh.max())
        self._rated_kw = -float(limits.discharge_kw.max()), float(limits.charge_kw.max())
        self._store = Reservoir(
            slot_hours=hours,
            kept=1.0,
            drift=0 * every,
            filling=hours * storage.charge_efficiency * every,
            emptying=hours / storage.discharge_efficiency * every,
            least_kw=-limits.discharge_kw,
            most_kw=limits.charge_kw,
            lowest=limits.lowest_kwh,
            highest=limits.highest_kwh,
            goes_on=goes_on,
            wear_per_kwh=storage.wear_per_kwh,
        )

    def count_on(self, least_kw: Vector, most_kw: Vector) -> None:
        store = self._store
        self._store = replace(
            store,
            least_kw=np.clip(least_kw, store.least_kw, 0.0),
            most_kw=np.clip(most_kw, 0.0, store.most_kw),
        )

    def _level_kwh(self, measured: Measurement) -> float:
        slack_kwh = _OVERFULL * self._capacity_kwh
        return plausible("level", measured.level, -slack_kwh, self._capacity_kwh + slack_kwh, "kWh")

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return plausible_power(measured, *self._rated_kw)

    def command(self, draw_kw: float) -> Command:
        return Command("charge" if draw_kw > 0 else "discharge" if draw_kw < 0 else "hold", abs(draw_kw))
