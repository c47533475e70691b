"""A site's on/off decisions: when an appliance starts, and in which slots a store may charge.

A site's program has a switch for each, which may lie anywhere from 0 to 1. Taking the decisions holds every
switch at one end, so the program is convex before and after, and has the same variables.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from agents.site.alone import Alone
from agents.site.choosing import cheapest
from agents.site.file import Site
from agents.site.model import SiteModel
from agents.site.solver import SiteSolver, solve_problem
from agents.solving.program import Indices, Linear, Problem, Program
from common.errors import GridpactError
from common.market.slots import Vector

Positions: TypeAlias = NDArray[np.bool_]  # of all a site's switches

# Of a slot's cost at the site's size. Among equally cheap decisions, an asset's own preference counts.
_PREFERENCE = 1e-4
_GAP = 1e-6  # of the cost, and fine enough to see that


def switches_of(model: SiteModel | Alone) -> Indices:
    return np.concatenate([np.empty(0, np.intp), *model.switches.values()])


def _held(problem: Problem, switches: Indices, on: Positions) -> Problem:
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[switches] = upper[switches] = on
    return replace(problem, lower=lower, upper=upper)


def held(solver: SiteSolver, on: Positions) -> SiteSolver:
    model = solver.model
    if not model.switches:
        return solver
    fixed = replace(model, problem=_held(model.problem, switches_of(model), on))
    return SiteSolver(fixed, solver.slot_hours, solver.margin_per_kwh)


def switched_site(model: SiteModel, on: Positions) -> Site:
    """The model's site with these decisions in its assets, for programs that have no switches."""
    ends = np.cumsum([len(each) for each in model.switches.values()], dtype=int)
    chosen = dict(zip(model.switches, np.split(on, ends), strict=False))
    return model.site.with_assets(
        lambda label, each: each.switched(chosen[label]) if label in chosen else each
    )


def positions_of(site: Site) -> Positions:
    return np.concatenate(
        [np.empty(0, bool), *(each.positions for _, each in site.assets() if each.positions is not None)]
    )


def reopened(site: Site) -> Site:
    return site.with_assets(lambda _, asset: asset.switched(None))


def best_positions(problem: Problem, switches: Indices, size_kw: float, cost_unit: float) -> Positions | None:
    """None if no positions make the problem feasible, or the search finds none within its limit on work."""
    cost = problem.cost.copy()
    cost[switches] += _PREFERENCE * cost_unit * problem.tie_break[switches]
    problem, rows, program = replace(problem, cost=cost), problem.matrix.tocoo(), Program(0, 0.0)
    program.variables(problem.lower, problem.upper, unit=problem.unit, count=len(cost))
    program.limit(
        Linear(np.zeros(rows.shape[0]), rows.row, rows.col, rows.data), problem.floor, problem.ceiling
    )

    def schedule_for(on: Positions) -> Vector | None:
        return solve_problem(_held(problem, switches, on), size_kw, cost_unit)

    try:
        best = cheapest(program, problem, Linear.of(switches), schedule_for, (size_kw, cost_unit), _GAP)
    except GridpactError:
        return None
    return None if best is None else best[switches] > 0.5


def decide(model: SiteModel, flows_kw: Vector, meter_kw: Vector | None = None) -> Positions | None:
    """The decisions that are cheapest for a site that is bound to these trades, which may be none.

    What it does not take of a purchase, or give of a sale, counts as going to or coming from the grid.
    Under a transformer's tolls, it also keeps as near as it can to `meter_kw`.
    """
    if not model.switches:
        return np.empty(0, bool)
    problem, grid, hours = model.problem, model.site.grid, model.day.slot_hours
    cost, lower, upper = problem.cost.copy(), problem.lower.copy(), problem.upper.copy()
    # The meter's direction is chosen apart from this. Until then, selling must not pay more than buying.
    is_two_way = (upper[model.imports] > 0) & (grid.sell_price > grid.buy_price)
    cost[model.exports[is_two_way]] = -cost[model.imports[is_two_way]]
    low, high = np.sort([grid.sell_price, grid.buy_price], axis=0)
    for side, kw, price in ((model.bought, flows_kw, low), (model.sold, -flows_kw, -high)):
        upper[side], cost[side] = np.clip(kw, 0.0, upper[side]), hours * price
    if meter_kw is not None:
        meter, beyond = model.meter[0], model.meter[1:]
        upper[beyond], cost[beyond] = upper[meter] - lower[meter], hours * model.price_scale
        lower[meter] = upper[meter] = np.clip(meter_kw, lower[meter], upper[meter])
    bound = replace(problem, cost=cost, lower=lower, upper=upper)
    return best_positions(bound, switches_of(model), model.size_kw, hours * model.size_kw * model.price_scale)
