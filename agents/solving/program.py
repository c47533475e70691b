"""A small builder for sparse programs with separable quadratic costs and bounded variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from common.market.slots import Vector

Numbers: TypeAlias = float | Vector
Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True)
class Linear:
    """A vector of linear expressions: `constant[row] + Σ weight · x[column]` over the row's entries."""

    constant: Vector
    rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    columns: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    weights: Vector = field(default_factory=lambda: np.empty(0))

    __array_ufunc__ = None  # makes `array * expression` come here instead of broadcasting

    @staticmethod
    def of(columns: Indices) -> "Linear":
        """These variables, one a row."""
        return Linear(np.zeros(len(columns)), np.arange(len(columns)), columns, np.ones(len(columns)))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Linear | Numbers") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.constant + other, self.rows, self.columns, self.weights)
        return Linear(
            self.constant + other.constant,
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.weights, other.weights]),
        )

    def __mul__(self, factor: Numbers) -> "Linear":
        by_entry = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Linear(self.constant * factor, self.rows, self.columns, self.weights * by_entry)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | Numbers") -> "Linear":
        return self + -other

    def __rsub__(self, other: Numbers) -> "Linear":
        return -self + other

    def __getitem__(self, part: slice) -> "Linear":
        first, last, _ = part.indices(len(self))
        kept = (self.rows >= first) & (self.rows < last)
        return Linear(
            self.constant[first:last], self.rows[kept] - first, self.columns[kept], self.weights[kept]
        )

    def previous(self, initial: float) -> "Linear":
        """The value one slot earlier, with `initial` before the first."""
        head = self[:-1]
        return Linear(np.concatenate([[initial], head.constant]), head.rows + 1, head.columns, head.weights)

    def total(self) -> "Linear":
        return Linear(self.constant.sum(keepdims=True), np.zeros_like(self.rows), self.columns, self.weights)

    def repeated(self, count: int) -> "Linear":
        """A single expression, once for each of `count` rows."""
        rows = np.arange(count).repeat(len(self.rows))
        return Linear(
            self.constant.repeat(count), rows, np.tile(self.columns, count), np.tile(self.weights, count)
        )

    def value(self, x: Vector) -> Vector:
        return self.constant + np.bincount(self.rows, self.weights * x[self.columns], len(self))


@dataclass(frozen=True)
class Problem:
    """Minimise Σ cost·x + quadratic·(x − preferred)² with lower ≤ x ≤ upper and floor ≤ matrix·x ≤ ceiling.

    `tie_break` is how strongly to prefer a smaller value among schedules of equal cost. It is no cost.
    `unit` is a variable's typical size where that is not the site's power, such as 1 for degrees; else 0.
    """

    lower: Vector
    upper: Vector
    cost: Vector
    quadratic: Vector
    preferred: Vector
    tie_break: Vector
    unit: Vector
    matrix: Any
    floor: Vector
    ceiling: Vector
    slot: Indices  # of each variable, or -1

    def cost_of(self, x: Vector) -> float:
        return float(self.cost @ x + self.quadratic @ (x - self.preferred) ** 2)


def side_by_side(problems: Sequence[Problem], coupling: Any) -> Problem:
    """All as one, in which also `coupling` · x = 0."""
    parts = {
        key: np.concatenate([vars(each)[key] for each in problems])
        for key in vars(problems[0])
        if key != "matrix"
    }
    parts |= {key: np.append(parts[key], np.zeros(coupling.shape[0])) for key in ("floor", "ceiling")}
    return Problem(
        matrix=sparse.vstack([sparse.block_diag([each.matrix for each in problems]), coupling], "csr"),
        **parts,
    )


class Program:
    """Collects the variables and limits of one site for one day."""

    def __init__(self, slots: int, slot_hours: float) -> None:
        self.slots = slots
        self.slot_hours = slot_hours
        self._variables: Vector = np.empty((7, 0))
        self._slots: Indices = np.empty(0, np.intp)
        self._limits: list[tuple[Linear, Numbers, Numbers]] = []

    def constant(self, values: Numbers = 0.0) -> Linear:
        return Linear(np.zeros(self.slots) + values)

    def variables(
        self,
        lower: Numbers,
        upper: Numbers,
        *,
        cost: Numbers = 0.0,
        quadratic: Numbers = 0.0,
        preferred: Numbers = 0.0,
        tie_break: Numbers = 0.0,
        unit: Numbers = 0.0,
        count: int | None = None,
    ) -> Linear:
        """One variable a slot, unless `count` says otherwise. Finite bounds keep dual bounds finite."""
        self._slots = np.append(self._slots, np.arange(self.slots) if count is None else np.full(count, -1))
        count = self.slots if count is None else count
        block = np.empty((7, count))
        for row, values in enumerate((lower, upper, cost, quadratic, preferred, tie_break, unit)):
            block[row] = values
        first = self._variables.shape[1]
        self._variables = np.hstack([self._variables, block])
        return Linear.of(first + np.arange(count))

    def rebound(self, variables: Linear, lower: Numbers, upper: Numbers) -> None:
        self._variables[0, variables.columns] = lower
        self._variables[1, variables.columns] = upper

    def limit(self, expression: Linear, floor: Numbers = -np.inf, ceiling: Numbers = np.inf) -> None:
        self._limits.append((expression, floor, ceiling))

    def equate(self, expression: Linear, value: Numbers = 0.0) -> None:
        self.limit(expression, value, value)

    def extremes(self, expression: Linear) -> tuple[Vector, Vector]:
        """The least and the most that the variables' own bounds allow."""
        ends = expression.weights * self._variables[:2, expression.columns]
        least, most = (
            expression.constant + np.bincount(expression.rows, end, len(expression))
            for end in (ends.min(axis=0), ends.max(axis=0))
        )
        return least, most

    def problem(self) -> Problem:
        expressions = [expression for expression, _, _ in self._limits]
        offsets = np.cumsum([0, *map(len, expressions)])
        matrix = sparse.csr_matrix(
            (
                np.concatenate([each.weights for each in expressions]),
                (
                    np.concatenate([each.rows + at for each, at in zip(expressions, offsets, strict=False)]),
                    np.concatenate([each.columns for each in expressions]),
                ),
            ),
            shape=(offsets[-1], self._variables.shape[1]),
        )
        matrix.eliminate_zeros()
        lower, upper, cost, quadratic, preferred, tie_break, unit = self._variables.copy()
        floor = np.concatenate([low - each.constant for each, low, _ in self._limits])
        ceiling = np.concatenate([high - each.constant for each, _, high in self._limits])
        return Problem(
            lower, upper, cost, quadratic, preferred, tie_break, unit, matrix, floor, ceiling, self._slots
        )
