"""Today and tomorrow as a site's steering sees them: its bidders, and the room that its limits leave them."""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from agents.site.assets.bidder import BEYOND_RATING, Bidder, Moment, Unsteerable
from agents.site.days import joined
from agents.site.file import Site
from agents.site.peaks import PeakWindow
from agents.site.wiring import Wiring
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
        self.wiring = Wiring(site, self.bidders)
        self._storage_kwh = sum(each.storage_kwh for each in self.bidders.values())
        self._most_in_kw, self._most_out_kw = grid.most_in_kw, grid.most_out_kw
        if not (site.batteries or site.generators or any(each.discharge_kw for each in site.vehicles)):
            self._foresee_cuts()
        largest_kw = np.max([self._most_in_kw, self._most_out_kw, np.abs(self._expected_kw)])
        self.absurd_kw = BEYOND_RATING * (float(largest_kw) + self._trade_limit_kw)  # on the meter
        self._share_kw = _transformer_share_kw(community, name, self._span)
        self._windows = grid.peak_windows
        self._has_one_peak = not isinstance(grid.peak_price_per_kw, np.ndarray)
        self._peak_kw: Vector | None = None  # by slot, once it has looked ahead

    def _foresee_cuts(self) -> None:
        """With nothing to stand in for the grid, a heat pump must store what a limit will deny it."""
        room_kw = self._most_in_kw - self._expected_kw
        for key, bidder in self.bidders.items():
            if key.kind == "heat_pumps":
                bidder.count_on(np.zeros(1), bidder.expected_kw() + room_kw)

    def terms(self, moment: Moment, measured: Mapping[AssetKey, Measurement], memory: Memory) -> Terms:
        """The first call also has each bidder look ahead, from the levels that were measured."""
        if self._peak_kw is None:
            self._widen_share(moment, measured)
            self._peak_kw = self._least_peaks_kw(moment, measured, memory)
            ahead = prospect(
                self._span,
                self._grid,
                self._expected_kw,
                self.wiring.clipped_kw(),
                self._storage_kwh,
                memory,
                self._typical_price,
            )
            for key, room_kw in self._rooms_kw(self._peak_kw).items():
                self.bidders[key].look_ahead(ahead, room_kw)
        slot, rates = moment.slot, self._rates
        reached_kw = [self._reached_kw(each, memory) for each in self._windows if each.slots[slot]]
        vat_price = None if rates.vat_price is None else rates.vat_price[slot]
        return Terms(
            float(self._grid.buy_price[slot]),
            float(self._grid.sell_price[slot]),
            float(self._most_in_kw[slot]),
            float(self._most_out_kw[slot]),
            self._trade_limit_kw,
            max([float(self._peak_kw[slot]), *reached_kw]),
            Rates(rates.buyer[slot], rates.seller[slot], rates.vat_share, vat_price),
        )

    def place(self, slot: int, price: float) -> float:
        """0 at the slot's sell price, and 1 at its buy price."""
        return float((price - self._grid.sell_price[slot]) / self._spread[slot])

    def window_name(self, slot: int) -> str:
        """Empty outside the windows of a peak charge, and if it has none."""
        return next((each.name for each in self._windows if each.slots[slot] and not self._has_one_peak), "")

    def _reached_kw(self, window: PeakWindow, memory: Memory) -> float:
        seen_kw = memory.peak_kw if self._has_one_peak else memory.window_peaks_kw.get(window.name, 0.0)
        return max(window.so_far_kw, seen_kw)

    def _rooms_kw(self, peak_kw: Vector) -> dict[AssetKey, Vector]:
        """Devices with duties share it by their claims. Batteries give way to them, and share it again."""
        room_kw = np.min([self._most_in_kw, self._share_kw, peak_kw], axis=0) - self._expected_kw
        claimed_kw = sum((each.claim_kw() for each in self.bidders.values()), 0 * room_kw)
        per_claim = np.divide(room_kw, claimed_kw, out=np.zeros_like(room_kw), where=claimed_kw > 0)
        return {
            key: room_kw * each.storage_kwh / self._storage_kwh
            if each.storage_kwh
            else per_claim * each.claim_kw()
            for key, each in self.bidders.items()
        }

    def _can_do_with(self, most_kw: Vector, moment: Moment, measured: Mapping[AssetKey, Measurement]) -> bool:
        for key, room_kw in self._rooms_kw(most_kw).items():
            with contextlib.suppress(Unsteerable):
                if not self.bidders[key].can_do_with(room_kw, moment, measured[key]):
                    return False
        return True

    def _widen_share(self, moment: Moment, measured: Mapping[AssetKey, Measurement]) -> None:
        """A site whose duties do not fit its share of a transformer counts on the least more that does."""
        share_kw, self._share_kw = self._share_kw, self._most_in_kw
        lacking_kw = float((self._most_in_kw - share_kw).max())
        self._share_kw = share_kw + _least(
            lambda more_kw: self._can_do_with(share_kw + more_kw, moment, measured), 0.0, lacking_kw
        )

    def _least_peaks_kw(
        self, moment: Moment, measured: Mapping[AssetKey, Measurement], memory: Memory
    ) -> Vector:
        """In each window, the month's peak or the lowest above it that leaves room for loads and duties.

        The dearest window goes first, so that the cheaper ones take up what it turns away.
        """
        peaks_kw = np.full(self._span.slots, np.inf)

        def will_do(window: PeakWindow, peak_kw: float) -> bool:
            if not self._can_do_with(np.where(window.slots, peak_kw, peaks_kw), moment, measured):
                return False
            loads_kw = (self._expected_kw * window.slots)[moment.slot :]
            return bool(self._storage_kwh or peak_kw >= loads_kw.max())

        for window in sorted(self._windows, key=lambda each: -each.price_per_kw):
            reached_kw, most_kw = self._reached_kw(window, memory), self._most_in_kw[window.slots].max()
            peaks_kw[window.slots] = _least(partial(will_do, window), reached_kw, float(most_kw))
        return peaks_kw


def _transformer_share_kw(community: Community, name: str, span: Day) -> Vector:
    """What duties count on. If all left theirs to the last moment, the transformer could not carry them."""
    limits, total_kw = (
        community.transformer_limits(span),
        sum(each.trade_limit_kw for each in community.members),
    )
    if limits is None or not np.isfinite(limits.in_kw).all():
        return np.full(span.slots, np.inf)
    return limits.in_kw * (
        community.by_name[name].trade_limit_kw / total_kw if total_kw else 1 / len(community.members)
    )


def _least(will_do: Callable[[float], bool], low_kw: float, high_kw: float) -> float:
    if low_kw >= high_kw or will_do(low_kw):
        return low_kw
    for _ in range(_HALVINGS):
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (low_kw, middle_kw) if will_do(middle_kw) else (middle_kw, high_kw)
    return high_kw
