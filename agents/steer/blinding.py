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
    def __init__(
        self, secret: bytes, members: Sequence[str], slot_start: int, tick: int, loading_rows: int = 0
    ) -> None:
        """A row of factors for the bid, and then one for each direction of a transformer."""
        factors = np.full((1 + loading_rows, BID_VALUES), _SMALLEST)
        for purpose, moment, layers in (("slot", slot_start, _LASTING), ("tick", tick, _PASSING)):
            scope = fingerprint(f"gridpact live {purpose} factors 1", [moment, list(members)])
            source = Factors(derive(secret, bytes.fromhex(scope)))
            for row in factors:
                for steps, octaves in layers:
                    drawn = source.draw(math.ceil(BID_VALUES / steps), octaves)
                    row *= np.repeat(drawn, steps)[:BID_VALUES]
        self._factors, self._loading_factors = factors[0], factors[1:, :STEPS]

    def blind(self, bid: LiveBid, excess_kw: Vector | float = 0.0) -> Vector:
        values = np.append(bid.demand_kw, (bid.rest_kw, bid.storage_kwh)) * self._factors
        return np.append(values, excess_kw * self._loading_factors)

    def read(self, crossing: Crossing, typical_price: float) -> LiveOutcome:
        """What `clear` makes of the true sums."""
        if len(blinded := crossing.toll_places or ()) != len(self._loading_factors):
            raise ProtocolError("a crossing whose tolls do not fit the community file")
        places = tuple(sum(_unblinded(*each)) for each in zip(blinded, self._loading_factors, strict=True))
        step, share = _unblinded(crossing.place, self._factors)
        low, high = ladder(typical_price)[step : step + 2]
        price = float(low + share * (high - low))
        if crossing.rest_ratio is None:
            return LiveOutcome(price, None, places)
        ratio = crossing.rest_ratio * float(self._factors[-1] / self._factors[-2])
        if not math.isfinite(ratio):
            raise ProtocolError("a ratio that is out of range")
        return LiveOutcome(price, ratio, places)


def _unblinded(place: float, factors: Vector) -> tuple[int, float]:
    """The step before the crossing, and how far beyond it the true sums cross."""
    step = min(int(place), STEPS - 2)
    before, after = (place - step) / factors[step], (1 - (place - step)) / factors[step + 1]
    return step, float(before / (before + after))
