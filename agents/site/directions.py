"""Which way the meter runs in slots where selling pays more than buying costs.

Left free, the program would import and export at once. Choosing is a mixed-integer quadratic program,
solved here by outer approximation: tangents stand in for the quadratic costs, and each choice that they
suggest is costed exactly and adds tangents at its own schedule.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agents.site.alone import Alone, stand_alone, vertex
from agents.site.file import Site
from agents.site.solver import solve_problem
from agents.solving.program import Linear, Problem, Program
from common.errors import GridpactError
from common.market.slots import Day, Vector

_GAP = 5e-3  # of the cost; with HiGHS's own gap, within the 1% that the docs promise
_MOST_ROUNDS = 5
_FIRST_TANGENTS = (-1.0, -0.3, -0.1, -0.03, 0.03, 0.1, 0.3, 1.0)  # as shares of a variable's range
_IDLE = 1e-7  # of the site's size


def settle_directions(site: Site, day: Day, size_kw: float, cost_unit: float) -> Site:
    """The site with one of its grid limits at zero in each such slot. It must be able to run alone."""
    inverted = site.grid.sell_price > site.grid.buy_price
    alone = stand_alone(site, day)
    problem = alone.program.problem()
    can_export = problem.upper[alone.exports.columns] > 0
    free = inverted & can_export & (problem.upper[alone.imports.columns] > 0)
    exporting = _best(alone, problem, free, size_kw, cost_unit) if free.any() else can_export
    return site.model_copy(update={"grid": site.grid.one_way(inverted & ~exporting, inverted & exporting)})


def _best(
    alone: Alone, problem: Problem, free: NDArray[np.bool_], size_kw: float, cost_unit: float
) -> NDArray[np.bool_]:
    program, imports, exports = alone.program, alone.imports, alone.exports
    most_in, most_out = problem.upper[imports.columns], problem.upper[exports.columns]
    choosing = free.astype(np.float64)
    outward = program.variables(0.0, choosing, unit=1.0)
    program.limit(choosing * (imports + most_in * outward), ceiling=most_in)
    program.limit(choosing * (exports - most_out * outward), ceiling=0.0)
    for cut in _export_cuts(alone, problem, outward):
        program.limit(choosing * (exports - cut), ceiling=0.0)
    tangents = _Tangents(program, problem, cost_unit)
    objective = (problem.cost * Linear.of(np.arange(len(problem.cost)))).total() + tangents.heights.total()

    least, best = np.inf, None
    tried = set()
    for _ in range(_MOST_ROUNDS):
        guess = vertex(program.problem(), objective, size_kw, outward.columns)
        if guess is None:
            break
        choice = outward.value(guess) > 0.5
        if choice.tobytes() in tried:
            break
        tried.add(choice.tobytes())
        upper = problem.upper.copy()
        upper[imports.columns[free & choice]] = upper[exports.columns[free & ~choice]] = 0.0
        x = solve_problem(replace(problem, upper=upper), size_kw, cost_unit)
        if x is not None and problem.cost_of(x) < least:
            least, best = problem.cost_of(x), x
        # Once the tangents promise nothing better, more of them would only repeat the search.
        if x is None or least - objective.value(guess)[0] <= _GAP * abs(least):
            break
        tangents.touch(x)
        tangents.touch(guess)
    if best is None:
        raise GridpactError("the solver stopped short of choosing between import and export")
    return np.asarray(exports.value(best) > imports.value(best) + _IDLE * size_kw)


def _export_cuts(alone: Alone, problem: Problem, outward: Linear) -> Iterator[Linear]:
    """Limits on export that every real schedule keeps, but that a half-chosen direction would break.

    Take any corner of the assets' ranges. A slot exports at most that corner's surplus, if it exports at
    all, plus what the assets give beyond the corner. The corners used are the likely ones: renewables at
    full output, stores idle, and the rest at either end.
    """
    supply = alone.supply_kw
    full, idle = np.zeros((2, len(problem.lower)), bool)
    for output in alone.shown["renewables"].values():
        full[output.columns] = True
    for store in (*alone.shown["batteries"].values(), *alone.shown.get("vehicles", {}).values()):
        idle[store["charge_kw"].columns] = idle[store["discharge_kw"].columns] = True
    for at_top in (full, ~idle):
        corner = np.where(at_top, problem.upper, problem.lower)
        adding = (supply.weights > 0) != at_top[supply.columns]
        beyond = replace(supply, weights=supply.weights * adding)
        yield supply.value(corner) * outward + beyond - beyond.value(corner)


class _Tangents:
    """Variables that lie above tangents of the problem's quadratic costs."""

    def __init__(self, program: Program, problem: Problem, cost_unit: float) -> None:
        self._program = program
        self._columns = np.flatnonzero(problem.quadratic)
        self._curvature = problem.quadratic[self._columns]
        self._centre = problem.preferred[self._columns]
        self.heights = program.variables(0.0, np.inf, unit=cost_unit, count=len(self._columns))
        width = (problem.upper - problem.lower)[self._columns]
        for share in _FIRST_TANGENTS:
            self._add(share * width)

    def touch(self, x: Vector) -> None:
        self._add(x[self._columns] - self._centre)

    def _add(self, offset: Vector) -> None:
        away = Linear.of(self._columns) - self._centre
        self._program.limit(self.heights - self._curvature * offset * (2.0 * away - offset), floor=0.0)
