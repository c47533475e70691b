"""The phases that take the place of the disclosure where contracts are sealed, in the plan and on meters.

closing    what rounding down costs each payment        masked
rounding   how many ticks come before each cutoff       masked, and asked until one cutoff fits
tallying   the trade and the tally, in whole numbers    masked
sealing    the line's hash and its commitments          in the clear
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from common.market.slots import Vector
from common.protocol.phases import MeterShare, Phase, Scalar, Values
from common.protocol.seals import Seal, Tally

CUTOFFS = 127  # tried at once
MAX_ROUNDING_ROUNDS = 8  # the longest queue, of the largest pool, takes seven
_LOW_BITS = 32  # a whole number travels in two parts, since a float's sum is exact only to 53 bits
_SEALED_WORDS = 5 * 8  # two hashes and three points, in words of 32 bits

ByCutoff = Annotated[Vector, lambda size: (CUTOFFS,)]
ByNumber = Annotated[Vector, lambda size: (size.slots + len(Tally.model_fields),)]


@dataclass(frozen=True)
class Lost(Values):
    ticks: Scalar


@dataclass(frozen=True)
class Cutoffs(Values):
    places: ByCutoff


@dataclass(frozen=True)
class Served(Values):
    ticks: ByCutoff


@dataclass(frozen=True)
class Cutoff(Values):
    place: Scalar


@dataclass(frozen=True)
class Tallied(Values):
    high: ByNumber
    low: ByNumber

    @staticmethod
    def of(trade: Sequence[int], tally: Tally) -> "Tallied":
        return Tallied(*np.array([divmod(each, 2**_LOW_BITS) for each in (*trade, *tally.values)], float).T)

    def joined(self) -> tuple[list[int], Tally]:
        numbers = [
            round(high) * 2**_LOW_BITS + round(low) for high, low in zip(self.high, self.low, strict=True)
        ]
        slots = len(numbers) - len(Tally.model_fields)
        return numbers[:slots], Tally(**dict(zip(Tally.model_fields, numbers[slots:], strict=True)))


@dataclass(frozen=True)
class Sealed(Values):
    words: Annotated[Vector, lambda size: (_SEALED_WORDS,)]

    @staticmethod
    def of(line_hash: str, view: str, seal: Seal) -> "Sealed":
        return Sealed(np.frombuffer(bytes.fromhex(f"{line_hash}{view}{seal}"), "<u4").astype(float))

    def parts(self) -> tuple[str, str, Seal]:
        text = self.words.astype("<i8").astype("<u4").tobytes().hex()
        return text[:64], text[64:128], Seal.parse(text[128:])


CLOSING = Phase("closing", Values, Lost)
METER_CLOSING = Phase("closing", MeterShare, Lost)  # or a `LiveShare`
ROUNDING = Phase("rounding", Cutoffs, Served)
TALLYING = Phase("tallying", Cutoff, Tallied)
SEALING = Phase("sealing", Values, Sealed)
