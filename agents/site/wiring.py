"""What ties a site's bidders together in the live market: its circuits, and its on/off decisions."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from agents.site.assets.bidder import URGENT, Bidder, Curve
from agents.site.circuits import circuits_of, load_kw
from agents.site.file import Site
from agents.steer.signals import AssetKey
from common.market.slots import Vector

Curves: TypeAlias = dict[AssetKey, Curve]
_ROUNDING_KW = 1e-6  # a draw this close to off, or to a least power, is there


class Wiring:
    def __init__(self, site: Site, bidders: Mapping[AssetKey, Bidder]) -> None:
        """Tells each bidder what the forecast says that its circuits will leave it."""
        self._circuits, self._bidders = circuits_of(site), bidders
        for circuit in self._circuits:
            least_kw, most_kw = circuit.range_kw(load_kw(site))
            for key in circuit.members:
                others = [bidders[other] for other in circuit.members if other != key]
                expected_kw = sum((each.expected_kw() for each in others), np.zeros(1))
                claimed_kw = sum((each.claim_kw() for each in others), np.zeros(1))
                bidders[key].count_on(-most_kw - expected_kw - claimed_kw, -least_kw - expected_kw)

    def clipped_kw(self) -> Vector:
        """By slot: the forecast output that cannot pass an inverter with a battery behind it."""
        clipped_kw = np.zeros(1)
        for circuit in self._circuits:
            members = [self._bidders[key] for key in circuit.members]
            if any(each.storage_kwh for each in members):
                output_kw = -sum((each.expected_kw() for each in members), np.zeros(1))
                clipped_kw = clipped_kw + np.maximum(output_kw - circuit.most_kw, 0.0)
        return clipped_kw

    def confined(self, curves: Curves, rest_kw: float) -> Curves:
        """Behind a circuit that is at its limit, the price moves no further. `rest_kw` is not steered."""
        curves = dict(curves)
        for circuit in self._circuits:
            if not (members := [key for key in circuit.members if key in curves]):
                continue
            prices = np.sort(np.concatenate([curves[key].prices for key in members]))
            supply_kw = -np.sum(
                [np.interp(prices, curves[key].prices, curves[key].draw_kw) for key in members], axis=0
            )
            least_kw, most_kw = circuit.range_kw(rest_kw)
            if least_kw <= supply_kw[0] and supply_kw[-1] <= most_kw:
                continue
            low, high = np.interp([least_kw, most_kw], supply_kw, prices)
            for key in members:
                curves[key] = curves[key].between(low, high)
        return curves

    def switched(self, curves: Curves, price: float, rest_kw: float, most_kw: float) -> Curves | None:
        """Decides one device that this price leaves between off and its least power. None if there is none.

        It goes to the nearer end, or on for a duty, unless that takes the meter past `most_kw`.
        """
        for key, curve in curves.items():
            least_kw, draw_kw = self._bidders[key].least_on_kw, curve.at(price)
            if _ROUNDING_KW < draw_kw < least_kw - _ROUNDING_KW:
                duties_kw = rest_kw + sum(each.at(URGENT) for other, each in curves.items() if other != key)
                room_kw = min(most_kw - duties_kw, curve.draw_kw[0])
                is_wanted = draw_kw >= least_kw / 2 or curve.at(URGENT) > _ROUNDING_KW
                is_on = is_wanted and least_kw <= room_kw + _ROUNDING_KW
                return self.confined(curves | {key: Curve.fixed(least_kw * is_on)}, rest_kw)
        return None
