"""The live market's arithmetic: net demand on a public ladder of prices, and where its sum crosses zero."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from common.market.slots import Vector
from common.market.transformer import Limits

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
    # Under a shared transformer: its inflow and its outflow at each toll on them, a row each. Neither rises.
    loading_kw: Vector | float = 0.0

    @staticmethod
    def nothing() -> "LiveBid":
        return LiveBid(np.zeros(STEPS))


@dataclass(frozen=True)
class LiveOutcome:
    price_per_kwh: float
    rest_kw_per_kwh: float | None = None  # in the first tick of a slot, if any member has a battery
    # Under a shared transformer: the steps, with a fraction, at which inflow and outflow meet their limits.
    toll_places: tuple[float, ...] = ()


def crossing(prices: Vector, demand_kw: Vector) -> float:
    """Demand is straight between steps. Of a range where it is zero, the most typical price counts."""
    above, below = np.flatnonzero(demand_kw > 0), np.flatnonzero(demand_kw < 0)
    last = above[-1] if len(above) else -1
    first = below[0] if len(below) else len(prices)
    if first - last != 1 or not (len(above) and len(below)):
        return float(prices[np.clip(min(max(len(prices) // 2, last + 1), first - 1), 0, len(prices) - 1)])
    share = demand_kw[last] / (demand_kw[last] - demand_kw[first])
    return float(prices[last] + share * (prices[first] - prices[last]))


def place_of_crossing(values: Vector) -> float:
    return crossing(np.arange(STEPS, dtype=np.float64), values)


def beyond_limits_kw(bid: LiveBid, limits: Limits, slot: int, members: int = 1) -> Vector:
    """Its loading less an equal part of each limit, so that the members' sums cross zero at the limits."""
    limits_kw = np.array([[limits.in_kw[slot]], [limits.out_kw[slot]]])
    excess_kw = np.broadcast_to(bid.loading_kw, (2, STEPS)) - limits_kw / members
    return np.where(np.isfinite(limits_kw), excess_kw, -1.0)


def clear(total: LiveBid, typical_price: float, excess_kw: Vector | None = None) -> LiveOutcome:
    """For one who may see the sum. Under a transformer, `excess_kw` is what that has beyond the limits."""
    return LiveOutcome(
        crossing(ladder(typical_price), total.demand_kw),
        total.rest_kw / total.storage_kwh if total.storage_kwh > 0 else None,
        () if excess_kw is None else tuple(map(place_of_crossing, excess_kw)),
    )
