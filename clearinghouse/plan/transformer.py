"""The house's watch over a shared transformer. Of the members' meters it hears only the pool's sums."""

import numpy as np
from numpy.typing import NDArray

from common.market.slots import Vector
from common.market.transformer import Limits
from common.protocol.phases import Loading, PlannedLoading, Rooms, Tolls

_WIDEST_ROOM_KW = 1e9  # stands for no limit, which no message can carry


class Watch:
    """A slot is watched from the first time that its limit is passed. Until then members ignore it."""

    def __init__(self, limits: Limits, hours: float) -> None:
        self._limits, self._hours = limits, hours
        self._watched = np.zeros(len(limits.in_kw), bool)
        self._tolls = self._balancing_tolls = self._target_kw = np.zeros(len(limits.in_kw))
        self._flow_kw = self._alone_kw = self._give = self._imbalance_kw = self._tolls

    @property
    def is_watching(self) -> bool:
        return bool(self._watched.any())

    def tolls(self) -> Vector:
        return np.array(Tolls(self._tolls, 1.0 * self._watched))

    def update(self, loading: Loading, relaxation: float) -> None:
        """After a trading round. The target is the sum of the members' own."""
        flow_kw, sensitivity = self._flow_kw, self._give = loading
        step = np.where(self._watched, relaxation, 1.0)
        relaxed_kw, before = step * flow_kw + (1 - step) * self._target_kw, self._tolls
        self._watched |= self._limits.passed_by(flow_kw)
        self._tolls, self._balancing_tolls = (
            self._watched * self._limits.next_tolls(before, each, sensitivity)
            for each in (relaxed_kw, flow_kw)
        )
        self._target_kw = relaxed_kw - sensitivity * (self._tolls - before)
        self._imbalance_kw = sensitivity * np.abs(self._balancing_tolls - before)

    def imbalance(self, spread: float) -> float:
        """In money, if a kWh that must give way loses this and the toll."""
        return self._hours * float((spread + np.abs(self._balancing_tolls)) @ self._imbalance_kw)

    def rooms(self) -> Vector:
        """What is left of each limit. Where the highest toll does not hold it, nothing is lacking."""
        left_kw = np.array([self._limits.in_kw - self._flow_kw, self._limits.out_kw + self._flow_kw])
        left_kw = np.where(self._limits.give_way_at(self._balancing_tolls), np.maximum(left_kw, 0.0), left_kw)
        inward_kw, outward_kw = np.minimum(left_kw, _WIDEST_ROOM_KW)
        return np.array(Rooms(self._balancing_tolls, 1.0 * self._watched, inward_kw, outward_kw, self._give))

    def hear(self, planned: PlannedLoading) -> None:
        """After a trimming."""
        self._flow_kw, self._give, self._alone_kw = planned
        self._watched |= self._limits.passed_by(self._flow_kw)

    @property
    def _unheld(self) -> NDArray[np.bool_]:
        return self._limits.passed_by(self._flow_kw) & ~self._limits.give_way_at(self._balancing_tolls)

    @property
    def is_held(self) -> bool:
        """By the plans, wherever a toll can do it. Where none can, they must fill the transformer."""
        limits, tolls = self._limits, self._balancing_tolls
        unused = tolls * limits.unused_kw(tolls, self._flow_kw) > 0
        return not (self._unheld | (unused & limits.give_way_at(tolls))).any()

    @property
    def can_tighten(self) -> bool:
        return bool((self._unheld * self._give > 0).any())

    @property
    def overload(self) -> Vector:
        """Of the stand-alone schedules. With any, even a plan that gains nothing stands."""
        return self._limits.overload(self._alone_kw)
