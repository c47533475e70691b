"""A site under a shared transformer: its meter at each toll, and the band that a tick's tolls leave it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.site.assets.bidder import URGENT, Curve
from agents.steer.curve import SiteCurve
from agents.steer.terms import Terms
from common.market.live import STEPS, ladder
from common.market.slots import Vector

_STEPS = np.arange(STEPS)
# Like sites would all want a device on or all off. So those with on/off devices drop them at different steps.
_TURNS = 10
_FIRST_DUTY_STEP = STEPS - 1 - _TURNS


def loading_kw(
    site: SiteCurve, terms: Terms, typical_price: float, switched: Sequence[tuple[Curve, float]], turn: int
) -> Vector:
    """Its inflow with each toll on top of its buy price, and its outflow with each taken off its sell price.

    Near the last steps a device gives up what it holds steady or keeps in reserve, and then its duties.
    `switched` has the curve and the least power of each device that is either off or above that.
    """
    tolls = ladder(typical_price) - typical_price
    tolls[:2], tolls[_FIRST_DUTY_STEP - 1 :], tolls[-1] = (-np.inf, -URGENT), URGENT, np.inf
    prices = terms.buy_price + tolls
    if switched:
        prices[2:] = prices[np.minimum(_STEPS[2:] + 1 + turn % _TURNS, STEPS - 1)]
    inflow_kw = site.inflow_kw(prices)
    for curve, least_kw in switched:
        draw_kw = np.interp(prices, curve.prices, curve.draw_kw)
        is_on = (draw_kw >= least_kw / 2) | (curve.at(URGENT) > 0)
        inflow_kw += np.where((draw_kw > 0) & (draw_kw < least_kw), least_kw * is_on - draw_kw, 0.0)
    return np.array([np.minimum.accumulate(inflow_kw), -site.inflow_kw(terms.sell_price - tolls)])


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
