"""The trades of a stack: a row a port."""

import cvxpy as cp
import numpy as np

from common.market.community import Community
from common.market.network import node_count, ports_of
from common.market.slots import Vector
from gridpact.reference.stack import Closed, Stack, summing

_NEGLIGIBLE = 1e-6  # of the typical size of the sites at a node


class Market:
    def __init__(self, stack: Stack, community: Community, names: list[str], vat_per_kwh: Vector) -> None:
        self._stack = stack
        owned = [(at, port) for at, name in enumerate(names) for port in ports_of(community, name)]
        ports = [port for _, port in owned]
        self.owners = np.array([at for at, _ in owned])
        self._nodes = np.array([port.node for port in ports])
        self._by_node = summing(self._nodes, node_count(community))
        size = stack.sizes(self.owners)
        ends = self._by_node @ np.ones_like(size)
        self._node_size = np.where(ends > 0, self._by_node @ size / np.maximum(ends, 1), 1.0)

        limit = stack.field(ports, "limit_kw")
        bought, sold = (stack.variable(name, 0.0, limit, size) for name in ("bought", "sold"))
        charges = community.charges.rates(stack.day.starts)
        for block, charge in ((bought, charges.buyer + vat_per_kwh), (sold, charges.seller)):
            stack.pay(self.owners, block, stack.field(ports, "fee_per_kwh") + charge)
            stack.pay(
                self.owners, block, np.full_like(size, community.market.min_margin_per_kwh / 2), real=False
            )
            stack.discourage(self.owners, block)
        self._balance = stack.zero(self._by_node @ (bought.expression - sold.expression), self._node_size)
        arriving = cp.multiply(1 - stack.field(ports, "loss"), bought.expression)
        self.trade_kw = stack.by_site(self.owners, arriving - sold.expression)
        if community.links:
            most = stack.field([community.by_name[name] for name in names], "trade_limit_kw")
            for sign in (1, -1):
                stack.at_most(sign * self.trade_kw, most, stack.size_kw[:, None])

    def _net_kw(self) -> Vector:
        return self._stack.blocks["bought"].value - self._stack.blocks["sold"].value

    def opposed(self) -> Closed:
        """Every direction in which a port carries nothing but rounding."""
        negligible = _NEGLIGIBLE * self._node_size[self._nodes]
        return {"bought": self._net_kw() < negligible, "sold": self._net_kw() > -negligible}

    def flows_kw(self) -> Vector:
        """The flows, with the larger side of each node scaled down by the solver's last rounding."""
        net = self._net_kw()
        sides = np.maximum(net, 0), np.maximum(-net, 0)
        totals = [(self._by_node @ side)[self._nodes] for side in sides]
        matched = np.minimum(*totals)
        bought, sold = (
            matched * (side / np.where(total > 0, total, 1))
            for side, total in zip(sides, totals, strict=True)
        )
        return np.asarray(bought - sold)

    def prices(self, weight: float) -> Vector:
        """Per kWh, given the weight that costs had in the objective."""
        return np.asarray(self._balance.dual_value / (weight * self._node_size * self._stack.day.slot_hours))
