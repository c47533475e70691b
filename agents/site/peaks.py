"""A peak charge's windows. The slots that have one price form a window, which has its own monthly peak."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.market.slots import Vector

# The month's highest import in kW. Where the price is a series, it is one for each window, by its name.
Peaks: TypeAlias = float | dict[str, float]


@dataclass(frozen=True)
class PeakWindow:
    name: str
    price_per_kw: float
    slots: NDArray[np.bool_]
    so_far_kw: float

    def running_kw(self, import_kw: Vector) -> Vector:
        """The month's peak before the first of these slots, and after each."""
        counted_kw = np.where(self.slots[: len(import_kw)], import_kw, 0.0)
        return np.maximum.accumulate(np.append(self.so_far_kw, counted_kw))


def window_slots(price_per_kw: float | Vector, slots: int) -> dict[str, NDArray[np.bool_]]:
    """By name, which is the price to nine digits: averaging a file over a slot can change the rest."""
    prices, place = np.unique(np.broadcast_to(price_per_kw, slots), return_inverse=True)
    names = np.array([f"{price:.9g}" for price in prices])
    return {str(name): names[place] == name for name in names[prices > 0]}


def highest_by_window(price_per_kw: float | Vector, import_kw: Vector) -> dict[str, float]:
    windows = window_slots(price_per_kw, len(import_kw))
    return {name: float(import_kw[slots].max(initial=0.0)) for name, slots in windows.items()}


def higher(one: dict[str, float], other: dict[str, float]) -> dict[str, float]:
    return {name: max(one.get(name, 0.0), other.get(name, 0.0)) for name in one | other}
