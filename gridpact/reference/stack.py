"""Many sites in one cvxpy problem: a row an asset, a column a slot, each in per-unit of its site."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from common.errors import GridpactError
from common.market.slots import Day, Vector

Expression: TypeAlias = Any
Owners: TypeAlias = NDArray[np.intp]
Closed: TypeAlias = dict[str, NDArray[np.bool_]]

# An interior-point solver ends midway between equally cheap schedules, which would cycle batteries and
# pass energy around. This share of the price, charged on such flows, tips it to the plain schedule.
TIE_BREAK = 1e-5
_TOLERANCE = 1e-10
_LOOSEST_TOLERANCE = 1e-7  # what still counts as solved when rounding stops Clarabel short of the above
_NEGLIGIBLE = 1e-9
# Of the root of a cost, whose unit is about an hour's energy at a site's size.
_TANGENT_OFFSETS = (0.0, *(sign * 0.01 * 2**power for power in range(8) for sign in (1, -1)))
# A limit on work rather than time, so that a second run gives the same answer.
_SEARCH_OPTIONS = {"mip_max_nodes": 2000, "mip_rel_gap": 1e-6, "threads": 1}


@dataclass(frozen=True)
class Block:
    """Variables with their bounds, in the user's units."""

    expression: Expression
    lower: Vector
    upper: Vector
    size: Vector

    @property
    def value(self) -> Vector:
        values = np.clip(self.expression.value, self.lower, self.upper)
        return np.where(values - self.lower < _NEGLIGIBLE * self.size, self.lower, values)


