"""Solves whose answer is published, and so must be right to the last digit.

OSQP is quick on the rounds' strongly convex problems. These are close to linear programs, on which it
needs thousands of iterations for such accuracy and may not get there, so they go to an interior-point
solver. Every answer is checked against the constraints before anyone sees it.
"""

from dataclasses import dataclass, replace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from agents.solving.program import Problem
from common.errors import GridpactError
from common.market.slots import Vector

# All of these are per unit of the site's size and its typical price.
TIE_BREAK = 1e-5  # below the last digit of any published price
MAX_VIOLATION = 1e-7
MAX_GAP = 1e-6  # that the dual bound must prove of a solve that did not call itself finished
SNAP = 1e-8  # an interior point never quite reaches a bound
TIE_SNAP = 1e-4  # and stays further off where only the tie break pushes it there


@dataclass(frozen=True)
class Scaled:
    """Minimise ½ Σ curvature·x² + slope·x + offset in per-unit terms, under a `Problem`'s limits."""

    unit: Vector  # a variable's value is `unit` times its scaled value
    cost_unit: float
    curvature: Vector
    slope: Vector
    offset: float
    lower: Vector
    upper: Vector
    matrix: Any  # in coordinate form
    floor: Vector
    ceiling: Vector

    def objective(self, x: Vector) -> float:
        return float((0.5 * self.curvature * x + self.slope) @ x + self.offset)

    def violation(self, x: Vector) -> float:
        rows = self.matrix @ x
        return float(np.concatenate([self.floor - rows, rows - self.ceiling, [0.0]]).max())

    def pull(self, multipliers: Vector) -> Vector:
        """matrixᵀ · multipliers, without the cost of making a transpose."""
        pulls = self.matrix.data * multipliers[self.matrix.row]
        return np.bincount(self.matrix.col, pulls, len(self.slope)).astype(np.float64)

    def dual_bound(self, multipliers: Vector) -> float:
        """The Lagrangian's minimum over the variables' box.

        It is at most the optimum for any multipliers at all, so no solver error can push it too high.
        """
        held = np.where(multipliers > 0, self.ceiling, self.floor)
        multipliers = np.where(np.isfinite(held), multipliers, 0.0)
        slope = self.slope + self.pull(multipliers)
        curved = self.curvature > 0
        free = np.where(curved, -slope / np.where(curved, self.curvature, 1.0), np.copysign(np.inf, -slope))
        x = np.clip(free, self.lower, self.upper)
        support = multipliers @ np.where(np.isfinite(held), held, 0.0)
        return float((0.5 * self.curvature * x + slope) @ x + self.offset - support)


def scale(problem: Problem, size_kw: float, cost_unit: float) -> Scaled:
    unit = np.where(problem.unit > 0, problem.unit, size_kw)
    matrix = problem.matrix.tocoo()
    entries = matrix.data * unit[matrix.col]
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.row, np.abs(entries))
    largest[largest == 0] = size_kw
    return Scaled(
        unit,
        cost_unit,
        2 * problem.quadratic * unit**2 / cost_unit,
        (problem.cost - 2 * problem.quadratic * problem.preferred) * unit / cost_unit,
        float(problem.quadratic @ problem.preferred**2) / cost_unit,
        problem.lower / unit,
        problem.upper / unit,
        sparse.coo_matrix((entries / largest[matrix.row], (matrix.row, matrix.col)), matrix.shape),
        problem.floor / largest,
        problem.ceiling / largest,
    )


@dataclass(frozen=True)
class Attempt:
    status: str
    x: Vector
    multipliers: Vector


