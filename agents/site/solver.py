"""What a member asks of its own site: a schedule for given trades, and a bound at given prices."""

import contextlib
import copy
from dataclasses import dataclass, replace

import numpy as np

from agents.site.model import SiteModel
from agents.solving.exact import MAX_VIOLATION, Scaled, interior_point, least_cost, scale
from agents.solving.program import Indices, Problem
from common.errors import GridpactError
from common.market.slots import Vector

# What a kWh held back from a trade costs, per unit of the dearest price in sight. A higher figure costs
# the solver digits. Where the clearing price is unknown, the figure has to cover that too.
SHORTFALL_PENALTY = 30.0
BLIND_SHORTFALL_PENALTY = 1e4


@dataclass(frozen=True)
class Plan:
    x: Vector
    cost: float  # with network fees, without the margin
    flows_kw: Vector  # a row a port
    tolls: Vector | None = None  # of a shared transformer, under which it was made


def solve_problem(problem: Problem, size_kw: float, cost_unit: float) -> Vector | None:
    """The checked optimum of a one-off problem, or None if it has no solution."""
    scaled = scale(problem, size_kw, cost_unit)
    x = least_cost(scaled, problem.tie_break)
    return None if x is None else np.clip(x * scaled.unit, problem.lower, problem.upper)


class SiteSolver:
    def __init__(self, model: SiteModel, slot_hours: float, margin_per_kwh: float) -> None:
        self.model = model
        self.slot_hours = slot_hours
        self.margin_per_kwh = margin_per_kwh
        self._scaled = scale(model.problem, model.size_kw, slot_hours * model.size_kw * model.price_scale)
        self._least_toll = 0.0
        most_kw = model.problem.upper[np.concatenate([model.bought, model.sold])].max(initial=0.0)
        self.trade_scale_kw = min(model.size_kw, float(most_kw)) or model.size_kw

    def with_vat(self, prices: Vector) -> "SiteSolver":
        if not self.model.rates.vat_share:
            return self
        return SiteSolver(self.model.with_vat(prices), self.slot_hours, self.margin_per_kwh)

    def within(self, least_kw: Vector, most_kw: Vector, tolls: Vector, penalty: float) -> "SiteSolver":
        """It solves `SiteModel.within` that band, and its plans' costs leave out the penalty."""
        model, banded = self.model, copy.copy(self)
        problem = model.within(least_kw, most_kw, penalty).problem
        banded._scaled = scale(problem, model.size_kw, self._scaled.cost_unit)
        banded._least_toll = min(float(tolls.min()), 0.0)
        return banded

    def trading(self, ports: list[int]) -> Scaled:
        """The site's problem with the margin, and with only the given ports open."""
        bought, sold = self.model.bought, self.model.sold
        slope, upper = self._scaled.slope.copy(), self._scaled.upper.copy()
        for side in (bought, sold):
            slope[side] += self.margin_per_kwh / 2 / self.model.price_scale
            upper[np.delete(side, ports, axis=0)] = 0.0
        return replace(self._scaled, slope=slope, upper=upper)

    def bound(
        self, ports: list[int], prices: Vector, closed: Indices | None = None, tolls: Vector | None = None
    ) -> float:
        """At most the least of cost + margin + the trades at these prices + tolls, with `closed` at zero."""
        scaled = self.trading(ports)
        if closed is not None:
            scaled.upper[closed] = 0.0
        scaled.slope[self.model.bought[ports]] += prices / self.model.price_scale
        scaled.slope[self.model.sold[ports]] -= prices / self.model.price_scale
        if tolls is not None:
            scaled.slope[self.model.meter[0]] += tolls / self.model.price_scale
        multipliers = interior_point(scaled, np.zeros_like(scaled.slope)).multipliers
        return scaled.dual_bound(multipliers) * scaled.cost_unit

    def deliver(self, flows_kw: Vector) -> Plan | None:
        """The least-cost schedule with these trades, or None if the site cannot honour them."""
        # Any penalty that gets the whole trade delivered gives the same schedule, and the lower one is safer.
        for penalty in (SHORTFALL_PENALTY, BLIND_SHORTFALL_PENALTY):
            plan = self._closest(flows_kw, penalty * self._dearest(0.0), self._scaled.upper)
            if plan is None or np.array_equal(plan.flows_kw, flows_kw):
                return plan
        return None

    def deliver_most(self, flows_kw: Vector, prices: Vector) -> Plan:
        """The same, with each trade cut back as far as the site's limits demand."""
        model, upper = self.model, self._scaled.upper.copy()
        penalty = SHORTFALL_PENALTY * self._dearest(float(np.abs(prices).max()))
        plan = self._closest(flows_kw, penalty, upper)
        if plan is None:
            raise GridpactError("the solver found no schedule for a site that can run alone")
        if (
            prices.min() + self._least_toll < -self.margin_per_kwh
            or model.problem.cost[model.imports].min() < 0
        ):
            return plan
        # Getting rid of energy does not pay, so a store that does it is only soaking up a purchase that
        # came out a little too large. The purchase should shrink instead.
        stores, least_kw = model.stores(), MAX_VIOLATION * self.trade_scale_kw
        # Without resale, a purchase has to pass through a store to be exported, which can pay as well.
        passing = (plan.x[model.exports] > least_kw) & (not model.may_resell)
        idle = ~passing[model.problem.slot[stores[0]]]
        while (both := idle & (plan.x[stores].min(axis=0) > least_kw)).any():
            upper[np.where(plan.x[stores[0]] < plan.x[stores[1]], *stores)[both]] = 0.0
            if (plain := self._closest(flows_kw, penalty, upper)) is None:
                break
            plan = plain
        return plan

    def _dearest(self, price: float) -> float:
        tariff = float(np.abs(self._scaled.slope[self.model.imports]).max())
        return max(1.0, price / self.model.price_scale, tariff)

    def _closest(self, flows_kw: Vector, penalty: float, upper: Vector) -> Plan | None:
        model, scaled = self.model, self._scaled
        trades = np.concatenate([model.bought, model.sold])
        wanted_kw = np.maximum(np.concatenate([flows_kw, -flows_kw]), 0.0)
        slope, upper, origin = scaled.slope.copy(), upper.copy(), np.zeros_like(scaled.slope)
        origin[trades] = upper[trades] = np.minimum(wanted_kw / model.size_kw, upper[trades])
        slope[trades] -= penalty
        problem, found = replace(scaled, slope=slope, upper=upper), None
        if model.trades_must_show and flows_kw.any():
            # No import while it sells, and no export while it buys, unless a limit leaves no other way.
            one_way = upper.copy()
            one_way[model.imports[flows_kw[0] < 0]] = one_way[model.exports[flows_kw[0] > 0]] = 0.0
            with contextlib.suppress(GridpactError):
                found = least_cost(replace(problem, upper=one_way), model.problem.tie_break, origin)
        if found is None:
            found = least_cost(problem, model.problem.tie_break, origin)
        if found is None:
            return None
        x = np.clip(found * scaled.unit, model.problem.lower, model.problem.upper)
        x[trades] = np.where(
            wanted_kw - x[trades] <= MAX_VIOLATION * self.trade_scale_kw, wanted_kw, x[trades]
        )
        # Where the two prices are equal, nothing but the tie break keeps these apart.
        both = np.minimum(x[model.imports], x[model.exports])
        both[model.problem.cost[model.imports] + model.problem.cost[model.exports] < 0] = 0.0
        x[model.imports] -= both
        x[model.exports] -= both
        return Plan(x, model.problem.cost_of(x), model.flows(x))
