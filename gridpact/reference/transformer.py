"""A shared transformer in a stack: the sum of all meters, which may pass a limit at the highest toll."""

import cvxpy as cp
import numpy as np

from common.market.slots import Vector
from common.market.transformer import Limits
from gridpact.reference.stack import Expression, Stack

_PLENTY = 10  # times the sites' sizes, which give only the order of their powers
_NO_TOLL = 1e-6  # of the highest; less is what an interior point leaves of zero


class SharedLimit:
    def __init__(self, stack: Stack, limits: Limits, meter_kw: Expression) -> None:
        self._stack, self._limits = stack, limits
        self._size = np.full((1, 1), stack.size_kw.mean())
        every_slot, first_site = np.ones((1, stack.day.slots)), np.zeros(1, np.intp)
        total = cp.sum(meter_kw, axis=0, keepdims=True)
        self._sides = []
        for sign, limit_kw in ((1, limits.in_kw), (-1, limits.out_kw)):
            if np.isfinite(limit_kw).all():
                beyond = stack.variable(
                    f"beyond {sign}", 0.0, _PLENTY * stack.size_kw.sum() * every_slot, self._size
                )
                stack.pay(first_site, beyond, limits.highest_toll * every_slot, real=False)
                stack.at_most(sign * total - beyond.expression, limit_kw[None], self._size)
                self._sides.append((sign / np.maximum(self._size, limit_kw), stack.constraints[-1]))

    def tolls(self, weight: float) -> Vector:
        """Per kWh, given the weight that costs had in the objective."""
        highest = self._limits.highest_toll
        duals = np.sum([scale * limit.dual_value for scale, limit in self._sides], axis=(0, 1))
        tolls = duals / (weight * self._stack.day.slot_hours)
        return np.where(np.abs(tolls) > _NO_TOLL * highest, np.clip(tolls, -highest, highest), 0.0)
