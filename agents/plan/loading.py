"""A member under a shared transformer: its meter answers a toll as its trade does a price."""

import numpy as np

from agents.plan.tuning import Sensitivity
from agents.site.model import SiteModel
from agents.solving.proximal import Pull
from common.errors import ProtocolError
from common.market.admm import next_targets
from common.market.slots import Vector
from common.protocol.phases import Loading, Rooms, Tolls

_HONOURED = 1e-6  # of the site's size: a meter this far outside its band is within it


class MeterBidder:
    """In a slot that the house does not watch, the meter is free, and is only reported."""

    def __init__(self, model: SiteModel) -> None:
        self._model, slots = model, model.day.slots
        self._sensitivity = Sensitivity((slots,), model.size_kw, model.price_scale)
        self._tolls = self._target_kw = self._marginal = np.zeros(slots)
        self._watched = np.zeros(slots, bool)
        self.loading = Loading(np.zeros(slots), self._sensitivity.values)
        self.residual = 0.0  # what its distance from the tolls could be worth

    def follow(self, asked: Tolls, relaxation: float) -> Pull:
        """What the round adds to the site's problem, in per-unit terms."""
        model, step = self._model, np.where(self._watched, relaxation, 1.0)
        self._target_kw = next_targets(self._target_kw, *self.loading, asked.toll - self._tolls, step)
        self._tolls, self._watched = asked.toll, asked.watched > 0
        stiffness = self._watched / self._sensitivity.values
        return Pull(
            model.meter[0],
            (self._tolls - stiffness * self._target_kw) / model.price_scale,
            stiffness * model.size_kw / model.price_scale,
        )

    def propose(self, x: Vector, rounds: int) -> None:
        meter_kw, sensitivity = x[self._model.meter[0]], self._sensitivity.values
        error = self._watched * (meter_kw - self._target_kw) / sensitivity
        moved_kw, pushed = meter_kw - self.loading.meter_kw, self._tolls + error - self._marginal
        self._sensitivity.tune(self._watched * moved_kw, self._watched * pushed, rounds)
        self.loading, self._marginal = Loading(meter_kw, sensitivity), self._tolls + error
        self.residual = self._model.day.slot_hours * self._model.size_kw * float(np.abs(error).sum())


class Band:
    """Where a member's meter must stay in one run of trimmings. All members' bands add up to the limits."""

    def __init__(self, loading: Loading, size_kw: float) -> None:
        self.meter_kw, self.give = loading
        self.least_kw = self.most_kw = self.meter_kw
        self._size_kw = size_kw

    def widen(self, asked: Rooms, highest_toll: float) -> None:
        """By its share of the room, which is negative where the sum is too large."""
        watched = asked.watched > 0
        self.least_kw = np.where(watched, self.meter_kw - self.give * asked.outward, -np.inf)
        self.most_kw = np.where(watched, self.meter_kw + self.give * asked.inward, np.inf)
        if (np.abs(asked.toll) > highest_toll).any():
            raise ProtocolError("a toll beyond the highest")

    def excess_kw(self, meter_kw: Vector) -> Vector:
        return np.maximum(np.maximum(meter_kw - self.most_kw, self.least_kw - meter_kw), 0.0)

    def holds(self, meter_kw: Vector, slack: float = _HONOURED) -> bool:
        return bool(self.excess_kw(meter_kw).max() <= slack * self._size_kw)

    def holds_as_well(self, meter_kw: Vector, other_kw: Vector) -> bool:
        return bool((self.excess_kw(meter_kw) <= self.excess_kw(other_kw) + _HONOURED * self._size_kw).all())

    def settle(self, meter_kw: Vector) -> None:
        """Where it could not keep to the band, the others have to make up for it."""
        self.give = np.where(self.excess_kw(meter_kw) > _HONOURED * self._size_kw, 0.0, self.give)
        self.meter_kw = meter_kw
