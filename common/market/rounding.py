"""Payments in whole ticks that sum to zero: all are rounded down, and those that lost most go up again.

Each tick that a member could still take has a place in one queue. So the house of a sealed pool, which sees
no payment, need only find by counting how far down the queue the missing ticks reach.
"""

import math
from dataclasses import dataclass

import numpy as np

from common.market.slots import Vector
from common.protocol.amounts import TICKS_PER_UNIT, ticks

STEPS_A_TICK = 2**16  # members whose losses are closer than one of these go by name
SETTLING_ROOM = 2 / TICKS_PER_UNIT  # by which rounding may raise a payment on meters


@dataclass(frozen=True)
class Claim:
    """One member's claim on the missing ticks. `rank` is its place among the names of `members`."""

    payment: float
    ceiling: float
    rank: int
    members: int

    @property
    def rounded_down(self) -> int:
        return min(math.floor(self.payment * TICKS_PER_UNIT), ticks(self.ceiling))

    @property
    def lost(self) -> float:
        """In ticks."""
        return self.payment * TICKS_PER_UNIT - self.rounded_down

    @property
    def places(self) -> range:
        """In the queue, of each tick up to its ceiling. The lowest is served first."""
        first, apart = (
            math.floor(-self.lost * STEPS_A_TICK) * self.members + self.rank,
            STEPS_A_TICK * self.members,
        )
        return range(first, first + apart * (ticks(self.ceiling) - self.rounded_down), apart)

    def served(self, cutoffs: Vector) -> Vector:
        """How many of its places come before each cutoff."""
        places = self.places
        return np.asarray(np.clip(np.ceil((cutoffs - places.start) / places.step), 0, len(places)))