def interior_point(scaled: Scaled, origin: Vector, *, careful: bool = False) -> Attempt:
    """One solve, of the step from `origin`: large terms that cancel there then cost no digits."""
    free = scaled.lower < scaled.upper
    origin = np.where(free, origin, scaled.lower)
    count = int(free.sum())
    rows = len(scaled.floor)
    if count == 0:
        return Attempt("Solved", origin, np.zeros(rows))

    # Clarabel wants equalities first, then every inequality as "at most".
    kept = free[scaled.matrix.col]
    entry_row = np.concatenate([scaled.matrix.row[kept], rows + np.arange(count)])
    entry_column = np.concatenate([(np.cumsum(free) - 1)[scaled.matrix.col[kept]], np.arange(count)])
    entries = np.concatenate([scaled.matrix.data[kept], np.ones(count)])
    at_origin = np.concatenate([scaled.matrix @ origin, origin[free]])
    floor = np.concatenate([scaled.floor, scaled.lower[free]]) - at_origin
    ceiling = np.concatenate([scaled.ceiling, scaled.upper[free]]) - at_origin
    used = np.bincount(entry_row, minlength=rows + count) > 0
    equal = used & (floor == ceiling)
    blocks = (equal, used & ~equal & np.isfinite(ceiling), used & ~equal & np.isfinite(floor))
    signs = (1.0, 1.0, -1.0)
    starts = np.cumsum([0, *(block.sum() for block in blocks)])
    pieces = [
        (sign * entries[mine], (start + np.cumsum(block) - 1)[entry_row[mine]], entry_column[mine])
        for block, sign, start in zip(blocks, signs, starts, strict=False)
        for mine in [block[entry_row]]
    ]
    values, row, column = (np.concatenate(part) for part in zip(*pieces, strict=True))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    if careful:
        settings.max_iter = 500
        settings.max_step_fraction = 0.9
        settings.equilibrate_enable = False
    program = (
        sparse.csc_matrix((scaled.curvature[free], np.arange(count), np.arange(count + 1))),
        (scaled.slope + scaled.curvature * origin)[free],
        sparse.csc_matrix((values, (row, column)), (starts[-1], count)),
        np.concatenate([ceiling[blocks[0]], ceiling[blocks[1]], -floor[blocks[2]]]),
        [clarabel.ZeroConeT(int(starts[1])), clarabel.NonnegativeConeT(int(starts[-1] - starts[1]))],
    )
    # Refining each step doubles the time and is seldom needed. The solver checks its verdict either way.
    for refined in (True,) if careful else (False, True):
        settings.iterative_refinement_enable = refined
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if str(solution.status) in ("Solved", "PrimalInfeasible"):
            break

    x = origin.copy()
    x[free] += np.array(solution.x)
    multipliers = np.zeros(rows + count)
    for block, sign, part in zip(
        blocks, signs, np.split(np.nan_to_num(solution.z, posinf=0.0, neginf=0.0), starts[1:-1]), strict=True
    ):
        multipliers[block] += sign * part
    return Attempt(str(solution.status), x, multipliers[:rows])


def _checked(scaled: Scaled, origin: Vector) -> Vector | None:
    if (scaled.lower > scaled.upper).any():
        return None
    for careful in (False, True):
        attempt = interior_point(scaled, origin, careful=careful)
        if attempt.status.endswith("PrimalInfeasible"):
            return None
        x = np.where(attempt.x < scaled.lower + SNAP, scaled.lower, attempt.x)
        x = np.where(x > scaled.upper - SNAP, scaled.upper, x)
        if careful and scaled.violation(x) > MAX_VIOLATION:
            x = np.clip(attempt.x, scaled.lower, scaled.upper)  # in a long row, the snaps can add up
        if scaled.violation(x) <= MAX_VIOLATION:
            if attempt.status == "Solved":
                return x
            distance = scaled.objective(x) - scaled.dual_bound(attempt.multipliers)
            if distance <= MAX_GAP * max(1.0, np.abs(scaled.slope).max()):
                return x
        elif attempt.status == "Solved" and careful:
            return None  # what is broken is a limit that no free variable reaches
    raise GridpactError(f"the solver stopped short of a schedule ({attempt.status})")


def least_cost(scaled: Scaled, tie_break: Vector, origin: Vector | None = None) -> Vector | None:
    """The checked optimum in per-unit terms, or None where no schedule keeps the limits."""
    scaled = replace(scaled, slope=scaled.slope + TIE_BREAK * tie_break)
    origin = np.zeros_like(scaled.slope) if origin is None else origin
    x = _checked(scaled, origin)
    if x is None:
        return None
    idle = (tie_break > 0) & (x < scaled.lower + TIE_SNAP)
    if (x[idle] > scaled.lower[idle]).any():
        attempt = interior_point(replace(scaled, upper=np.where(idle, scaled.lower, scaled.upper)), x)
        tidy = np.clip(attempt.x, scaled.lower, scaled.upper)
        if scaled.violation(tidy) <= SNAP and scaled.objective(tidy) <= scaled.objective(x) + MAX_VIOLATION:
            return tidy
    return x
