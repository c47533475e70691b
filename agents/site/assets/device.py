"""An asset at work: what it can do in each slot of a real day, whatever was planned."""

from dataclasses import dataclass

import numpy as np

from agents.steer.signals import Measurement


@dataclass(frozen=True)
class Choice:
    """What a device can give its site in one slot, in kW, and what it would. Negative is drawn."""

    least: float
    wish: float
    most: float

    @property
    def possible(self) -> float:
        return min(max(self.wish, self.least), self.most)


class Device:
    """It follows the schedule that it was given, and without one its factory setting."""

    responds = False  # on that setting it takes up the site's surplus, so it chooses after the others

    def __init__(self, slots: int) -> None:
        self.supply_kw = np.zeros(slots)
        self.levels = np.zeros(slots)  # at each slot's end, if its asset has a level
        self.cost = 0.0  # wear, fuel and discomfort
        self.failed: str | None = None  # a duty that it could not do

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        raise TypeError(f"{type(self).__name__} cannot choose")

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        """What its sensors would show at the slot's start."""
        return Measurement(-supply_kw)

    def run(self, slot: int, supply_kw: float) -> None:
        self.supply_kw[slot] = supply_kw
