"""A shared transformer in a stack: the sum of all meters, which may pass a limit at the highest toll."""

import cvxpy as cp
import numpy as np

from common.market.slots import Vector
from common.market.transformer import Limits
from gridpact.reference.stack import Expression, Stack

_NO_TOLL = 1e-6  # of the highest; less is what an interior point leaves of zero


class SharedLimit:
    def __init__(self, stack: Stack, limits: Limits, meter_kw: Expression) -> None:
        self._stack, self._limits = stack, limits
        self._size = np.full((1, 1), stack.size_kw.sum())
        every_slot, first_site = np.ones((1, stack.day.slots)), np.zeros(1, np.intp)
        # Sites are sized by their assets, so none comes near this.
        plenty_kw = 1e3 * self._size * every_slot
        most_in, most_out = (np.minimum(kw, plenty_kw) for kw in (limits.in_kw, limits.out_kw))
        flow = cp.Variable(every_slot.shape) * self._size.item()
        stack.at_most(flow, most_in, self._size)
        stack.at_most(-flow, most_out, self._size)
        over, under = (stack.variable(name, 0.0, plenty_kw, self._size) for name in ("over", "under"))
        for block in (over, under):
            stack.pay(first_site, block, limits.highest_toll * every_slot, real=False)
        total = cp.sum(meter_kw, axis=0, keepdims=True)
        self._balance = stack.zero(total - flow - over.expression + under.expression, self._size)

    def tolls(self, weight: float) -> Vector:
        """Per kWh, given the weight that costs had in the objective."""
        highest = self._limits.highest_toll
        tolls = self._balance.dual_value[0] / (weight * self._size.item() * self._stack.day.slot_hours)
        return np.where(np.abs(tolls) > _NO_TOLL * highest, np.clip(tolls, -highest, highest), 0.0)
