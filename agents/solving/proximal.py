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

MAX_ITERATIONS = 600  # about what an interior-point solve costs, which then finishes the job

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
        self._solver = osqp.OSQP(algebra="builtin")
        curvature = scaled.curvature.copy()
        curvature[self._trades] = 1.0
        self._solver.setup(
            sparse.csc_matrix((curvature, np.arange(count), np.arange(count + 1))),
            scaled.slope,
            sparse.vstack([scaled.matrix, sparse.identity(count)], format="csc"),
            np.concatenate([scaled.floor, scaled.lower]),
            np.concatenate([scaled.ceiling, scaled.upper]),
            verbose=False,
            rho=1.0,
            adaptive_rho_interval=100,  # by iterations, not by the clock, so that runs repeat
            check_termination=10,
            check_dualgap=False,
            eps_rel=0.0,
            eps_prim_inf=1e-12,  # standing alone is always feasible, and every variable is bounded
            eps_dual_inf=1e-12,
            max_iter=MAX_ITERATIONS,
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
        self._solver.update(q=slope, Px=curvature)
        self._solver.update_settings(eps_abs=accuracy)
        answer = _solve(self._solver)
        x: Vector = answer.x.copy()
        pressure = answer.y[len(scaled.floor) + trades]
        # A multiplier says that a trade is at its bound more surely than the iterate does.
        lower, upper = scaled.lower[trades], scaled.upper[trades]
        x[trades] = np.where(pressure < -1e-9, lower, np.where(pressure > 1e-9, upper, x[trades]))

        if answer.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
            rescue = interior_point(replace(scaled, slope=slope, curvature=curvature), np.zeros_like(x))
            if rescue.status.endswith("Solved"):
                x = rescue.x
                held = -(curvature * x + slope + scaled.pull(rescue.multipliers))
                self._solver.warm_start(x, np.concatenate([rescue.multipliers, held]))
        x[trades] = x[trades].clip(lower, upper)
        return x

    def close(self, variables: Indices) -> None:
        """Hold these variables at zero from now on."""
        self.rebound(variables, self._scaled.lower[variables], 0.0)

    def rebound(self, variables: Indices, least: Vector, most: Vector | float) -> None:
        scaled = self._scaled
        lower, upper = scaled.lower.copy(), scaled.upper.copy()
        lower[variables], upper[variables] = least, most
        self._scaled = replace(scaled, lower=lower, upper=upper)
        # Given only `u`, OSQP compares it with its own scaled `l`, and may refuse it.
        self._solver.update(
            l=np.concatenate([scaled.floor, lower]), u=np.concatenate([scaled.ceiling, upper])
        )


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
