"""Factors on a live bid that every member knows and the house does not.

Each step of the ladder has its own, so the house reads the sign of each sum and little of its size. That
gives it the two steps between which demand crosses zero, and the members work out the price between them.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.settle.blinding import Factors
from common.errors import ProtocolError
from common.market.live import STEPS, LiveBid, LiveOutcome, ladder
from common.market.slots import Vector
from common.protocol.keys import derive
from common.protocol.live import BID_VALUES, Crossing
from common.protocol.records import fingerprint

# What changes with every tick could be averaged away, and what never changes would divide out. So some
# factors last while the slot and the group do, and others for a tick. The same holds along the ladder, whose
# ends are flat: some factors are for all steps, some for a run of them, and some for one. Each is a pair of
# (steps, octaves).
_RUN = 16
_LASTING = (BID_VALUES, 12), (_RUN, 8), (1, 8)
_PASSING = (BID_VALUES, 4), (1, 4)
_SMALLEST = 2.0**-16  # so that the largest is 2²⁰, and a masked sum has room for a member of a gigawatt


class LadderBlinding:
    def __init__(self, secret: bytes, members: Sequence[str], slot_start: int, tick: int) -> None:
        self._factors = np.full(BID_VALUES, _SMALLEST)
        for purpose, moment, layers in (("slot", slot_start, _LASTING), ("tick", tick, _PASSING)):
            scope = fingerprint(f"gridpact live {purpose} factors 1", [moment, list(members)])
            source = Factors(derive(secret, bytes.fromhex(scope)))
            for steps, octaves in layers:
                drawn = source.draw(math.ceil(BID_VALUES / steps), octaves)
                self._factors *= np.repeat(drawn, steps)[:BID_VALUES]

    def blind(self, bid: LiveBid) -> Vector:
        return np.asarray(np.append(bid.demand_kw, (bid.rest_kw, bid.storage_kwh)) * self._factors)

    def read(self, crossing: Crossing, typical_price: float) -> LiveOutcome:
        """What `clear` makes of the true sums."""
        step = min(int(crossing.place), STEPS - 2)
        blinded = crossing.place - step
        before, after = blinded / self._factors[step], (1 - blinded) / self._factors[step + 1]
        low, high = ladder(typical_price)[step : step + 2]
        price = float(low + before / (before + after) * (high - low))
        if crossing.rest_ratio is None:
            return LiveOutcome(price)
        ratio = crossing.rest_ratio * float(self._factors[-1] / self._factors[-2])
        if not math.isfinite(ratio):
            raise ProtocolError("a ratio that is out of range")
        return LiveOutcome(price, ratio)
