"""A site under a shared transformer: its meter at each toll, and the band that a tick's tolls leave it."""

from dataclasses import dataclass

import numpy as np

from agents.site.assets.bidder import URGENT
from agents.steer.curve import SiteCurve
from agents.steer.terms import Terms
from common.market.live import STEPS, ladder
from common.market.slots import Vector

_STEPS = np.arange(STEPS)


def loading_kw(site: SiteCurve, terms: Terms, typical_price: float) -> Vector:
    """Its inflow with each toll on top of its buy price, and its outflow with each taken off its sell price.

    At the last two steps a device gives up what it holds steady or keeps in reserve, and then its duties.
    """
    tolls = ladder(typical_price) - typical_price
    tolls[:2], tolls[-2:] = (-np.inf, -URGENT), (URGENT, np.inf)
    return np.array([site.inflow_kw(terms.buy_price + tolls), -site.inflow_kw(terms.sell_price - tolls)])


@dataclass(frozen=True)
class Band:
    """The bands of a tick's group add up to the transformer's limits, or to the least that it can do."""

    least_kw: float = -np.inf
    most_kw: float = np.inf

    @staticmethod
    def at(places: tuple[float, ...], loading: Vector) -> "Band":
        in_kw, out_kw = (
            float(np.interp(place, _STEPS, row)) for place, row in zip(places, loading, strict=True)
        )
        # Where unequal tariffs make the two cross, the direction with the higher toll is the full one.
        if places[0] >= places[1]:
            return Band(min(-out_kw, in_kw), in_kw)
        return Band(-out_kw, max(in_kw, -out_kw))

    def clip(self, meter_kw: float) -> float:
        return min(max(meter_kw, self.least_kw), self.most_kw)
