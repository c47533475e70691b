"""A site with no trades, as a program that can be extended to ask a question about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from agents.assets.base import Part
from agents.model import add_assets
from agents.program import Indices, Linear, Problem, Program
from agents.site import Site
from common.errors import GridpactError
from common.slots import Day, Vector

_GAP = 1e-4
_MOST_NODES = 500  # a limit on work rather than time, so that every machine gives the same answer
_INFEASIBLE = 2  # scipy's status


@dataclass(frozen=True)
class Alone:
    program: Program
    shown: dict[str, Any]
    imports: Linear
    exports: Linear
    supply_kw: Linear  # of the assets
    lacking_kw: Linear
    spilt_kw: Linear


def stand_alone(site: Site, day: Day, *, elastic: bool = False) -> Alone:
    """An elastic site may conjure up or spill power, which shows where the real one fails."""
    program = Program(day.slots, day.slot_hours)
    parts, shown = add_assets(program, site, day)
    supply = sum((part.supply_kw for part in parts), program.constant())
    lacking = spilt = program.constant()
    if elastic:
        least, most = program.extremes(supply)
        lacking, spilt = (program.variables(0.0, np.maximum(end, 0)) for end in (-least, most))
    imports, exports = site.grid.add_to(program, [*parts, Part(lacking - spilt)], program.constant())
    return Alone(program, shown, imports, exports, supply, lacking, spilt)


def vertex(
    problem: Problem, objective: Linear, size_kw: float, whole: Indices | None = None
) -> tuple[Vector, float] | None:
    """A minimiser of the objective's sum and a lower bound on that sum, or None if there is no solution.

    The problem's own costs are ignored. The variables in `whole` take whole values.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and most days need none

    unit = np.where(problem.unit > 0, problem.unit, size_kw)
    matrix = problem.matrix @ sparse.diags(unit)
    norm = abs(matrix).max(axis=1).toarray().ravel()
    norm[norm == 0] = size_kw
    slope = np.bincount(objective.columns, objective.weights, len(unit)) * unit
    money = np.abs(slope).max() or 1.0
    found = milp(
        slope / money,
        integrality=np.isin(np.arange(len(unit)), [] if whole is None else whole),
        bounds=Bounds(problem.lower / unit, problem.upper / unit),
        constraints=LinearConstraint(
            sparse.diags(1 / norm) @ matrix, problem.floor / norm, problem.ceiling / norm
        ),
        options={"mip_rel_gap": _GAP, "node_limit": _MOST_NODES},
    )
    if found.status == _INFEASIBLE:
        return None
    if found.x is None:
        raise GridpactError(f"the solver stopped short of a solution: {found.message}")
    bound = found.fun if found.mip_dual_bound is None else found.mip_dual_bound
    return np.clip(found.x * unit, problem.lower, problem.upper), float(
        bound * money + objective.constant.sum()
    )
