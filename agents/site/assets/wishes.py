"""What an owner asks of an asset's level, and in which order that gives way when it cannot all be had."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from common.market.slots import Vector


class Rank(IntEnum):
    """A wish is met as far as those before it allow."""

    COMFORT = 0  # a temperature within its band
    USE = 1  # a vehicle's charge, and a flexible load's energy
    RESERVE = 2  # a battery's floor
    END = 3  # the least that the day leaves to the next
    EXACT = 4  # the most that it leaves. No energy is thrown away for that.


@dataclass(frozen=True)
class Band:
    """Of a level, at each slot's end."""

    lowest: Vector
    highest: Vector

    @staticmethod
    def above(lowest: Vector) -> "Band":
        return Band(lowest, np.full(len(lowest), np.inf))

    @staticmethod
    def below(highest: Vector) -> "Band":
        return Band(np.full(len(highest), -np.inf), highest)


@dataclass(frozen=True)
class Wishes:
    bearable: Band  # what holds whatever happens
    by_rank: Mapping[Rank, Band]

    def up_to(self, last: Rank = Rank.EXACT) -> Band:
        """The band that meets all of them down to this rank."""
        bands = [self.bearable, *(band for rank, band in self.by_rank.items() if rank <= last)]
        return Band(
            np.max([each.lowest for each in bands], axis=0), np.min([each.highest for each in bands], axis=0)
        )
