"""A heat pump on a real day and in the live market. Cooling is heating with all temperatures negated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agents.site.assets.bidder import Bidder, Curve, Moment, Prospect, plausible, plausible_power
from agents.site.assets.device import Choice, Device
from agents.site.assets.reservoir import Costs, Reservoir, Worth
from agents.steer.signals import Command, Measurement
from common.market.slots import Vector

HEATING, COOLING = 1, -1

_FELT_C = 0.5  # outside the band: what someone in the building would feel
_PREHEAT_HOURS = 2  # a thermostat's head start on a set point that rises
_INDOORS_C = (-10.0, 45.0)  # outside this, a reading is faulty or in another unit,
_BEYOND_THE_BAND_C = 20.0  # unless it is this near to the band of a tank or a cold store
_COUNTED_ON = 0.8  # of its power, as the weather may be colder than forecast
_SHORTEST_HOURS = 0.5  # over which it makes up a temperature, as sensors report in coarse steps


@dataclass(frozen=True)
class Ways:
    stores: Mapping[int, Reservoir]  # for each way in which it can work, with that sign on its temperatures
    meant: Sequence[int]  # the way of each slot

    def forced(self, slot: int, indoor_c: float, margin_c: float = 0.0) -> int | None:
        """The way back into the band, from further outside it than the margin."""
        outside = (
            way for way, store in self.stores.items() if way * indoor_c < store.lowest[slot] - margin_c
        )
        return next(outside, None)


class Thermostat(Device):
    """It overrules the plan at either end of the band. Without a plan it holds the end that costs least."""

    def __init__(self, ways: Ways, initial_c: float, planned_kw: Sequence[float] | None) -> None:
        super().__init__(len(ways.meant))
        self._ways, self._planned_kw, self._indoor_c = ways, planned_kw, initial_c
        self._told: int | None = None

    def hear(self, command: Command | None) -> None:
        self._told = {"run": HEATING, "cool": COOLING}.get(command.mode) if command else None

    def _idle_c(self, slot: int) -> float:
        way, store = next(iter(self._ways.stores.items()))
        return float(store.kept * self._indoor_c + way * store.drift[slot])

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        idle_c, meant = self._idle_c(slot), self._told or self._ways.meant[slot]
        way = self._way = self._ways.forced(slot, idle_c) or meant
        store = self._ways.stores[way]

        def to_reach_kw(level: float) -> float:
            return float(min(max((level - way * idle_c) / store.filling[slot], 0.0), store.most_kw[slot]))

        set_point = store.lowest[slot : slot + 1 + round(_PREHEAT_HOURS / store.slot_hours)].max()
        wish_kw = self._planned_kw[slot] if self._planned_kw else to_reach_kw(set_point)
        duty_kw = to_reach_kw(store.lowest[slot])
        most_kw = to_reach_kw(store.highest[slot]) if way == meant else duty_kw
        return Choice(-most_kw, -wish_kw, -duty_kw, can_stop=True)

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        return Measurement(-supply_kw, self._indoor_c)

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        moved_c = -self._way * self._ways.stores[self._way].filling[slot] * supply_kw
        self.levels[slot] = self._indoor_c = self._idle_c(slot) + moved_c
        if way := self._ways.forced(slot, self._indoor_c, _FELT_C):
            felt = f"more than {_FELT_C:g} °C"
            self.failed = f"fell {felt} below min_c" if way == HEATING else f"rose {felt} above max_c"


class HeatBidder(Bidder):
    """It works the way that the forecast calls for, unless the band is clearly left on the other side."""

    def __init__(self, ways: Ways) -> None:
        self._ways, self._way = ways, ways.meant[0]
        self._holding_kw = {
            way: np.clip(((1 - store.kept) * store.lowest - store.drift) / store.filling, 0.0, store.most_kw)
            for way, store in ways.stores.items()
        }
        way, store = next(iter(ways.stores.items()))
        self._max_kw, band_c = store.most_kw, way * np.concatenate([store.lowest, store.highest])
        self._supplied_kw = self._max_kw
        self._credible_c = (
            min(_INDOORS_C[0], band_c.min() - _BEYOND_THE_BAND_C),
            max(_INDOORS_C[1], band_c.max() + _BEYOND_THE_BAND_C),
        )

    def expected_kw(self) -> Vector:
        return np.asarray(np.sum(list(self._holding_kw.values()), axis=0))

    def claim_kw(self) -> Vector:
        return self._max_kw - self.expected_kw()

    def count_on(self, least_kw: Vector, most_kw: Vector) -> None:
        self._supplied_kw = np.clip(most_kw, 0.0, self._supplied_kw)

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        self._worths = {}
        for way, store in self._ways.stores.items():
            most_kw = np.minimum(self._holding_kw[way] + np.maximum(room_kw, 0.0), _COUNTED_ON * self._max_kw)
            most_kw = np.minimum(most_kw, self._supplied_kw)
            self._worths[way] = Worth(store, Costs.taking(prospect.prices), most_kw, prospect.softness)

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        return plausible_power(measured, 0.0, self._max_kw.max())

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        indoor_c = plausible("indoor temperature", measured.level, *self._credible_c, "°C")
        way = self._way = self._ways.forced(moment.slot, indoor_c, _FELT_C) or self._ways.meant[moment.slot]
        hours = max(moment.left_hours, min(_SHORTEST_HOURS, self._ways.stores[way].slot_hours))
        return self._worths[way].curve(moment, way * indoor_c, hours, (0.0, self._max_kw[moment.slot]))

    def command(self, draw_kw: float) -> Command:
        if draw_kw <= 0:
            return Command("hold")
        return Command("run" if self._way == HEATING else "cool", draw_kw)
