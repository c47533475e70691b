"""A site's curve for one tick: its devices' curves added up, and seen through its tariff and limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.site.assets.bidder import OVERRULING, Curve
from common.market.slots import Vector


@dataclass(frozen=True)
class Terms:
    """Of one slot."""

    buy_price: float
    sell_price: float
    most_in_kw: float
    most_out_kw: float
    peak_kw: float  # the inflow that only a duty may pass


class SiteCurve:
    """The meter's net inflow at each price that the site might put on a kWh behind it."""

    def __init__(self, rest_kw: float, curves: Sequence[Curve], terms: Terms) -> None:
        self._terms = terms
        self._prices = np.sort(
            np.concatenate([[terms.sell_price, terms.buy_price], *(c.prices for c in curves)])
        )
        self._free_kw = np.full(len(self._prices), rest_kw)
        for curve in curves:
            self._free_kw += np.interp(self._prices, curve.prices, curve.draw_kw)
        most_in_kw = min(terms.most_in_kw, max(terms.peak_kw, self._free_at(OVERRULING)))
        self._least_kw = min(max(-terms.most_out_kw, self._free_kw[-1]), self._free_kw[0])
        self._most_kw = max(min(most_in_kw, self._free_kw[0]), self._free_kw[-1])

    def _free_at(self, price: float) -> float:
        return float(np.interp(price, self._prices, self._free_kw))

    def _meter_kw(self, prices: Vector) -> Vector:
        free_kw: Vector = np.interp(prices, self._prices, self._free_kw)
        return np.minimum(np.maximum(free_kw, self._least_kw), self._most_kw)

    def meter_kw(self, costs: Vector, earnings: Vector, trade_limit_kw: float) -> Vector:
        """Where shared energy costs a buyer, and earns a seller, this much. The grid is always there."""
        terms = self._terms
        costs, earnings = np.minimum(costs, terms.buy_price), np.maximum(earnings, terms.sell_price)
        bought_kw, sold_kw = self._meter_kw(np.array([terms.buy_price, terms.sell_price]))
        in_kw = np.maximum(np.minimum(self._meter_kw(costs), trade_limit_kw), max(bought_kw, 0.0))
        out_kw = np.minimum(np.maximum(self._meter_kw(earnings), -trade_limit_kw), min(sold_kw, 0.0))
        if (in_kw * out_kw < 0).any():
            # A seller earns more than a buyer pays, and one meter cannot do both.
            prices = np.unique(np.clip(self._prices, costs.min(), earnings.max()))
            meter_kw = self._meter_kw(prices)
            paid = np.append(0.0, np.cumsum(np.diff(prices) * (meter_kw[1:] + meter_kw[:-1]) / 2))
            sells = np.interp(earnings, prices, paid) < np.interp(costs, prices, paid)
            return np.where((in_kw * out_kw < 0), np.where(sells, out_kw, in_kw), in_kw + out_kw)
        return in_kw + out_kw

    def alone_kw(self) -> float:
        terms = self._terms
        return float(self.meter_kw(np.array([terms.buy_price]), np.array([terms.sell_price]), 0.0)[0])

    def price_for(self, meter_kw: float) -> float:
        """A price at which its devices add up to this inflow."""
        return float(np.interp(-meter_kw, -self._free_kw, self._prices))
