"""Sharing metered energy after the fact.

In each slot as much is shared as gains both sides: those who gain most come first, and equals share pro rata.
That comes down to a price, and the share that those who bid or ask just that price get. Both are found from
sums alone, and only from their signs and ratios, so each sum may be scaled by any factor.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from common.market.charges import Rates
from common.market.slots import Vector

PROBES, PRICE_ROUNDS = 15, 7  # prices tried at once, which cuts the range to a sixteenth; and how often
_LARGEST_STEP = (PROBES + 1) ** PRICE_ROUNDS // 2 - 1  # over a hundred times the typical price
_PRICE_DIGITS = 5  # after the first of the typical price
METER_DECIMALS = 6  # of a kW
_BALANCED_KW = 0.5 * 10.0**-METER_DECIMALS  # a sum of readings that is smaller is a float's rounding


def as_meter_shows(trade_kw: Vector, meter_kw: Vector) -> Vector:
    """The part of a trade that lies between zero and the meter's net inflow."""
    return np.clip(trade_kw, np.minimum(meter_kw, 0.0), np.maximum(meter_kw, 0.0))


@dataclass(frozen=True)
class PriceScale:
    """Prices count in whole steps, so that equal tariffs are exactly equal."""

    typical_price: float

    @property
    def _steps_a_unit(self) -> float:
        return float(10.0 ** (_PRICE_DIGITS - math.floor(math.log10(self.typical_price))))

    def steps(self, prices: Vector) -> Vector:
        return np.clip(np.round(prices * self._steps_a_unit), -_LARGEST_STEP, _LARGEST_STEP)

    def prices(self, steps: Vector) -> Vector:
        return steps / self._steps_a_unit + 0.0


@dataclass(frozen=True)
class MeterBid:
    """By slot: a member's net inflow, and the price in steps up to which it buys or from which it sells."""

    meter_kw: Vector
    limit: Vector

    @staticmethod
    def of(
        meter_kw: Vector,
        buy_price: Vector,
        sell_price: Vector,
        limit_kw: float,
        rates: Rates,
        scale: PriceScale,
    ) -> "MeterBid":
        limit = np.where(meter_kw > 0, rates.highest_bid(buy_price), rates.lowest_ask(sell_price))
        return MeterBid(np.clip(meter_kw, -limit_kw, limit_kw).round(METER_DECIMALS), scale.steps(limit))

    def excess_kw(self, probes: Vector) -> Vector:
        """Its net demand just above each of these prices."""
        return np.where((self.limit > probes) == (self.meter_kw > 0), self.meter_kw, 0.0)

    def sides_kw(self, price: Vector) -> Vector:
        """The net demand that gains at this price; and the demand and the supply that are indifferent."""
        gains, indifferent = self.meter_kw * (self.limit - price) > 0, self.limit == price
        sides = self.meter_kw, np.maximum(self.meter_kw, 0), np.maximum(-self.meter_kw, 0)
        return np.where([gains, indifferent, indifferent], sides, 0.0)

    def shared_kw(self, price: Vector, share: Vector) -> Vector:
        """What it takes from the others. A share is of indifferent demand, or below zero of such supply."""
        firm_kw, demand_kw, supply_kw = self.sides_kw(price)
        return np.asarray(firm_kw + share * np.where(share > 0, demand_kw, supply_kw) + 0.0)


def find_price(expected: Vector) -> Generator[Vector, Vector, Vector]:
    """Yields probes and is sent the summed `excess_kw`. Of the prices that clear, it finds the nearest."""
    lowest = np.full(len(expected), -_LARGEST_STEP - 1.0)
    for left in reversed(range(PRICE_ROUNDS)):
        width = (PROBES + 1) ** left
        probes = lowest + width * np.arange(1, PROBES + 1)[:, None] - 1
        excess_kw = yield probes
        too_low = excess_kw > np.where(probes < expected, -_BALANCED_KW, _BALANCED_KW)
        lowest = lowest + width * too_low.sum(axis=0)
    return lowest


def find_share(sides_kw: Vector) -> Vector:
    """From the summed sides: how much of the indifferent ones it takes to balance those who gain."""
    firm_kw, demand_kw, supply_kw = sides_kw
    other_kw = np.where(firm_kw < 0, demand_kw, supply_kw)
    share = np.divide(-firm_kw, other_kw, out=np.zeros_like(firm_kw), where=other_kw > _BALANCED_KW)
    return np.asarray(np.clip(share, -1, 1) * (np.abs(firm_kw) > _BALANCED_KW) + 0.0)


def clear_meters(bids: Sequence[MeterBid], expected: Vector) -> tuple[Vector, list[Vector]]:
    """The price in steps and what each member takes, for one who may see every meter."""
    search = find_price(expected)
    probes = next(search)
    try:
        while True:
            probes = search.send(np.sum([bid.excess_kw(probes) for bid in bids], axis=0))
    except StopIteration as found:
        price = found.value
    share = find_share(np.sum([bid.sides_kw(price) for bid in bids], axis=0))
    return price, [bid.shared_kw(price, share) for bid in bids]
