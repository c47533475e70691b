"""The live market's arithmetic: net demand on a public ladder of prices, and where its sum crosses zero."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from common.market.slots import Vector

# Steps lie a fiftieth of the typical price apart around it, and ever wider towards 100 times that either way.
STEPS = 201
_FINEST = 0.02
_STRETCH = 6.5  # with which the ladder reaches that far


@lru_cache(maxsize=8)
def ladder(typical_price: float) -> Vector:
    half = (STEPS - 1) / 2
    offsets = np.sinh(np.linspace(-_STRETCH, _STRETCH, STEPS)) * _FINEST * half / _STRETCH
    return np.asarray(typical_price * (1 + offsets))


@dataclass(frozen=True)
class LiveBid:
    """What a member adds to one tick's sum, or that sum.

    The first tick of a slot also reports on the slot before, so that batteries learn what the community
    asks of them. In every other tick both numbers are zero.
    """

    demand_kw: Vector  # at each step of the ladder; it never rises with the price
    rest_kw: float = 0.0  # the mean net inflow, without that of batteries
    storage_kwh: float = 0.0  # the size of the batteries that were steered

    @staticmethod
    def nothing() -> "LiveBid":
        return LiveBid(np.zeros(STEPS))


@dataclass(frozen=True)
class LiveOutcome:
    price_per_kwh: float
    rest_kw_per_kwh: float | None = None  # in the first tick of a slot, if any member has a battery


def crossing(prices: Vector, demand_kw: Vector) -> float:
    """Demand is straight between steps. Of a range where it is zero, the most typical price counts."""
    above, below = np.flatnonzero(demand_kw > 0), np.flatnonzero(demand_kw < 0)
    last = above[-1] if len(above) else -1
    first = below[0] if len(below) else len(prices)
    if first - last != 1 or not (len(above) and len(below)):
        return float(prices[np.clip(min(max(len(prices) // 2, last + 1), first - 1), 0, len(prices) - 1)])
    share = demand_kw[last] / (demand_kw[last] - demand_kw[first])
    return float(prices[last] + share * (prices[first] - prices[last]))


def clear(total: LiveBid, typical_price: float) -> LiveOutcome:
    """For one who may see the sum."""
    price = crossing(ladder(typical_price), total.demand_kw)
    return LiveOutcome(price, total.rest_kw / total.storage_kwh if total.storage_kwh > 0 else None)
