"""Today and tomorrow as a site's steering sees them: its bidders, and the room that its limits leave them."""

import contextlib
from collections.abc import Mapping

import numpy as np

from agents.site.assets.bidder import BEYOND_RATING, Bidder, Moment, Unsteerable
from agents.site.days import joined
from agents.site.file import Site
from agents.steer.memory import Memory
from agents.steer.prospect import like_today, prospect, spread
from agents.steer.signals import AssetKey, Measurement
from agents.steer.terms import Terms
from common.market.charges import Rates
from common.market.community import Community
from common.market.slots import Day, Vector

_HALVINGS = 12  # which find a peak to a four-thousandth of the connection


class Horizon:
    def __init__(self, community: Community, name: str, day: Day, today: Site, tomorrow: Site | None) -> None:
        self.day, self._span = day, day.shifted(0, days=2)
        site = joined([today, tomorrow or like_today(day, today)])
        grid = self._grid = site.grid
        self._rates, self._trade_limit_kw = (
            community.rates(day.starts),
            community.by_name[name].trade_limit_kw,
        )
        self._typical_price = community.market.typical_price_per_kwh
        self._spread = spread(grid, self._typical_price)
        self.bidders: dict[AssetKey, Bidder] = {}
        self._expected_kw = np.zeros(self._span.slots)
        for kind, asset in site.assets():
            if bidder := asset.bidder(self._span):
                self.bidders[AssetKey(kind, asset.name)] = bidder
            self._expected_kw += bidder.expected_kw() if bidder else asset.unsteered_kw()
        self._storage_kwh = sum(each.storage_kwh for each in self.bidders.values())
        self._most_in_kw, self._most_out_kw = grid.most_in_kw, grid.most_out_kw
        largest_kw = np.max([self._most_in_kw, self._most_out_kw, np.abs(self._expected_kw)])
        self.absurd_kw = BEYOND_RATING * (float(largest_kw) + self._trade_limit_kw)  # on the meter
        self._peak_kw: float | None = None  # until it has looked ahead

    def terms(self, moment: Moment, measured: Mapping[AssetKey, Measurement], memory: Memory) -> Terms:
        """The first call also has each bidder look ahead, from the levels that were measured."""
        if self._peak_kw is None:
            self._peak_kw = (
                self._least_peak_kw(moment, measured, memory) if self._grid.peak_price_per_kw else np.inf
            )
            ahead = prospect(
                self._span, self._grid, self._expected_kw, self._storage_kwh, memory, self._typical_price
            )
            for key, room_kw in self._rooms_kw(self._peak_kw).items():
                self.bidders[key].look_ahead(ahead, room_kw)
        slot, rates = moment.slot, self._rates
        vat_price = None if rates.vat_price is None else rates.vat_price[slot]
        return Terms(
            float(self._grid.buy_price[slot]),
            float(self._grid.sell_price[slot]),
            float(self._most_in_kw[slot]),
            float(self._most_out_kw[slot]),
            self._trade_limit_kw,
            max(self._peak_kw, memory.peak_kw),
            Rates(rates.buyer[slot], rates.seller[slot], rates.vat_share, vat_price),
        )

    def place(self, slot: int, price: float) -> float:
        """0 at the slot's sell price, and 1 at its buy price."""
        return float((price - self._grid.sell_price[slot]) / self._spread[slot])

    def _rooms_kw(self, peak_kw: float) -> dict[AssetKey, Vector]:
        """Devices with duties share it by their claims. Batteries give way to them, and share it again."""
        room_kw = np.minimum(self._most_in_kw, peak_kw) - self._expected_kw
        claimed_kw = sum((each.claim_kw() for each in self.bidders.values()), 0 * room_kw)
        per_claim = np.divide(room_kw, claimed_kw, out=np.zeros_like(room_kw), where=claimed_kw > 0)
        return {
            key: room_kw * each.storage_kwh / self._storage_kwh
            if each.storage_kwh
            else per_claim * each.claim_kw()
            for key, each in self.bidders.items()
        }

    def _least_peak_kw(
        self, moment: Moment, measured: Mapping[AssetKey, Measurement], memory: Memory
    ) -> float:
        """The month's peak so far, or the lowest above it that leaves room for the loads and every duty."""

        def will_do(peak_kw: float) -> bool:
            for key, room_kw in self._rooms_kw(peak_kw).items():
                with contextlib.suppress(Unsteerable):
                    if not self.bidders[key].can_do_with(room_kw, moment, measured[key]):
                        return False
            return bool(self._storage_kwh or peak_kw >= self._expected_kw[moment.slot :].max())

        low_kw, high_kw = (
            max(float(self._grid.peak_so_far_kw.max()), memory.peak_kw),
            float(self._most_in_kw.max()),
        )
        if low_kw >= high_kw or will_do(low_kw):
            return low_kw
        for _ in range(_HALVINGS):
            middle_kw = (low_kw + high_kw) / 2
            low_kw, high_kw = (low_kw, middle_kw) if will_do(middle_kw) else (middle_kw, high_kw)
        return high_kw
