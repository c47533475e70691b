"""What a member answers in each phase of one attempt."""

from collections.abc import Sequence

import numpy as np

from agents.bidding import Legs, TradeBidder
from agents.prepare import PreparedSite
from agents.proximal import PaymentProblem
from agents.solver import Plan
from common.agreement import Line
from common.community import Community
from common.errors import ProtocolError
from common.messages import Round, from_bytes, pack
from common.network import islands, net_trade_kw, open_ports
from common.sharing import claim_and_weight, payment_ceiling
from common.slots import Vector

_MAY_FOLLOW = {
    "trading": (None, "trading", "trimming"),
    "trimming": ("trading", "trimming"),
    "payment": ("trimming", "payment"),
    "disclosure": ("payment",),
}


class Trader:
    def __init__(
        self,
        community: Community,
        name: str,
        members: Sequence[str],
        site: PreparedSite,
        noise: np.random.Generator | None,
    ) -> None:
        self._community, self._name, self._site = community, name, site
        self._slots = len(site.model.imports)
        self._ports = open_ports(site.model.ports, members)
        self._mesh = not community.is_pool and not community.links
        legs = len(members) - 1 if self._mesh else len(self._ports)
        self._bidder = TradeBidder(site.solver, self._ports, legs, not community.links and legs > 0, noise)
        island = next(group for group in islands(community, members) if name in group)
        self._island_size = len(island)
        self._payees = min(1, len(island) - 1) if community.is_pool else len(island) - 1
        self._payments = Legs(np.zeros((self._payees, 1)))
        self._payment_problem: PaymentProblem | None = None
        self._phase: str | None = None
        self._flows_kw = site.alone.flows_kw
        self._prices = np.zeros((len(self._ports), self._slots))
        self._bound: float | None = None
        self._ceiling = 0.0
        self.plan: Plan = site.alone

    def answer(self, request: Round) -> Vector:
        if self._phase not in _MAY_FOLLOW[request.phase]:
            raise ProtocolError(f"a {request.phase} round out of turn")
        first = self._phase != request.phase
        self._phase = request.phase
        match request.phase:
            case "trading":
                return self._propose(request)
            case "trimming":
                return self._start_trimming() if first else self._deliver(request)
            case "payment":
                return self._bargain(request)
            case "disclosure":
                payment = float(self._payments.proposals.sum())
                self._ceiling = payment_ceiling(payment, self._gain, self._island_size)
                return pack(self.plan.flows_kw[self._ports], payment, self._ceiling)

    def accepts(self, line: Line) -> bool:
        """Whether this is the trade that the site can deliver, for no more than it offered to pay."""
        ports = self._site.model.ports
        return (
            self._phase == "disclosure"
            and np.array_equal(line.flows_kw(ports), self.plan.flows_kw)
            and np.array_equal(line.trade_kw, net_trade_kw(ports, self.plan.flows_kw))
            and line.payment <= self._ceiling
        )

    @property
    def _gain(self) -> float:
        return self._site.alone.cost - self.plan.cost

    def _propose(self, request: Round) -> Vector:
        bidder = self._bidder
        shape = bidder.legs.targets.shape
        parts = 2 if self._mesh else 1
        values = from_bytes(request.values, parts * shape[0] * shape[1]).reshape(parts, *shape)
        shares = values[1] if self._mesh else np.ones(shape)
        bidder.propose(values[0], shares, request.relaxation, request.accuracy)
        gain = self._site.alone.cost - bidder.objective
        return pack(bidder.legs.proposals, bidder.legs.gives, gain, bidder.residual, bidder.turnover)

    def _start_trimming(self) -> Vector:
        self._flows_kw = np.zeros_like(self._flows_kw)
        self._flows_kw[self._ports] = self._bidder.flows_without_dust()
        self._bound = None
        return self._sides()

    def _sides(self) -> Vector:
        flows_kw = self._flows_kw[self._ports]
        return pack(np.maximum(flows_kw, 0.0), np.maximum(-flows_kw, 0.0))

    def _deliver(self, request: Round) -> Vector:
        solver, alone, shape = self._site.solver, self._site.alone, self._prices.shape
        buying, selling, prices = from_bytes(request.values, 3 * self._prices.size).reshape(3, *shape)
        if ((buying < 0) | (buying > 1) | (selling < 0) | (selling > 1)).any():
            raise ProtocolError("a trimming factor outside 0 to 1")
        if self._bound is None:
            self._prices, self._bound = prices, solver.bound(self._ports, prices)
        wanted_kw = self._flows_kw.copy()
        wanted_kw[self._ports] *= np.where(wanted_kw[self._ports] > 0, buying, selling)
        if not wanted_kw.any():
            self.plan = alone
        elif not np.array_equal(wanted_kw, self.plan.flows_kw):
            plan = solver.deliver_most(wanted_kw, self._prices)
            self.plan = plan if plan.flows_kw.any() else alone
        self._flows_kw = self.plan.flows_kw

        flows_kw = self._flows_kw[self._ports]
        margin = solver.margin_per_kwh / 2 * solver.slot_hours * float(np.abs(flows_kw).sum())
        surplus = self._gain - margin - solver.slot_hours * float((self._prices * flows_kw).sum())
        idle_gap = alone.cost - self._bound
        # A member that would do better at these prices by not trading at all is a bystander
        # on its way out. Stopping now would hand it a full share.
        leaving = margin > 0 and surplus < -margin / 4
        _, weight = self._claim_and_weight()
        return pack(self._sides(), self._gain, idle_gap - surplus, idle_gap, float(leaving), weight)

    def _claim_and_weight(self) -> tuple[float, float]:
        flows_kw = self.plan.flows_kw[self._ports]
        return claim_and_weight(self._community, self._name, self._gain, flows_kw, self._prices)

    def _bargain(self, request: Round) -> Vector:
        legs = self._payments
        values = from_bytes(request.values, 2 * self._payees).reshape(2, self._payees, 1)
        prices, shares = values
        if not shares.any():  # the house found nothing worth sharing
            self.plan = self._site.alone
        claim, weight = self._claim_and_weight()
        if not weight:
            return np.zeros(2 * self._payees + 1)
        problem = self._payment_problem = self._payment_problem or PaymentProblem(claim, weight)
        legs.follow(prices, request.relaxation)
        legs.propose_merged(
            np.array([[weight]]),
            shares,
            lambda price, target: np.array([[problem.solve(price.item(), target.item())]]),
        )
        return pack(legs.proposals, legs.gives, float(np.abs(legs.proposals - legs.targets).sum()))
