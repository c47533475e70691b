"""A site's curve for one tick: its devices' curves added up, and seen through its tariff and limits."""

from collections.abc import Collection

import numpy as np

from agents.site.assets.bidder import OVERRULING, Curve
from agents.steer.terms import Terms
from common.market.slots import Vector


class SiteCurve:
    """The meter's net inflow at each price that the site might put on a kWh behind it."""

    def __init__(self, rest_kw: float, surge_kw: float, curves: Collection[Curve], terms: Terms) -> None:
        """`rest_kw` is the flow that it cannot steer. Its limits also allow for `surge_kw` on top of that."""
        self._terms = terms
        # The second makes a kWh as dear as it can be where no device could give way.
        prices = [terms.sell_price, 2 * OVERRULING]
        self._prices = np.sort(np.concatenate([prices, *(curve.prices for curve in curves)]))
        self._free_kw = np.full(len(self._prices), float(rest_kw))
        for curve in curves:
            self._free_kw += np.interp(self._prices, curve.prices, curve.draw_kw)
        duty_kw = float(np.interp(OVERRULING, self._prices, self._free_kw))
        surge_in_kw, surge_out_kw = max(surge_kw, 0.0), max(-surge_kw, 0.0)
        self.most_kw = min(terms.most_in_kw - surge_in_kw, max(terms.peak_kw - surge_in_kw, duty_kw))
        self.least_kw = surge_out_kw - terms.most_out_kw
        self.is_overloaded = self._free_kw[-1] > terms.most_in_kw or self._free_kw[0] < -terms.most_out_kw

    def inflow_kw(self, prices: Vector) -> Vector:
        """Where a kWh is worth these prices behind the meter, within the site's limits."""
        least_kw, most_kw = min(self.least_kw, self._free_kw[0]), max(self.most_kw, self._free_kw[-1])
        free_kw: Vector = np.interp(prices, self._prices, self._free_kw)
        return np.minimum(np.maximum(free_kw, least_kw), most_kw)

    def along(self, ladder: Vector) -> tuple[Vector, Vector]:
        """At each live price: the inflow, and the part of it that the site asks of its neighbours."""
        terms = self._terms
        costs, earnings = terms.along(ladder)
        meter_kw = self._meter_kw(costs, earnings)
        shares = np.where(meter_kw > 0, costs < terms.buy_price, earnings > terms.sell_price)
        demand_kw = np.minimum(np.maximum(meter_kw * shares, -terms.trade_limit_kw), terms.trade_limit_kw)
        return meter_kw, np.minimum.accumulate(demand_kw)

    def _meter_kw(self, costs: Vector, earnings: Vector) -> Vector:
        """Where a kWh costs and earns this much. Beyond the trade limit, the grid's prices hold."""
        terms = self._terms
        bought_kw, sold_kw = self.inflow_kw(np.array([terms.buy_price, terms.sell_price]))
        in_kw = np.maximum(np.minimum(self.inflow_kw(costs), terms.trade_limit_kw), max(bought_kw, 0.0))
        out_kw = np.minimum(np.maximum(self.inflow_kw(earnings), -terms.trade_limit_kw), min(sold_kw, 0.0))
        if not (both := in_kw * out_kw < 0).any():
            return in_kw + out_kw
        # Selling earns more than buying costs, and one meter cannot do both. The area under the curve tells
        # which gains more.
        prices = np.clip(np.append(self._prices, [-np.inf, np.inf]), costs.min(), earnings.max())
        prices.sort()
        meter_kw = self.inflow_kw(prices)
        paid = np.append(0.0, np.cumsum(np.diff(prices) * (meter_kw[1:] + meter_kw[:-1]) / 2))
        sells = np.interp(earnings, prices, paid) < np.interp(costs, prices, paid)
        return np.where(both, np.where(sells, out_kw, in_kw), in_kw + out_kw)

    def alone_kw(self) -> float:
        return float(self._meter_kw(np.array([self._terms.buy_price]), np.array([self._terms.sell_price]))[0])

    def price_for(self, meter_kw: float) -> float:
        """A price at which its devices add up to this inflow."""
        return float(np.interp(-meter_kw, -self._free_kw, self._prices))
