"""What a member answers in each phase of one attempt."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.plan.bidding import Bids, TradeBidder
from agents.plan.loading import Band
from agents.plan.pace import Pace
from agents.plan.switches import Switches
from agents.site.prepare import PreparedSite
from agents.site.solver import Plan
from agents.solving.proximal import PaymentProblem
from common.errors import ProtocolError
from common.market.community import Community
from common.market.network import islands, net_trade_kw, open_ports
from common.market.sharing import bearable_loss, claim_and_weight, claim_in_deficit, payment_ceiling
from common.market.slots import Vector
from common.market.transformer import stake_kwh
from common.protocol.agreement import Line
from common.protocol.messages import Round
from common.protocol.phases import (
    Deliverable,
    Disclosure,
    PaymentBid,
    PaymentPrices,
    PlannedLoading,
    Rooms,
    Sides,
    Size,
    TradePrices,
    TrimFactors,
    Values,
)

# Of its margin. A member that would do this much better at the prices by not trading at all is a bystander
# on its way out, and stopping now would hand it a full share.
BYSTANDER_LOSS = 0.25
# Of the sums at stake, and in money: far above the residual at which a house ends the payment rounds.
UNSETTLED_PAYMENT = 1e-6, 1e-3
# Times what is negligible in a trade. A member whose band asks less of it keeps its stand-alone schedule.
NOT_WORTH_MOVING = 10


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
        self._ports = open_ports(site.model.ports, members)
        self._island_size = next(len(group) for group in islands(community, members) if name in group)
        self._size = Size.of(community, len(site.model.imports), len(self._ports), self._island_size)
        self._switches = Switches(site)
        self._bidder = TradeBidder(self._switches.solver, self._ports, self._size, noise)
        self._payments = Bids(np.zeros((self._size.payees, 1)))
        self._payment_problem: PaymentProblem | None = None
        self._pace = Pace(community.is_sealed)
        self._unready = True  # it has told the house so, or has yet to be asked
        self._payment_settled = True
        self._flows_kw = site.alone.flows_kw
        self._prices = np.zeros((len(self._ports), self._size.slots))
        self._solver = site.solver  # with the VAT on those prices
        self._bound: float | None = None
        self._ceiling = 0.0
        self._limits = community.transformer_limits(site.model.day)
        self._alone_kw = site.model.meter_kw(site.alone.x)
        self._tolls = np.zeros(self._size.slots)
        self._band: Band | None = None
        self._stake_kwh: float | None = None  # in a deficit
        self._place = members.index(name)
        self.plan: Plan = site.alone

    def answer(self, request: Round) -> Values:
        first = self._pace.admit(request)
        match request.phase:
            case "trading":
                return self._bidder.propose(
                    TradePrices.read(request.values, self._size), request, self._site.alone.cost
                )
            case "trimming" if first:
                return self._start_trimming()
            case "trimming":
                return self._deliver(TrimFactors.read(request.values, self._size))
            case "payment":
                return self._bargain(PaymentPrices.read(request.values, self._size), request.relaxation)
            case _:
                return self._disclose()

    def _disclose(self) -> Disclosure:
        early = self._unready and not self._pace.may_be_overruled
        if self._community.is_pool and self.is_party and (early or not self._payment_settled):
            raise ProtocolError("a request for this member's trade before its rounds had settled")
        payment = float(self._payments.proposals.sum())
        most = self._gain
        if self._limits and self._stake_kwh is not None:
            most += bearable_loss(self._stake_kwh, self._limits.highest_toll)
        self._ceiling = payment_ceiling(payment, most, self._island_size)
        party = np.full(self._size.transformers, float(self.is_party))
        if self._band:
            self.plan = replace(self.plan, tolls=self._tolls)
        return Disclosure(self.plan.flows_kw[self._ports], payment, self._ceiling, party)

    @property
    def is_party(self) -> bool:
        """Whether it needs a line: for a trade, or for its part in holding a transformer's limit."""
        return self._claim_and_weight()[1] > 0

    def accepts(self, line: Line, price_per_kwh: Sequence[float]) -> bool:
        """Whether this is the trade that the site can deliver, for no more than it offered to pay."""
        ports, taxed = self._site.model.ports, self._site.model.rates.vat_share
        return (
            self._pace.phase == self._pace.last_phase
            and np.array_equal(line.flows_kw(ports), self.plan.flows_kw)
            and np.array_equal(line.trade_kw, net_trade_kw(ports, self.plan.flows_kw))
            and line.payment <= self._ceiling
            and (not taxed or np.allclose(price_per_kwh, self._prices, rtol=1e-12, atol=0))
        )

    @property
    def _gain(self) -> float:
        return self._site.alone.cost - self.plan.cost

    @property
    def _has_moved(self) -> bool:
        return self.plan.x is not self._site.alone.x

    def _start_trimming(self) -> Sides:
        self._flows_kw = np.zeros_like(self._flows_kw)
        self._flows_kw[self._ports] = self._bidder.significant_flows_kw()
        self._bound, self._unready = None, True
        if meter := self._bidder.meter:
            self._band = Band(meter.loading, self._site.model, self._place, self._island_size)
        return Sides(*self._sides_kw())

    def _sides_kw(self) -> tuple[Vector, Vector]:
        flows_kw = self._flows_kw[self._ports]
        return np.maximum(flows_kw, 0.0), np.maximum(-flows_kw, 0.0)

    def _deliver(self, asked: TrimFactors) -> Deliverable:
        alone, buying, selling = self._site.alone, asked.buying, asked.selling
        if ((buying < 0) | (buying > 1) | (selling < 0) | (selling > 1)).any():
            raise ProtocolError("a trimming factor outside 0 to 1")
        band, rooms = self._band, Rooms(*asked.transformer) if self._band else None
        if self._bound is None:
            self._prices, self._tolls = asked.prices, rooms.toll if rooms else self._tolls
            self._bound = self._switch_and_bound(is_watched=bool(rooms and rooms.watched.any()))
            if band or self._solver is not self._site.solver:
                self.plan = alone  # an earlier try's has another band, or the VAT on other prices
        solver, wanted_kw = self._solver, self._flows_kw.copy()
        wanted_kw[self._ports] *= np.where(wanted_kw[self._ports] > 0, buying, selling)
        if band and rooms:
            self.plan = self._plan_within(band, rooms, wanted_kw)
        elif not wanted_kw.any():
            self.plan = alone
        elif not np.array_equal(wanted_kw, self.plan.flows_kw):
            plan = solver.deliver_most(wanted_kw, self._prices)
            self.plan = plan if plan.flows_kw.any() else alone
        self._flows_kw = self.plan.flows_kw

        flows_kw = self._flows_kw[self._ports]
        margin = solver.margin_per_kwh / 2 * solver.slot_hours * float(np.abs(flows_kw).sum())
        surplus = self._gain - margin - solver.slot_hours * float((self._prices * flows_kw).sum())
        meter_kw = solver.model.meter_kw(self.plan.x)
        surplus -= solver.slot_hours * float(self._tolls @ (meter_kw - self._alone_kw))
        idle_gap = alone.cost + solver.slot_hours * float(self._tolls @ self._alone_kw) - self._bound
        if len(self._bidder.closed) or solver.model.switches:  # a schedule with less fixed can beat the bound
            idle_gap = max(idle_gap, surplus, 0.0)
        gap, idle_gap = idle_gap - surplus + self._unused(meter_kw), idle_gap + self._unused(self._alone_kw)
        leaving = margin > 0 and surplus < -BYSTANDER_LOSS * margin
        # In a pool, a proposal that is still on the move is not to become the trade that is disclosed.
        self._unready = leaving or (
            self._community.is_pool and bool(flows_kw.any()) and not self._bidder.settled
        )
        _, weight = self._claim_and_weight()
        loading = np.array(PlannedLoading(meter_kw, band.give, self._alone_kw) if band else ())
        return Deliverable(
            *self._sides_kw(), self._gain, gap, idle_gap, float(self._unready), weight, loading
        )

    def _unused(self, meter_kw: Vector) -> float:
        if self._limits is None:
            return 0.0
        return self._solver.slot_hours * self._limits.unused_worth(self._tolls, meter_kw, self._island_size)

    def _switch_and_bound(self, *, is_watched: bool) -> float:
        switches, band = self._switches, self._band
        meter_kw = band.meter_kw if band and self._tolls.any() else None
        least = self._least_cost(has_switched=switches.set_for(self._flows_kw, meter_kw))
        alone = self._site.alone.cost + self._solver.slot_hours * float(self._tolls @ self._alone_kw)
        # Decisions that hold a transformer's limit can cost more than any toll on what is left to move.
        return (
            self._least_cost(has_switched=True)
            if not is_watched and switches.give_up(alone - least)
            else least
        )

    def _least_cost(self, *, has_switched: bool) -> float:
        """Of its day at the prices, with its on/off decisions as they now stand."""
        if has_switched:
            self._bidder.switch_to(self._switches.solver)
        self._solver = self._switches.solver.with_vat(self._prices)
        return self._solver.bound(
            self._ports, self._prices, self._bidder.closed, self._tolls if self._band else None
        )

    def _plan_within(self, band: Band, rooms: Rooms, wanted_kw: Vector) -> Plan:
        assert self._limits is not None
        plan, meter_kw, penalty = self.plan, self._solver.model.meter_kw, self._limits.highest_toll
        slack = NOT_WORTH_MOVING * self._bidder.negligible
        band.widen(rooms, penalty)
        has_switched = False
        if (turn_kw := band.take_turn(rooms)) and self._switches.set_within(wanted_kw, turn_kw, penalty):
            self._bound, has_switched = self._least_cost(has_switched=True), True
            band.least_kw, band.most_kw = turn_kw
        if not wanted_kw.any() and band.holds(self._alone_kw, slack):
            plan = self._site.alone
        elif has_switched or not (np.array_equal(wanted_kw, plan.flows_kw) and band.holds(meter_kw(plan.x))):
            banded = self._solver.within(band.least_kw, band.most_kw, self._tolls, penalty)
            plan = banded.deliver_most(wanted_kw, self._prices)
            if not plan.flows_kw.any() and band.holds_as_well(self._alone_kw, meter_kw(plan.x)):
                plan = self._site.alone
        band.settle(meter_kw(plan.x))
        return plan

    def _claim_and_weight(self) -> tuple[float, float]:
        if self._stake_kwh is not None:
            return claim_in_deficit(self._gain, self._stake_kwh, takes_part=self._has_moved)
        flows_kw = self.plan.flows_kw[self._ports]
        return claim_and_weight(
            self._community, self._name, self._gain, flows_kw, self._prices, moved=self._has_moved
        )

    def _bargain(self, asked: PaymentPrices, relaxation: float) -> PaymentBid:
        bids = self._payments
        if not asked.shares.any():  # the house found nothing worth sharing
            self.plan = self._site.alone
        if (np.abs(asked.overload) > 1).any():
            raise ProtocolError("an overload of more than the whole flow")
        if asked.overload.any():
            self._stake_kwh = stake_kwh(asked.overload, self._alone_kw, self._solver.slot_hours)
        claim, weight = self._claim_and_weight()
        if not weight:
            return PaymentBid(np.zeros_like(asked.prices), np.zeros_like(asked.prices), 0.0)
        problem = self._payment_problem = self._payment_problem or PaymentProblem(claim, weight)
        bids.follow(asked.prices, relaxation)
        bids.split(np.array([[weight]]), asked.shares, problem.solve)
        residual, (share, amount) = float(np.abs(bids.proposals - bids.targets).sum()), UNSETTLED_PAYMENT
        self._payment_settled = residual <= amount + share * (
            abs(claim) + float(np.abs(bids.proposals).sum())
        )
        return PaymentBid(bids.proposals, bids.sensitivities, residual)
