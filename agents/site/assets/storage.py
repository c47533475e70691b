"""What batteries and vehicles share: equations (8)-(12), within limits that vary by slot."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from pydantic import StrictBool

from agents.site.assets.base import Asset, Part, Rating, exceeds
from agents.site.assets.bidder import Bidder, Moment, plausible, plausible_power
from agents.site.assets.device import Choice, Device
from agents.site.assets.reservoir import Reservoir
from agents.site.assets.wishes import Wishes
from agents.solving.program import Indices, Linear, Program
from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector
from common.system.tomlfile import Fraction, NonNegative

NOTICEABLE = 1e-3  # of the capacity: less is nothing that an owner would notice
# Times the capacity. A start below it may be a charge limit given as the capacity; above, it is another unit.
_MOST_START = 2
_NUDGE = 1e-5  # of its top: a start this little above it is a solver's rounding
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
    top_kwh: float  # it is charged no higher, though it may start higher
    least_on_kw: Vector  # of its charger
    forced_kw: Vector  # the least that it charges, once the site has decided where the charger is on

    @property
    def needs_switches(self) -> bool:
        return bool(self.least_on_kw.any() or exceeds(self.highest_kwh, self.top_kwh).any())

    @property
    def leaves_on_trip(self) -> Vector:
        """1 in the last slot before each trip. Among equal schedules, it leaves with the least."""
        slots = np.arange(len(self.carried_from))
        return np.isin(slots, self.carried_from[self.carried_from != slots - 1]).astype(float)


class Storage(Asset):
    capacity_kwh: NonNegative
    max_kwh: NonNegative | None = None
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Fraction = 1.0
    discharge_efficiency: Fraction = 1.0
    wear_per_kwh: NonNegative = 0.0
    charges_from_grid: StrictBool = True
    discharges_to_grid: StrictBool = True

    level_key = "energy_kwh"
    start_key = "initial_kwh"

    @property
    def top_kwh(self) -> float:
        return self.capacity_kwh if self.max_kwh is None else self.max_kwh

    def asked(self, day: Day) -> tuple[Envelope, Wishes]:
        """Its limits with every wish met and every switch open, and those wishes."""
        raise TypeError(f"{type(self).__name__} has no envelope")

    def wishes(self, day: Day) -> Wishes:
        return self.asked(day)[1]

    def envelope(self, day: Day) -> Envelope:
        """With what the site has granted and decided."""
        limits = self.asked(day)[0]
        if self._granted:
            limits = replace(limits, lowest_kwh=self._granted.lowest, highest_kwh=self._granted.highest)
        if self._on is None:
            return limits
        return replace(
            limits,
            charge_kw=limits.charge_kw * self._on,
            discharge_kw=limits.discharge_kw * ~(self._on & (limits.least_on_kw > 0)),
            highest_kwh=np.minimum(limits.highest_kwh, np.where(self._on, limits.top_kwh, np.inf)),
            forced_kw=limits.least_on_kw * self._on,
        )

    def level_problems(
        self, targets: dict[str, float | None], starts: dict[str, float | None]
    ) -> Iterable[str]:
        """Of the levels that it is asked to reach, and of those that it is said to have, by key."""
        top = f"{'capacity_kwh' if self.max_kwh is None else 'max_kwh'} of {self.top_kwh:g}"
        capacity = f"capacity_kwh of {self.capacity_kwh:g}"
        if self.top_kwh > self.capacity_kwh:
            yield f"max_kwh is {self.top_kwh:g}, above {capacity}; give it in kWh, not in percent"
        for key, level in targets.items():
            if level is not None and level > self.top_kwh:
                yield f"{key} is {level:g}, above {top}"
        for key, level in starts.items():
            if level is not None and level > _MOST_START * self.capacity_kwh:
                yield f"{key} is {level:g}, above {capacity}; give it in kWh"

    def carried_kwh(self, level: float, given_kwh: float) -> float:
        """A level from the day before, within what the capacity and the file's own start make credible."""
        most_kwh = max(self.capacity_kwh, given_kwh) if level > (1 + _NUDGE) * self.top_kwh else self.top_kwh
        return min(max(level, 0.0), most_kwh)

    def overfull_remarks(self, start_kwh: float) -> Iterable[str]:
        if start_kwh > self.top_kwh + NOTICEABLE * self.capacity_kwh:
            yield (
                f"starts at {start_kwh:g} kWh, above its top of {self.top_kwh:g} kWh, and is not charged "
                "until it is below that"
            )

    def ratings(self) -> list[Rating]:
        return [Rating.of(self, "charge_kw"), Rating.of(self, "discharge_kw", supplies=True)]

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
            program.variables(least, most, cost=hours * self.wear_per_kwh, tie_break=1.0)
            for least, most in ((limits.forced_kw, limits.charge_kw), (0.0, limits.discharge_kw))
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
        is_open = self._on is None and limits.needs_switches
        return Part(
            discharge - charge,
            schedule={"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
            plant_kw=limits.discharge_kw * self.discharges_to_grid,
            driven_kw=discharge,
            spare_kw=energy * (self.spare_share() * self.discharges_to_grid / hours),
            level=energy,
            switches=_charger_switches(program, limits, charge, discharge, energy) if is_open else None,
        )

    def spare_share(self) -> float:
        """How much of its energy counts towards the paper's export cap."""
        return 1.0


def _charger_switches(
    program: Program, limits: Envelope, charge: Linear, discharge: Linear, energy: Linear
) -> Linear:
    """A charger is on at its least power or more, and only below the top.

    One with a least power would rather run in few slots. Any other would rather be free to charge.
    """
    has_least = limits.least_on_kw > 0
    on = program.variables(0.0, np.sign(limits.charge_kw), unit=1.0, tie_break=np.where(has_least, 1.0, -1.0))
    program.limit(charge - limits.charge_kw * on, ceiling=0.0)
    program.limit(charge - limits.least_on_kw * on, floor=0.0)
    program.limit(discharge + has_least * limits.discharge_kw * on, ceiling=limits.discharge_kw)
    program.limit(
        energy + np.maximum(limits.highest_kwh - limits.top_kwh, 0.0) * on, ceiling=limits.highest_kwh
    )
    return on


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
        before_kwh = self._limits.brought_kwh[slot] + (self.levels[source] if source >= 0 else 0.0)
        return max(float(before_kwh), 0.0)  # a car that left with too little was charged on the way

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
        least_kw = min(self._supply_kw(slot, self._limits.top_kwh), 0.0)
        most_kw = max(least_kw, self._supply_kw(slot, self._needed_kwh[slot]))
        return Choice(
            least_kw, wish_kw, most_kw, min(self._limits.least_on_kw[slot], -least_kw), can_stop=True
        )

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(-supply_kw, self._before_kwh(slot))

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        storage = self._storage
        rate = 1 / storage.discharge_efficiency if supply_kw > 0 else storage.charge_efficiency
        self.levels[slot] = self._before_kwh(slot) - self._hours * rate * supply_kw
        self.cost += self._hours * storage.wear_per_kwh * abs(supply_kw)
        if self.levels[slot] < self._limits.lowest_kwh[slot] - NOTICEABLE * storage.capacity_kwh:
            self.failed = "could not be charged in time"


class StoreBidder(Bidder):
    def __init__(self, storage: Storage, limits: Envelope, hours: float) -> None:
        every = np.ones(len(limits.charge_kw))
        goes_on = np.append(
            limits.carried_from[1:] == np.arange(len(every) - 1), limits.carried_from[-1] >= 0
        )
        self._capacity_kwh = max(float(limits.highest_kwh.max()), storage.capacity_kwh)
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
            highest=np.where(limits.highest_kwh > 0, limits.top_kwh, 0.0),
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
