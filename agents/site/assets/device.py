"""An asset at work: what it can do in each slot of a real day, whatever was planned."""

from dataclasses import dataclass

import numpy as np

from agents.steer.signals import Command, Measurement

_ROUNDING = 1e-4  # of a least power: a plan that is this little over a limit switches nothing off


@dataclass(frozen=True)
class Choice:
    """What a device can give its site in one slot, in kW, and what it would. Negative is drawn."""

    least: float
    wish: float
    most: float
    least_on_kw: float = 0.0  # it can draw nothing between zero and this
    can_stop: bool = False  # for a limit of the site, although that fails a duty

    @property
    def possible(self) -> float:
        return min(max(self.wish, self.least), self.most)

    def giving_way(self, supply_kw: float, *, duties_too: bool) -> float:
        """The nearest to this that a limit of the site can make it give."""
        most_kw = max(self.most, 0.0) if duties_too and self.can_stop else self.most
        supply_kw = min(max(supply_kw, self.least), most_kw)
        return min(0.0, most_kw) if 0 < -supply_kw < (1 - _ROUNDING) * self.least_on_kw else supply_kw


class Device:
    """It follows the schedule that it was given, and without one its factory setting."""

    responds = False  # on that setting it takes up the site's surplus, so it chooses after the others

    def __init__(self, slots: int) -> None:
        self.supply_kw = np.zeros(slots)
        self.levels = np.zeros(slots)  # at each slot's end, if its asset has a level
        self.cost = 0.0  # wear, fuel and discomfort
        self.failed: str | None = None  # a duty that it could not do

    def hear(self, command: Command | None) -> None:
        """What it is told for the slot, before it chooses. The power then replaces its wish."""

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        raise TypeError(f"{type(self).__name__} cannot choose")

    def measure(self, slot: int, supply_kw: float) -> Measurement:
        """What its sensors would show at the slot's start."""
        return Measurement(-supply_kw)

    def run(self, slot: int, supply_kw: float) -> None:
        self.supply_kw[slot] = supply_kw
