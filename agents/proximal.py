"""The two QPs of the rounds, each built once and solved by OSQP from its last answer.

Both have the form: minimise cost(e) + price · e + Σ (e − target)² / (2 · give), where give is 1/ρ.
"""

import signal
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from agents.exact import Scaled
from agents.program import Indices
from common.errors import GridpactError
from common.slots import Vector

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


class TradeProblem:
    """P1-MG_i, in per-unit terms. A trade is `x[bought] − x[sold]`."""

    def __init__(self, scaled: Scaled, bought: Indices, sold: Indices) -> None:
        self._scaled = scaled
        self._bought, self._sold = bought.ravel(), sold.ravel()
        count = len(scaled.slope)
        everyone = np.arange(count)
        places = (np.concatenate([everyone, self._bought]), np.concatenate([everyone, self._sold]))
        # Numbering the entries shows where each lands in the order that `Px` expects.
        hessian = sparse.csc_matrix((np.arange(1.0, len(places[0]) + 1), places), (count, count))
        self._order = hessian.data.astype(np.intp) - 1
        hessian.data = self._hessian(np.ones(len(self._bought)))
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            hessian,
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
            max_iter=2000,
        )

    def _hessian(self, stiffness: Vector) -> Vector:
        diagonal = self._scaled.curvature.copy()
        diagonal[self._bought] += stiffness
        diagonal[self._sold] += stiffness
        return np.concatenate([diagonal, -stiffness])[self._order]

    def solve(self, price: Vector, target: Vector, give: Vector, accuracy: float) -> Vector:
        scaled = self._scaled
        pull = (price - target / give).ravel()
        slope = scaled.slope.copy()
        slope[self._bought] += pull
        slope[self._sold] -= pull
        self._solver.update(q=slope, Px=self._hessian(1 / give.ravel()))
        self._solver.update_settings(eps_abs=accuracy)
        answer = _solve(self._solver)
        x: Vector = answer.x.copy()
        # A multiplier says that a trade is at its bound more surely than the iterate does.
        trades = np.concatenate([self._bought, self._sold])
        pressure = answer.y[len(scaled.floor) + trades]
        lower, upper = scaled.lower[trades], scaled.upper[trades]
        x[trades] = np.select(
            [pressure < -1e-9, pressure > 1e-9], [lower, upper], x[trades].clip(lower, upper)
        )
        return x


class PaymentProblem:
    """P2-MG_i with the logarithm replaced by a square: cost(π) = (claim − π)² / (2 · weight).

    Here give equals the weight, and the objective is multiplied through by it.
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

    def solve(self, price: float, target: float) -> float:
        self._solver.update(q=np.array([self._weight * price - self._claim - target]))
        return float(_solve(self._solver).x[0])
