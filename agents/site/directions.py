"""Which way the meter runs in slots where selling pays more than buying costs.

Left free, the program would import and export at once.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agents.site.alone import Alone, stand_alone
from agents.site.choosing import cheapest
from agents.site.file import Site
from agents.site.solver import solve_problem
from agents.solving.program import Linear, Problem
from common.errors import GridpactError
from common.market.slots import Day, Vector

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

    def schedule_for(choice: NDArray[np.bool_]) -> Vector | None:
        upper = problem.upper.copy()
        upper[imports.columns[free & choice]] = upper[exports.columns[free & ~choice]] = 0.0
        return solve_problem(replace(problem, upper=upper), size_kw, cost_unit)

    best = cheapest(program, problem, outward, schedule_for, (size_kw, cost_unit))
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