class Stack:
    """Collects variables, limits and costs. `closed` names entries of variables that are held at zero."""

    def __init__(self, day: Day, size_kw: Vector, price: Vector, closed: Closed) -> None:
        self.day = day
        self.size_kw = size_kw
        self.price = price
        self.closed = closed
        self.blocks: dict[str, Block] = {}
        self.constraints: list[Any] = []
        self._linear: list[tuple[Owners, Block, Vector, bool]] = []
        self._quadratic: list[tuple[Owners, Block, Vector, Vector]] = []

    def table(self, values: Iterable[float | Vector]) -> Vector:
        """A row for each number or series."""
        return np.array([np.broadcast_to(value, self.day.slots) for value in values], float)

    def field(self, assets: Sequence[object], key: str) -> Vector:
        return self.table(getattr(asset, key) for asset in assets)

    def first_slot(self, values: Iterable[float]) -> Vector:
        return np.where(np.arange(self.day.slots) == 0, self.table(values), 0.0)

    def sizes(self, owners: Owners) -> Vector:
        return self.size_kw[owners, None]

    def variable(self, name: str, lower: Vector | float, upper: Vector, size: Vector) -> Block:
        if name in self.closed:
            upper = np.where(self.closed[name], 0.0, upper)
        lower = np.broadcast_to(lower, upper.shape)
        width = np.maximum(upper - lower, 0.0)
        step = np.minimum(width, size)
        steps = cp.Variable(upper.shape, nonneg=True)
        # Written with 1 on the right, a limit of "more than enough" does not blunt the tolerances.
        share_of_range = np.divide(step, width, out=np.ones_like(width), where=width > 0)
        self.constraints.append(cp.multiply(share_of_range, steps) <= 1)
        self.blocks[name] = Block(lower + cp.multiply(step, steps), lower, upper, size)
        return self.blocks[name]

    def zero(self, expression: Expression, size: Vector) -> Any:
        self.constraints.append(cp.multiply(1 / size, expression) == 0)
        return self.constraints[-1]

    def at_most(self, expression: Expression, ceiling: Vector | float, size: Vector) -> None:
        size = np.maximum(size, np.abs(ceiling))
        self.constraints.append(cp.multiply(1 / size, expression) <= ceiling / size)

    def by_site(self, owners: Owners, rows: Expression) -> Expression:
        return summing(owners, len(self.size_kw)) @ rows

    def pay(self, owners: Owners, block: Block, per_kwh: Vector, *, real: bool = True) -> None:
        """A cost that is not `real` steers the choice and is never reported."""
        self._linear.append((owners, block, self.day.slot_hours * per_kwh, real))

    def pay_squared(self, owners: Owners, block: Block, per_hour: Vector, about: Vector) -> None:
        self._quadratic.append((owners, block, self.day.slot_hours * per_hour, about))

    def discourage(self, owners: Owners, block: Block, weight: Vector | float = 1.0) -> None:
        self.pay(owners, block, weight * TIE_BREAK * self.price[owners, None], real=False)

    def _linear_cost(self, weights: Vector) -> Expression:
        return sum(
            cp.sum(cp.multiply(weights[owners, None] * rate, block.expression - block.lower))
            for owners, block, rate, _ in self._linear
        )

    def _squared(self, weights: Vector) -> list[Expression]:
        """What the rest of the objective is the sum of the squares of."""
        return [
            cp.multiply(np.sqrt(weights[owners, None] * rate), block.expression - about)
            for owners, block, rate, about in self._quadratic
        ]

    def search(self, weights: Vector, whole: list[Any]) -> bool:
        """After a solve: the same costs under further limits with whole numbers. False if it found none.

        Squares are replaced by their tangents, closely around the last solution.
        """
        objective, tangents = self._linear_cost(weights), []
        for root in self._squared(weights):
            height = cp.Variable(root.shape, nonneg=True)
            objective += cp.sum(height)
            for point in (root.value + offset for offset in _TANGENT_OFFSETS):
                tangents.append(height >= cp.multiply(2 * point, root) - point**2)
        problem = cp.Problem(cp.Minimize(objective), [*self.constraints, *whole, *tangents])
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.HIGHS, **_SEARCH_OPTIONS)
            return problem.value is not None and bool(np.isfinite(problem.value))
        return False

    def solve(self, weights: Vector) -> None:
        """Minimise the sites' costs, each times its weight."""
        objective = self._linear_cost(weights) + sum(map(cp.sum_squares, self._squared(weights)))
        problem = cp.Problem(cp.Minimize(objective), self.constraints)
        tolerances = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(
                    solver=cp.CLARABEL,
                    direct_solve_method="qdldl",  # one thread, so that a second run gives the same numbers
                    **dict.fromkeys(tolerances, _TOLERANCE),
                    **{f"reduced_{name}": _LOOSEST_TOLERANCE for name in tolerances},
                )
        except cp.SolverError:
            raise GridpactError("the central solve failed: Clarabel stopped short of a solution") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise GridpactError(f"the central solve failed: Clarabel ended with the status {problem.status}")

    def uses(self, entries: Closed) -> bool:
        return any(self.blocks[name].value[where].any() for name, where in entries.items())

    def costs(self, *, steering: bool = False) -> Vector:
        """Each site's real cost in the solution, and with `steering` the others too."""
        costs = np.zeros(len(self.size_kw))
        for owners, block, rate, real in self._linear:
            if real or steering:
                np.add.at(costs, owners, (rate * block.value).sum(axis=1))
        for owners, block, rate, about in self._quadratic:
            np.add.at(costs, owners, (rate * (block.value - about) ** 2).sum(axis=1))
        return costs


def summing(groups: Owners, count: int) -> Any:
    """The matrix that adds up the rows of each group."""
    rows = len(groups)
    return sparse.csr_array((np.ones(rows), (groups, np.arange(rows))), shape=(count, rows))


def earlier(rows: Expression) -> Expression:
    """Each row one slot earlier, with zero before the first."""
    return rows @ sparse.eye_array(rows.shape[1], k=1, format="csr")


@dataclass(frozen=True)
class Kind:
    """All the community's assets of one kind, a row each."""

    supply_kw: Expression
    shown: Block | dict[str, Block] | None = None
    production_kw: Expression = None
    plant_kw: Expression = None
    spare_kw: Expression = None
    driven_kw: Expression = None  # out of a store or fuel
    most_driven_kw: Expression = None
    most_other_kw: Expression = None  # the most that it can supply otherwise; negative for a load


Formulation: TypeAlias = Callable[[Stack, Owners, Sequence[Any]], Kind]
