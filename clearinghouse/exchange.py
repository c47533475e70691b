"""The house's ADMM update, for both topologies and both steps.

Proposals meet at nodes: one for a pool, or one for each pair. With give = 1/ρ and price = −λ,

    price ← price + Σ proposals / Σ gives        target = proposal − give · (change in price)

For a pair with one ρ these are (21)-(22), and (25)-(26) for payments. The members work out their own
targets, so a node needs only two sums.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.slots import Vector

Nodes: TypeAlias = NDArray[np.intp]


def pair_up(groups: Sequence[Sequence[str]]) -> dict[str, Nodes]:
    """A node for each pair within a group. A member's nodes are in the order of its partners."""
    nodes: dict[str, list[int]] = {name: [] for group in groups for name in group}
    for node, pair in enumerate(pair for group in groups for pair in combinations(group, 2)):
        for name in pair:
            nodes[name].append(node)
    return {name: np.array(own, np.intp) for name, own in nodes.items()}


def totals(nodes: Mapping[str, Nodes], rows: Mapping[str, Vector], shape: tuple[int, ...]) -> Vector:
    """Sums by node, always in roster order, so that the order of arrival cannot change a digit."""
    total = np.zeros(shape)
    for party, own in nodes.items():
        total[own] += rows[party]
    return total


class Exchange:
    def __init__(self, nodes: Mapping[str, Nodes], columns: int, first_price: float) -> None:
        self.nodes = nodes
        count = 1 + max(int(own.max(initial=0)) for own in nodes.values())
        self.prices = np.full((count, columns), first_price)
        self.imbalance = np.zeros_like(self.prices)
        self.give = np.zeros_like(self.prices)
        self.balancing_prices = self.prices  # the step without over-relaxation

    def split(self, answers: Mapping[str, Vector]) -> tuple[dict[str, Vector], dict[str, Vector]]:
        """The proposals and the gives that lead each answer."""
        columns = self.prices.shape[1]
        both = {
            party: answers[party][: 2 * len(own) * columns].reshape(2, len(own), columns)
            for party, own in self.nodes.items()
        }
        return {party: rows[0] for party, rows in both.items()}, {
            party: rows[1] for party, rows in both.items()
        }

    def update(self, proposals: Mapping[str, Vector], gives: Mapping[str, Vector], relaxation: float) -> None:
        self.imbalance = totals(self.nodes, proposals, self.prices.shape)
        self.give = totals(self.nodes, gives, self.prices.shape)
        step = np.divide(self.imbalance, self.give, out=np.zeros_like(self.give), where=self.give > 0)
        self.balancing_prices = self.prices + step
        self.prices = self.prices + relaxation * step


def partner_shares(group: Sequence[str], sizes: Mapping[str, Vector]) -> dict[str, Vector]:
    """How each member should spread its give over its partners: toward those that can respond."""
    table = np.array([sizes[name] for name in group])
    shares = {}
    for place, name in enumerate(group):
        others = np.delete(table, place, axis=0)
        total = others.sum(axis=0)
        shares[name] = others / np.where(total > 0, total, 1.0)
    return shares
