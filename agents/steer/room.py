"""Sharing what a site's connection, or its month's peak, leaves for the duties of later slots."""

from collections.abc import Callable, Mapping

import numpy as np

from agents.site.assets.bidder import Bidder
from agents.steer.signals import AssetKey
from common.market.slots import Vector

_HALVINGS = 12  # which find a peak to a four-thousandth of the connection


def shares_kw(bidders: Mapping[AssetKey, Bidder], room_kw: Vector) -> dict[AssetKey, Vector]:
    """Devices with duties share by their claims. Batteries give way to them, so they share it again."""
    claimed_kw = sum((each.claim_kw() for each in bidders.values()), 0 * room_kw)
    per_claim = np.divide(room_kw, claimed_kw, out=np.zeros_like(room_kw), where=claimed_kw > 0)
    storage_kwh = sum(each.storage_kwh for each in bidders.values())
    return {
        key: room_kw * each.storage_kwh / storage_kwh if each.storage_kwh else per_claim * each.claim_kw()
        for key, each in bidders.items()
    }


def least_peak_kw(so_far_kw: float, most_kw: float, will_do: Callable[[float], bool]) -> float:
    """The month's peak so far, or the lowest above it that will do."""
    if so_far_kw >= most_kw or will_do(so_far_kw):
        return so_far_kw
    for _ in range(_HALVINGS):
        middle_kw = (so_far_kw + most_kw) / 2
        so_far_kw, most_kw = (so_far_kw, middle_kw) if will_do(middle_kw) else (middle_kw, most_kw)
    return most_kw
