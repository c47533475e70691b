"""What a kWh costs and earns a site in one slot, and the limits within which it must stay."""

from dataclasses import dataclass

import numpy as np

from common.market.charges import Rates
from common.market.slots import Vector


@dataclass(frozen=True)
class Terms:
    buy_price: float
    sell_price: float
    most_in_kw: float
    most_out_kw: float
    trade_limit_kw: float
    peak_kw: float  # the inflow that only a duty may pass
    rates: Rates  # of this slot alone

    def cost(self, prices: Vector) -> Vector:
        """Of shared energy to a buyer, at these live prices."""
        return prices + self.rates.buyer + self.rates.vat_per_kwh(prices)

    def earning(self, prices: Vector) -> Vector:
        return prices - self.rates.seller

    def along(self, ladder: Vector) -> tuple[Vector, Vector]:
        """The best that a buyer and a seller can do at each step, with neighbours or with the grid.

        A site turns to the grid a step early, so that no price between two steps is worse than its tariff.
        """
        costs, earnings = self.cost(ladder), self.earning(ladder)
        costs[np.append(costs[1:] > self.buy_price, True)] = self.buy_price
        earnings[np.append(True, earnings[:-1] < self.sell_price)] = self.sell_price
        return costs, earnings

    def worth(self, live_price: float | None, meter_kw: float, own_price: float) -> float:
        """Of one more kWh to a site whose devices take this inflow at `own_price`."""
        cost, earning = self.buy_price, self.sell_price
        if live_price is not None:
            prices = np.array([live_price])
            cost, earning = min(cost, self.cost(prices)[0]), max(earning, self.earning(prices)[0])
        if meter_kw <= -self.most_out_kw:  # one more kWh could not leave
            earning = min(earning, max(own_price, 0.0))
        if meter_kw:
            return float(cost if meter_kw > 0 else earning)
        return float(min(max(own_price, min(earning, cost)), max(earning, cost)))
