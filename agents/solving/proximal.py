"""The two QPs of the rounds, each built once and solved by OSQP from its last answer.

Both have the form: minimise cost(e) + price · e + Σ (e − target)² / (2 · sensitivity).
"""

import signal
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from agents.solving.exact import Scaled, interior_point
from agents.solving.program import Indices
from common.errors import GridpactError
from common.market.slots import Vector

# OSQP has one step size for all inequalities. It converges several times faster if that is large for the
# limits that bind and small for the rest, which weights on the rows bring about. So it runs in short passes,
# and after each the weights move towards what its multipliers show.
PASS_ITERATIONS = 20  # they cost about twice the new factorisation that a pass begins with
MAX_PASSES = 15  # about what an interior-point solve costs, which then finishes the job
WEIGHT_STEP, WEIGHT_RANGE = 3.0, 30.0  # factors: a pass, and to either side of 1
PRESSED = 1e-9  # a smaller multiplier is rounding

# An unfinished solve is only a rough proposal, which later rounds correct. Nothing here is published.
_USABLE = (
    osqp.SolverStatus.OSQP_SOLVED,
    osqp.SolverStatus.OSQP_SOLVED_INACCURATE,
    osqp.SolverStatus.OSQP_MAX_ITER_REACHED,
)


def _solve(solver: Any) -> Any:
    answer = solver.solve(raise_error=False)
    if answer.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
        signal.raise_signal(signal.SIGINT)  # OSQP caught it in the place of whoever should have
        return _solve(solver)
    if answer.info.status_val not in _USABLE or not np.isfinite(answer.x).all():
        raise GridpactError(f"OSQP found no proposal ({answer.info.status})")
    return answer


@dataclass(frozen=True)
class Pull:
    """A further cost on some variables: slope · x + curvature · x² / 2."""

    variables: Indices
    slope: Vector
    curvature: Vector


class TradeProblem:
    """P1-MG_i, in per-unit terms.

    A trade is `x[bought] − x[sold]`. At the optimum one of the two is zero, so the trade's square is the
    sum of theirs, and the Hessian stays diagonal.
    """

    def __init__(self, scaled: Scaled, bought: Indices, sold: Indices) -> None:
        self._scaled = scaled
        self._trades = np.concatenate([bought.ravel(), sold.ravel()])
        count = len(scaled.slope)
        self._limits = sparse.vstack([scaled.matrix, sparse.identity(count)], format="csc")
        self._limits.sort_indices()
        self._x, self._multipliers = np.zeros(count), np.zeros(self._limits.shape[0])
        self._weights = np.ones_like(self._multipliers)
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            sparse.csc_matrix((np.ones(count), np.arange(count), np.arange(count + 1))),
            scaled.slope,
            self._limits.copy(),
            *self._ends(),
            verbose=False,
            scaling=0,  # the problem is in per-unit terms already, and scaling would undo the weights
            alpha=1.2,
            adaptive_rho=False,
            rho=1.0,
            check_termination=10,
            check_dualgap=False,
            eps_rel=0.0,
            eps_prim_inf=1e-12,  # standing alone is always feasible, and every variable is bounded
            eps_dual_inf=1e-12,
            max_iter=PASS_ITERATIONS,
        )

    def solve(
        self,
        price: Vector,
        target: Vector,
        sensitivity: Vector,
        accuracy: float,
        tax: Vector,
        further: Pull | None = None,
    ) -> Vector:
        """`tax` is due on purchases, on top of the price."""
        scaled, trades = self._scaled, self._trades
        pull = (price - target / sensitivity).ravel()
        slope, curvature = scaled.slope.copy(), scaled.curvature.copy()
        slope[trades] += np.concatenate([pull + tax.ravel(), -pull])
        curvature[trades] = np.tile(1 / sensitivity.ravel(), 2)
        if further:
            slope[further.variables] += further.slope
            curvature[further.variables] += further.curvature
        lower, upper = scaled.lower[trades], scaled.upper[trades]
        if not self._converge(slope, curvature, accuracy):
            rescue = interior_point(replace(scaled, slope=slope, curvature=curvature), np.zeros_like(slope))
            if rescue.status.endswith("Solved"):
                held = -(curvature * rescue.x + slope + scaled.pull(rescue.multipliers))
                self._x, self._multipliers = rescue.x.copy(), np.concatenate([rescue.multipliers, held])
                rescue.x[trades] = rescue.x[trades].clip(lower, upper)
                return rescue.x
        # A multiplier says that a trade is at its bound more surely than the iterate does.
        x, pressure = self._x.copy(), self._multipliers[len(scaled.floor) + trades]
        x[trades] = np.where(
            pressure < -PRESSED, lower, np.where(pressure > PRESSED, upper, x[trades].clip(lower, upper))
        )
        return x

    def _converge(self, slope: Vector, curvature: Vector, accuracy: float) -> bool:
        solver, limits, (floor, ceiling) = self._solver, self._limits, self._ends()
        solver.update_settings(eps_abs=accuracy)
        weights = np.sqrt(self._weights)  # at new prices, other limits may bind
        for _ in range(MAX_PASSES):
            weights[floor == ceiling] = 1.0  # OSQP gives equalities a large step itself
            entries = limits.data * weights[limits.indices]
            solver.update(q=slope, l=floor * weights, u=ceiling * weights, Px=curvature, Ax=entries)
            solver.warm_start(self._x, self._multipliers / weights)
            answer = _solve(solver)
            self._x, self._multipliers = answer.x.copy(), answer.y * weights
            step = np.where(np.abs(self._multipliers) > PRESSED, WEIGHT_STEP, 1 / WEIGHT_STEP)
            self._weights = weights = (weights * step).clip(1 / WEIGHT_RANGE, WEIGHT_RANGE)
            if answer.info.status_val == osqp.SolverStatus.OSQP_SOLVED:
                return True
        return False

    def _ends(self) -> tuple[Vector, Vector]:
        scaled = self._scaled
        return np.concatenate([scaled.floor, scaled.lower]), np.concatenate([scaled.ceiling, scaled.upper])

    def close(self, variables: Indices) -> None:
        """Hold these variables at zero from now on."""
        self.rebound(variables, self._scaled.lower[variables], 0.0)

    def rebound(self, variables: Indices, least: Vector, most: Vector | float) -> None:
        scaled = self._scaled
        lower, upper = scaled.lower.copy(), scaled.upper.copy()
        lower[variables], upper[variables] = least, most
        self._scaled = replace(scaled, lower=lower, upper=upper)


class PaymentProblem:
    """P2-MG_i with the logarithm replaced by a square: cost(π) = (claim − π)² / (2 · weight).

    Here sensitivity equals the weight, and the objective is multiplied through by it.
    """

    def __init__(self, claim: float, weight: float) -> None:
        self._claim, self._weight = claim, weight
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            sparse.csc_matrix([[2.0]]),
            np.zeros(1),
            sparse.csc_matrix([[1.0]]),
            np.array([-np.inf]),
            np.array([np.inf]),
            verbose=False,
            alpha=1.0,
            adaptive_rho=False,
            eps_abs=1e-12,
            eps_rel=1e-14,
            max_iter=100,
        )

    def solve(self, price: Vector, target: Vector) -> Vector:
        self._solver.update(q=np.ravel(self._weight * price - self._claim - target))
        return np.array(_solve(self._solver).x).reshape(price.shape)
