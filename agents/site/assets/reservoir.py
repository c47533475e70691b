"""What one more unit in a store is worth, by dynamic programming backwards over its level.

Batteries, cars and warm buildings are all such stores. In each slot, one meets any of the past days' prices.
A slot's cost is convex and straight between the changes of level Δ₀ ≤ Δ₁ ≤ …, with slopes c₁ ≤ c₂ ≤ …, so the
worth w of the level x before the slot follows from that after it, w', with no search:

    w(x) = kept · mean over the days of min over k of max(cₖ, w'(kept · x + drift + Δₖ)),   c₀ = −∞
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agents.site.assets.bidder import CURVE_POINTS, OVERRULING, URGENT, Curve, Moment
from common.market.slots import Vector

# Levels lie just inside their bounds, where rounding cannot push them out.
_LEVELS = np.linspace(1e-6, 1 - 1e-6, 25)
_NARROWEST = 1e-6  # of a range of levels, so that it has an inside
_OUT_OF_REACH = 3.0  # times the dearest price: the worth of a level from which a bound cannot be kept
_BEYOND_THE_MARKET = np.array([URGENT, 2 * URGENT, OVERRULING, 2 * OVERRULING])


@dataclass(frozen=True)
class Reservoir:
    """By slot: `level = kept · level before + drift + filling · draw`, or `emptying` for a negative draw."""

    slot_hours: float
    kept: float
    drift: Vector
    filling: Vector
    emptying: Vector
    least_kw: Vector
    most_kw: Vector
    lowest: Vector  # at the slot's end
    highest: Vector
    goes_on: NDArray[np.bool_]  # the next slot starts from this one's level, as it does unless a car leaves
    wear_per_kwh: float = 0.0

    def needed(self, most_kw: Vector) -> Vector:
        """The level at each slot's end from which this much power keeps every later floor."""
        gained = (self.drift + most_kw * np.where(most_kw > 0, self.filling, self.emptying)).tolist()
        needed, highest = self.lowest.tolist(), self.highest.tolist()
        for slot in np.flatnonzero(self.goes_on[:-1] & (self.kept > 0))[::-1].tolist():
            before = (needed[slot + 1] - gained[slot + 1]) / self.kept
            needed[slot] = max(needed[slot], min(before, highest[slot]))
        return np.array(needed)

    def keeps_floors(self, most_kw: Vector, slot: int, level: float) -> bool:
        """From this level at the slot's start, until its level is no longer its own."""
        gained = self.drift + most_kw * np.where(most_kw > 0, self.filling, self.emptying)
        for later in range(slot, len(gained)):
            level = min(self.kept * level + gained[later], self.highest[later])
            if level < self.lowest[later] - _NARROWEST:
                return False
            if not self.goes_on[later]:
                break
        return True


@dataclass(frozen=True)
class Costs:
    """Tables by past day and slot: a kWh costs `low` up to a draw of `kink_kw`, and `high` beyond it."""

    low: Vector
    high: Vector
    kink_kw: Vector

    @staticmethod
    def taking(prices: Vector) -> "Costs":
        """For one whose draw does not move the price."""
        return Costs(prices, prices, 0 * prices)


