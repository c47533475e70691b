"""The sensitivity 1/ρ, which a member tunes for itself in each slot.

At a limit, the site's proposal stays put while its marginal value moves, and a small sensitivity lets the
price pass it by. At the margin the reverse holds, and a large one lets it take up the imbalance. So the
sensitivity follows the slope that the site showed between its last proposals.
"""

import numpy as np

from common.market.admm import is_far_off, price_level
from common.market.slots import Vector

# Powers here are per unit of a scale, and sensitivities of that over the site's typical price.
FIRST_SENSITIVITY = 0.5
LEAST_SENSITIVITY, MOST_SENSITIVITY = 1 / 30, 150.0  # a high top settles near ties between tariffs sooner
WIDEN_FROM, WIDEN_UNTIL = 25, 100  # rounds: a slow day may need a wider range
LARGEST_STEP = 3.0  # a factor a round
STEP_HALVES_AT = 40  # rounds. The steps shrink to a finite product, which ADMM's convergence needs.
DAMPING = 0.6  # the power of the slope that is followed: one round's slope is a noisy estimate
MEMORY_FROM = 8  # rounds. A day that takes longer goes round in circles, so its slopes span ever more rounds.
FROM_OTHER_SLOTS = 0.03  # of their mean change, which a store is apt to pass on to a quiet slot
QUIET, CLEAR_MOVE, SLOPE_GUARD = 1e-6, 3, 1e-3  # a solver's noise, and two multiples: a signal, and no zero


def _sizes(changes: Vector) -> Vector:
    sizes: Vector = np.abs(changes)
    return sizes + FROM_OTHER_SLOTS * float(sizes.sum()) / max(sizes.size, 1)


class Sensitivity:
    def __init__(self, shape: tuple[int, ...], scale_kw: float, price_scale: float) -> None:
        self._natural, self._quiet = scale_kw / price_scale, QUIET * scale_kw
        self.values = np.full(shape, FIRST_SENSITIVITY * self._natural)
        self._moved_kw = self._marginal_change = np.zeros(shape)
        self._price_scale, self._first_values, self._untuned_rounds = price_scale, self.values, 1

    def meet_first(self, prices: Vector) -> None:
        """Answers a price far above the site's own so softly that no limit hides how far off it is.

        The step from such a price says nothing of the site's slope, so the tuning starts a round later.
        """
        self._first_values = self.values
        if is_far_off(level := price_level(prices, self._price_scale)):
            self.values, self._untuned_rounds = self.values / max(level, 1.0), 2

    def tune(self, moved_kw: Vector, marginal_change: Vector, rounds: int) -> None:
        if rounds <= self._untuned_rounds:
            self.values = self._first_values
            return
        kept = max(0.0, 1 - MEMORY_FROM / rounds)
        self._moved_kw = kept * self._moved_kw + _sizes(moved_kw)
        self._marginal_change = kept * self._marginal_change + _sizes(marginal_change)
        moved, pushed, quiet = self._moved_kw, self._marginal_change * self.values, self._quiet
        slope = (moved + SLOPE_GUARD * quiet) / (pushed + SLOPE_GUARD * quiet)
        step = LARGEST_STEP ** (1 / (1 + (rounds / STEP_HALVES_AT) ** 2))
        factor = np.where(moved + pushed > CLEAR_MOVE * quiet, np.clip(slope**DAMPING, 1 / step, step), 1.0)
        # A large sensitivity magnifies the solver's error, so the range widens less on that side.
        wider = max(1.0, min(rounds, WIDEN_UNTIL) / WIDEN_FROM)
        least = self._natural * LEAST_SENSITIVITY / wider**3
        most = self._natural * MOST_SENSITIVITY * wider
        self.values = np.clip(self.values * factor, least, most)
