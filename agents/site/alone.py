"""A site with no trades, as a program that can be extended to ask a question about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from agents.site.assets.base import Part
from agents.site.file import Site
from agents.site.model import add_assets
from agents.solving.program import Indices, Linear, Problem, Program
from common.errors import GridpactError
from common.market.slots import Day, Vector

MIP_GAP = 2e-3  # of the cost
# Of the site's size. What is conceded on top of a vertex, as an interior-point solver needs an inside. It is
# above the solvers' tolerance of 1e-7.
SLACK = 1e-6
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_max_nodes": 500,  # a limit on work rather than time, so that a second run gives the same answer
    # The rest turn off work that this limit does not count.
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
}


@dataclass(frozen=True)
class Alone:
    program: Program
    shown: dict[str, Any]
    imports: Linear
    exports: Linear
    supply_kw: Linear  # of the assets
    lacking_kw: Linear
    spilt_kw: Linear
    levels: dict[str, Linear]  # by asset, of those with wishes
    switches: dict[str, Indices]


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
    labelled = {label: part for (label, _), part in zip(site.labelled(), parts, strict=True)}
    levels = {label: part.level for label, part in labelled.items() if part.level is not None}
    switches = {label: part.switches.columns for label, part in labelled.items() if part.switches is not None}
    return Alone(program, shown, imports, exports, supply, lacking, spilt, levels, switches)


def vertex(
    problem: Problem, objective: Linear, size_kw: float, whole: Indices | None = None, gap: float = MIP_GAP
) -> Vector | None:
    """A minimiser of the objective's sum, or None if there is no solution.

    The problem's own costs are ignored. The variables in `whole` take whole values.
    """
    # Most days need no such solve. The copy of HiGHS inside scipy prints to standard output.
    import highspy

    unit = np.where(problem.unit > 0, problem.unit, size_kw)
    matrix = problem.matrix @ sparse.diags(unit)
    norm = abs(matrix).max(axis=1).toarray().ravel()
    norm[norm == 0] = size_kw
    matrix = sparse.csr_matrix(sparse.diags(1 / norm) @ matrix)
    slope = np.bincount(objective.columns, objective.weights, len(unit)) * unit

    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in (_OPTIONS | {"mip_rel_gap": gap}).items():
        highs.setOptionValue(option, value)
    highs.addVars(len(unit), problem.lower / unit, problem.upper / unit)
    highs.changeColsCost(len(unit), np.arange(len(unit)), slope / (np.abs(slope).max() or 1.0))
    floor, ceiling = problem.floor / norm, problem.ceiling / norm
    highs.addRows(len(norm), floor, ceiling, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    if whole is not None:
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    highs.run()
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        raise GridpactError(f"the solver stopped short of a solution: {highs.modelStatusToString(status)}")
    return np.asarray(np.clip(highs.getSolution().col_value * unit, problem.lower, problem.upper))