class Worth:
    """Of a unit of level at each slot's end, and the curve that follows from it."""

    def __init__(
        self, reservoir: Reservoir, costs: Costs, most_kw: Vector, softness: float, doubt: float = 0.0
    ) -> None:
        """`most_kw` is the draw that it counts on in later slots. `doubt` is the chance, in each slot,
        that the past days mislead, and a unit is merely worth the middle of its costs.
        """
        self._reservoir, self._softness = reservoir, softness
        self._needed = reservoir.needed(most_kw)
        width = np.maximum(reservoir.highest - self._needed, _NARROWEST)
        self._levels = self._needed[:, None] + width[:, None] * _LEVELS
        self._worth = np.zeros_like(self._levels)
        changes, slopes = _pieces(reservoir, costs, most_kw)
        self._worth[-1] = reservoir.goes_on[-1] * np.median(slopes[-1])
        middle = (slopes[:, 0].mean() + slopes[:, -1].mean()) / 2
        cap = _OUT_OF_REACH * np.abs(slopes).max()
        edges = np.column_stack([self._needed, self._levels[:, 1:-1], self._needed + width])
        changes += reservoir.drift[:, None, None, None]
        for slot in np.flatnonzero(reservoir.goes_on[:-1])[::-1].tolist():
            after = slot + 1
            reached = reservoir.kept * self._levels[slot] + changes[after]
            later = np.interp(reached, edges[after], self._worth[after], cap, -cap)
            best = np.minimum(later[0], np.maximum(later[1:], slopes[after]).min(axis=0))
            self._worth[slot] = reservoir.kept * (
                best.sum(axis=0) * ((1 - doubt) / len(best)) + doubt * middle
            )

    def curve(
        self,
        moment: Moment,
        level: float,
        hours: float,
        range_kw: tuple[float, float],
        *,
        keeps_reserve: bool = False,
    ) -> Curve:
        """For a draw within `range_kw` that is held for `hours`, which may run on into the next slot.

        What it needs for later floors is a duty, or else a reserve, which goes to a peak that comes early.
        """
        store, slot = self._reservoir, moment.slot
        share = hours / store.slot_hours
        kept = store.kept**share
        if store.kept < 1:
            share = (1 - kept) / (1 - store.kept)
        idle = kept * level + share * store.drift[slot]
        filling, emptying = share * store.filling[slot], share * store.emptying[slot]
        least_kw, most_kw = range_kw

        def to_reach(goal: float) -> float:
            return float(min(max((goal - idle) / (filling if goal > idle else emptying), least_kw), most_kw))

        needed = self._needed[slot]
        if store.goes_on[slot]:
            needed += (
                max(self._needed[slot + 1] - needed, 0) * max(hours - moment.left_hours, 0) / store.slot_hours
            )
        top_kw = max(to_reach(store.highest[slot]), 0.0)  # above its top, it only waits
        duty_kw = min(to_reach(needed), top_kw)
        floor_kw = min(to_reach(store.lowest[slot]), duty_kw)
        reserve_kw = floor_kw if keeps_reserve else duty_kw
        turn_kw = min(max(0.0, duty_kw), top_kw)
        taken_kw = top_kw + (turn_kw - top_kw) * CURVE_POINTS
        given_kw = turn_kw + (duty_kw - turn_kw) * CURVE_POINTS
        levels, worth, wear = self._levels[slot], self._worth[slot], store.wear_per_kwh
        bids = np.interp(idle + filling * taken_kw, levels, worth) * (filling / hours) - wear
        asks = np.interp(idle + emptying * given_kw, levels, worth) * (emptying / hours) + wear
        draw_kw = np.concatenate([taken_kw, given_kw, [duty_kw, reserve_kw, reserve_kw, min(floor_kw, 0.0)]])
        prices = np.concatenate([bids, np.maximum(asks, bids[-1]), _BEYOND_THE_MARKET])
        prices -= draw_kw * (self._softness / (max(most_kw, -least_kw) or 1.0))
        return Curve(np.maximum.accumulate(prices), draw_kw)


def _pieces(store: Reservoir, costs: Costs, most_kw: Vector) -> tuple[Vector, Vector]:
    """By slot, piece and past day: the four changes of level, and the cost of a unit between them."""
    least_kw = np.minimum(store.least_kw, most_kw)
    kink_kw = np.clip(costs.kink_kw, least_kw, most_kw)
    turn_kw = np.clip(0.0, least_kw, most_kw)
    ends_kw = np.array(
        np.broadcast_arrays(least_kw, np.minimum(kink_kw, turn_kw), np.maximum(kink_kw, turn_kw), most_kw)
    )
    changes = ends_kw * np.where(ends_kw > 0, store.filling, store.emptying)

    def charging(price: Vector) -> Vector:
        return (price + store.wear_per_kwh) * store.slot_hours / store.filling

    def discharging(price: Vector) -> Vector:
        return (price - store.wear_per_kwh) * store.slot_hours / store.emptying

    middle = np.where(kink_kw > turn_kw, charging(costs.low), discharging(costs.high))
    # At a negative price, losses would pay for charging and discharging at once.
    slopes = np.maximum.accumulate([discharging(costs.low), middle, charging(costs.high)])
    return changes.transpose(2, 0, 1)[..., None].copy(), slopes.transpose(2, 0, 1)[..., None].copy()
