"""A member under a shared transformer: its meter answers a toll as its trade does a price."""

import math

import numpy as np
from numpy.typing import NDArray

from agents.plan.tuning import Sensitivity
from agents.site.model import SiteModel
from agents.solving.proximal import Pull
from common.errors import ProtocolError
from common.market.admm import next_targets
from common.market.slots import Vector
from common.protocol.phases import Loading, Rooms, Tolls

_HONOURED = 1e-6  # of the site's size: a meter this far outside its band is within it
_WORTH_SWITCHING = 1e-2  # likewise: a smaller overload is left to the toll
_MOST_TURNS = 10  # so that all have one within a run of trimmings; in a larger pool, some share theirs
_STUCK_GIVE = 1e-6  # of its sensitivity: next to none, but it keeps the house trimming until its turn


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
    """Where a member's meter must stay in one run of trimmings. All members' bands add up to the limits.

    On/off decisions are too coarse for that: like sites would all take the same. So while a limit is passed,
    members that have some take turns at deciding again, each with all the room that the others leave.
    """

    def __init__(self, loading: Loading, model: SiteModel, place: int, members: int) -> None:
        self.meter_kw, self.give = loading
        self.least_kw = self.most_kw = self.meter_kw
        self._size_kw, self._may_switch = model.size_kw, bool(model.switches)
        turns = min(members, _MOST_TURNS)
        self._turns_to_wait, self._turns = 1 + place % turns, turns
        self._at_once = math.ceil(members / turns)
        self._stuck_give = _STUCK_GIVE * self._may_switch * loading.sensitivity

    def widen(self, asked: Rooms, highest_toll: float) -> None:
        """By its share of the room, which is negative where the sum is too large."""
        if (np.abs(asked.toll) > highest_toll).any():
            raise ProtocolError("a toll beyond the highest")
        share = np.divide(self.give, asked.give, out=np.zeros_like(self.give), where=asked.give > 0)
        self.least_kw, self.most_kw = self._ends_kw(asked, share, asked.watched > 0)

    def take_turn(self, asked: Rooms) -> tuple[Vector, Vector] | None:
        """Once a trimming: the band for new on/off decisions, if it is this member's turn to help."""
        is_due, self._turns_to_wait = self._turns_to_wait == 0, (self._turns_to_wait or self._turns) - 1
        lacking = np.minimum(asked.inward_kw, asked.outward_kw) < -_WORTH_SWITCHING * self._size_kw
        if not (is_due and self._may_switch and lacking.any()):
            return None
        return self._ends_kw(asked, 1 / self._at_once, True)

    def _ends_kw(
        self, asked: Rooms, share: Vector | float, where: NDArray[np.bool_] | bool
    ) -> tuple[Vector, Vector]:
        return (
            np.where(where, self.meter_kw - share * asked.outward_kw, -np.inf),
            np.where(where, self.meter_kw + share * asked.inward_kw, np.inf),
        )

    def excess_kw(self, meter_kw: Vector) -> Vector:
        return np.maximum(np.maximum(meter_kw - self.most_kw, self.least_kw - meter_kw), 0.0)

    def holds(self, meter_kw: Vector, slack: float = _HONOURED) -> bool:
        return bool(self.excess_kw(meter_kw).max() <= slack * self._size_kw)

    def holds_as_well(self, meter_kw: Vector, other_kw: Vector) -> bool:
        return bool((self.excess_kw(meter_kw) <= self.excess_kw(other_kw) + _HONOURED * self._size_kw).all())

    def settle(self, meter_kw: Vector) -> None:
        """Where it could not keep to the band, the others have to make up for it."""
        self.give = np.where(
            self.excess_kw(meter_kw) > _HONOURED * self._size_kw, self._stuck_give, self.give
        )
        self.meter_kw = meter_kw
