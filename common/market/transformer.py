"""A limit on the sum of all members' meters, as a transformer that they share sets it.

It is held by a toll on each kWh that flows in, which is negative where too much would flow out. The toll
steers, and is never charged.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.market.charges import ByClock, by_slot, length_problems
from common.market.slots import Vector
from common.system.tomlfile import Table

# Times the typical price, as at the ends of the live ladder. Where even this toll does not hold the limit,
# the limit gives way, so that a day with too much fixed load still has a plan.
HIGHEST_TOLL = 100.0
_ROUNDING = 1e-5  # of the day's largest flow: less beyond a limit is none
_LEAST_KW = 1e-6


class Transformer(Table):
    inflow_limit_kw: ByClock | None = None
    outflow_limit_kw: ByClock | None = None

    def problems(self, slot_minutes: int) -> list[str]:
        found = length_problems("transformer", self, slot_minutes)
        if self.inflow_limit_kw is None and self.outflow_limit_kw is None:
            found.append("[transformer] has no limit; give inflow_limit_kw, outflow_limit_kw or both")
        return found + [
            f"transformer.{key} is {min(values):g}, but cannot be negative; each direction has its own key"
            for key, values in self
            if values and min(values) < 0
        ]

    def limits(self, starts: Sequence[dt.datetime], typical_price: float) -> "Limits":
        in_kw, out_kw = (
            by_slot(each or (np.inf,), starts) for each in (self.inflow_limit_kw, self.outflow_limit_kw)
        )
        return Limits(in_kw, out_kw, HIGHEST_TOLL * typical_price)


@dataclass(frozen=True)
class Limits:
    """By slot, and inf in a direction that has none. A flow is positive inward."""

    in_kw: Vector
    out_kw: Vector
    highest_toll: float

    def excess_kw(self, flow_kw: Vector) -> Vector:
        return flow_kw - np.clip(flow_kw, -self.out_kw, self.in_kw)

    def passed_by(self, flow_kw: Vector) -> NDArray[np.bool_]:
        return np.abs(self.excess_kw(flow_kw)) > max(_ROUNDING * np.abs(flow_kw).max(), _LEAST_KW)

    def overload(self, flow_kw: Vector) -> Vector:
        """The share of a flow that is beyond the limits, negative where it runs outward."""
        passed = self.passed_by(flow_kw)
        return np.divide(self.excess_kw(flow_kw), np.abs(flow_kw), out=np.zeros_like(flow_kw), where=passed)

    def give_way_at(self, tolls: Vector) -> NDArray[np.bool_]:
        return np.abs(tolls) >= self.highest_toll

    def next_tolls(self, tolls: Vector, flow_kw: Vector, sensitivity: Vector) -> Vector:
        """The ADMM update, at a node where the transformer takes any flow within its limits for nothing."""
        asked = self.excess_kw(flow_kw + sensitivity * tolls) / sensitivity
        return np.clip(asked, -self.highest_toll, self.highest_toll)

    def unused_kw(self, tolls: Vector, flow_kw: Vector, members: int = 1) -> Vector:
        """What a member leaves of an equal part of each limit that bears a toll, counted inward."""
        full_kw = np.where(tolls > 0, self.in_kw, np.where(tolls < 0, -self.out_kw, 0.0))
        return np.where(tolls != 0, full_kw / members - flow_kw, 0.0)

    def unused_worth(self, tolls: Vector, flow_kw: Vector, members: int) -> float:
        """An hour's tolls on that. The members' sum is the transformer's part of the certificate's gap."""
        return float((tolls * ~self.give_way_at(tolls)) @ self.unused_kw(tolls, flow_kw, members))


def stake_kwh(overload: Vector, alone_kw: Vector, hours: float) -> float:
    """A member's part, pro rata, of what the stand-alone schedules have beyond the limits."""
    return hours * float(np.maximum(overload * alone_kw, 0.0).sum())
