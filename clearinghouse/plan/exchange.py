"""The nodes at which bids meet, with their prices. `common.market.admm` has the update."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.market.admm import next_prices
from common.market.slots import Vector
from common.protocol.messages import LARGEST_VALUE
from common.protocol.phases import PaymentBid, TradeBid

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
    for bidder, own in nodes.items():
        total[own] += rows[bidder]
    return total


class Exchange:
    def __init__(self, nodes: Mapping[str, Nodes], columns: int, first_price: float) -> None:
        self.nodes = nodes
        count = 1 + max(int(own.max(initial=0)) for own in nodes.values())
        self.prices = np.full((count, columns), first_price)
        self.imbalance = self.sensitivity = np.zeros_like(self.prices)
        self.balancing_prices = self.prices  # the step without over-relaxation

    def update(self, bids: Mapping[str, TradeBid | PaymentBid], relaxation: float) -> bool:
        """Whether the new prices still fit in a message."""
        nodes, shape = self.nodes, self.prices.shape
        self.imbalance = totals(nodes, {bidder: bid.proposals for bidder, bid in bids.items()}, shape)
        self.sensitivity = totals(nodes, {bidder: bid.sensitivities for bidder, bid in bids.items()}, shape)
        self.balancing_prices = next_prices(self.prices, self.imbalance, self.sensitivity, 1.0)
        self.prices = next_prices(self.prices, self.imbalance, self.sensitivity, relaxation)
        return bool((np.abs(self.prices) < LARGEST_VALUE).all())


def partner_shares(group: Sequence[str], sizes: Mapping[str, Vector]) -> dict[str, Vector]:
    """How each member should spread its sensitivity over its partners: toward those that can respond."""
    table = np.array([sizes[name] for name in group])
    shares = {}
    for place, name in enumerate(group):
        others = np.delete(table, place, axis=0)
        total = others.sum(axis=0)
        shares[name] = others / np.where(total > 0, total, 1.0)
    return shares
