"""The cheapest of a site's yes-or-no choices.

That is a mixed-integer quadratic program, solved here by outer approximation: tangents stand in for the
quadratic costs, and each choice that they suggest is costed exactly and adds tangents at its own schedule.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from agents.site.alone import MIP_GAP, vertex
from agents.solving.program import Linear, Problem, Program
from common.market.slots import Vector

_GAP = 5e-3  # of the cost; with HiGHS's own gap, within the 1% that the docs promise
_MOST_ROUNDS = 5
_FIRST_TANGENTS = (-1.0, -0.3, -0.1, -0.03, 0.03, 0.1, 0.3, 1.0)  # as shares of a variable's range


def cheapest(
    program: Program,
    problem: Problem,
    whole: Linear,
    schedule_for: Callable[[NDArray[np.bool_]], Vector | None],
    scales: tuple[float, float],
    gap: float = MIP_GAP,
) -> Vector | None:
    """The best schedule that `schedule_for` gave, or None. `scales` are the site's kW and its unit of cost.

    `program` extends `problem`, which has the costs, and the variables `whole` in it are 0 or 1.
    """
    size_kw, cost_unit = scales
    tangents = _Tangents(program, problem, cost_unit)
    objective = (problem.cost * Linear.of(np.arange(len(problem.cost)))).total() + tangents.heights.total()
    least, best = np.inf, None
    tried = set()
    for _ in range(_MOST_ROUNDS):
        guess = vertex(program.problem(), objective, size_kw, whole.columns, gap)
        if guess is None:
            break
        choice = whole.value(guess) > 0.5
        if choice.tobytes() in tried:
            break
        tried.add(choice.tobytes())
        x = schedule_for(choice)
        if x is not None and problem.cost_of(x) < least:
            least, best = problem.cost_of(x), x
        # Once the tangents promise nothing better, more of them would only repeat the search.
        if x is None or least - objective.value(guess)[0] <= _GAP * abs(least):
            break
        tangents.touch(x)
        tangents.touch(guess)
    return best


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
