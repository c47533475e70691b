"""A member's side of the ADMM rounds: its proposals, and the targets that they are drawn to."""

from collections.abc import Callable

import numpy as np

from agents.plan.loading import MeterBidder
from agents.plan.tuning import Sensitivity
from agents.site.one_way import against_the_meter, flips, passes_through
from agents.site.solver import SiteSolver
from agents.site.switching import switches_of
from agents.solving.proximal import Pull, TradeProblem
from common.errors import ProtocolError
from common.market.admm import next_targets
from common.market.metering import as_meter_shows
from common.market.slots import Vector
from common.protocol.messages import Round
from common.protocol.phases import Size, Tolls, TradeBid, TradePrices

# Powers here are per unit of the site's trade scale.
RANDOM_START, RANDOM_FACTOR = 3.0, 2  # wide enough to drown the first proposal
NEGLIGIBLE, PER_ACCURACY = (1e-6, 1e-4), 10  # a flow within this many solver errors, so bounded, is none
SETTLED = 0.01  # of the site's typical price: how far its marginal value may be from the prices, on average
ROUNDS_BELOW_ZERO = 25  # longer than a price that has merely overshot stays there
ROUNDS_PASSING = 8  # in a row, with energy passing through the site: likewise
PATIENT_ROUNDS = 50  # after these, passing for a premium need not be in a row: it can come and go in a cycle


class Bids:
    """A row a partner: the price −λ, the proposal e, its target ê and the sensitivity 1/ρ."""

    def __init__(self, targets: Vector) -> None:
        self.targets = targets
        self.prices = self.proposals = self.sensitivities = np.zeros_like(targets)
        self.balanced = targets  # the proposals before the last, each less its share of their imbalance
        self._started = False

    def follow(self, prices: Vector, relaxation: float) -> None:
        if self._started:
            change = prices - self.prices
            last = self.targets, self.proposals, self.sensitivities
            self.targets = next_targets(*last, change, relaxation)
            self.balanced = next_targets(*last, change / (relaxation or 1.0), 1.0)
        self.prices, self._started = prices, True

    def split(self, sensitivity: Vector, shares: Vector, solve: Callable[[Vector, Vector], Vector]) -> None:
        """For a cost that depends on the rows' sum alone: solve for that, and split it in closed form."""
        if (shares < 0).any() or not (shares.sum(axis=0) > 0).all():
            raise ProtocolError("shares that are negative or all zero")
        shares = shares / shares.sum(axis=0)
        price = (shares * self.prices).sum(axis=0, keepdims=True)
        target = self.targets.sum(axis=0, keepdims=True)
        self.sensitivities = sensitivity * shares
        moved = shares * (solve(price, target) - target)
        self.proposals = self.targets + moved + self.sensitivities * (price - self.prices)


class TradeBidder:
    def __init__(
        self, solver: SiteSolver, ports: list[int], size: Size, noise: np.random.Generator | None
    ) -> None:
        model, scale_kw = solver.model, solver.trade_scale_kw
        self._solver, self._one_port = solver, len(ports) == 1 and model.ports[0].partner is None
        self._ports, self._scaled = ports, solver.trading(ports)
        self._bought, self._sold = model.bought[ports], model.sold[ports]
        self._problem = TradeProblem(self._scaled, self._bought, self._sold)
        self._losses = np.array([model.ports[number].loss for number in ports]).reshape(-1, 1)
        self._rounds_below_zero = np.zeros(self._bought.shape, int)
        self._rounds_passing = np.zeros(size.slots, int)
        self._x = self._x_before = np.zeros_like(self._scaled.slope)
        self.closed = np.empty(0, np.intp)  # the variables that the meter's directions hold at zero
        self._sensitivity = Sensitivity(self._bought.shape, scale_kw, model.price_scale)
        self.meter = MeterBidder(model) if size.transformers else None
        self._pull: Pull | None = None
        self._money_scale = solver.slot_hours * size.slots * scale_kw * model.price_scale
        targets = np.zeros((size.partners, size.slots))
        if noise is not None:
            targets = RANDOM_START * scale_kw * noise.uniform(-1, 1, targets.shape)
            self._sensitivity.values *= RANDOM_FACTOR ** noise.uniform(-1, 1, self._sensitivity.values.shape)
            self._money_scale *= RANDOM_FACTOR ** noise.uniform(-1, 1)
        self._bids = Bids(targets)
        self._flows_kw = self._moved_kw = self._marginal = np.zeros_like(self._sensitivity.values)
        self._rounds, self._accuracy = 0, 1.0
        self._objective = 0.0  # cost and margin of the last proposal
        self._residual = 0.0  # what its distance from the price could be worth

    def propose(self, asked: TradePrices, request: Round, cost_alone: float) -> TradeBid:
        self._rounds, self._accuracy = self._rounds + 1, request.accuracy
        bids, flows_kw, marginal = self._bids, self._flows_kw, self._marginal
        if self.meter:
            self._pull = self.meter.follow(Tolls(*asked.transformer), request.relaxation)
        bids.follow(asked.prices, request.relaxation)
        if self._rounds == 1:
            self._sensitivity.meet_first(asked.prices)
        if self._solver.model.trades_must_show and len(self._bought):
            self._keep_meter_one_way()
        if self._one_port:
            shares = asked.shares if asked.shares.size else np.ones_like(asked.prices)
            bids.split(self._sensitivity.values, shares, self._solve)
        else:
            self._keep_one_way()
            bids.sensitivities, bids.proposals = (
                self._sensitivity.values,
                self._solve(bids.prices, bids.targets),
            )
        self._moved_kw = self._flows_kw - flows_kw
        self._sensitivity.tune(self._moved_kw, self._marginal - marginal, self._rounds)
        if self.meter:
            self.meter.propose(self._x, self._rounds)
            self._residual += self.meter.residual
        loading = np.array(self.meter.loading if self.meter else ())
        gain = cost_alone - self._objective
        return TradeBid(bids.proposals, bids.sensitivities, gain, self._residual, self._money_scale, loading)

    def switch_to(self, solver: SiteSolver) -> None:
        """Holds the site's switches as this solver does. The meter's directions are then open again."""
        changed, scaled = np.append(switches_of(solver.model), self.closed), solver.trading(self._ports)
        self._problem.rebound(changed, scaled.lower[changed], scaled.upper[changed])
        self.closed = self.closed[:0]

    @property
    def settled(self) -> bool:
        return self._residual <= SETTLED * self._money_scale

    @property
    def negligible(self) -> float:
        return float(np.clip(PER_ACCURACY * self._accuracy, *NEGLIGIBLE))

    def significant_flows_kw(self) -> Vector:
        """What it brings to the trimming.

        A proposal that has stopped moving is at one of the site's limits, and stands. Elsewhere the site is
        at the margin, where a little more or less costs nothing, so it takes its share of the imbalance.
        """
        model, least_kw = self._solver.model, self.negligible * self._solver.trade_scale_kw
        flows_kw = self._bids.balanced.sum(axis=0, keepdims=True) if self._one_port else self._bids.balanced
        flows_kw = flows_kw.clip(-model.problem.upper[self._sold], model.problem.upper[self._bought])
        flows_kw = np.where(np.abs(self._moved_kw) > least_kw, flows_kw, self._flows_kw)
        flows_kw = np.where(self._flows_kw * np.sign(flows_kw) > least_kw, flows_kw, 0.0)
        if model.trades_must_show:
            flows_kw = as_meter_shows(flows_kw, model.meter_kw(self._x))
            self._rounds_passing[:] = ROUNDS_PASSING  # the house wants to finish, so no more waiting
        return np.where(np.abs(flows_kw) > least_kw, flows_kw, 0.0)

    def _solve(self, price: Vector, target: Vector) -> Vector:
        solver, model, scale_kw = self._solver, self._solver.model, self._solver.trade_scale_kw
        vat = model.rates.vat_per_kwh(price)
        x = self._problem.solve(
            price / model.price_scale,
            target / model.size_kw,
            self._sensitivity.values * model.price_scale / model.size_kw,
            self._accuracy * scale_kw / model.size_kw,
            vat / model.price_scale,
            self._pull,
        )
        self._x_before, self._x = self._x, x * self._scaled.unit
        self._flows_kw = model.size_kw * (x[self._bought] - x[self._sold])
        self._marginal = price + (self._flows_kw - target) / self._sensitivity.values
        self._objective = self._scaled.objective(x) * self._scaled.cost_unit
        self._objective += solver.slot_hours * float((vat * self._x[self._bought]).sum())
        self._residual = solver.slot_hours * scale_kw * float(np.abs(self._marginal - price).sum())
        return self._flows_kw

    def _keep_meter_one_way(self) -> None:
        model = self._solver.model
        passing = passes_through(model, self._x) | flips(model, self._x_before, self._x)
        keeps_count = model.rates.pay_a_premium & (self._rounds > PATIENT_ROUNDS)
        self._rounds_passing[passing] += 1
        self._rounds_passing[~passing & ~keeps_count] = 0
        if (due := passing & (self._rounds_passing >= ROUNDS_PASSING)).any():
            # A slot has one direction. What a rough solve leaves in a closed variable must not turn it round.
            due &= ~np.isin(model.imports, self.closed) & ~np.isin(model.exports, self.closed)
            self.closed = np.append(self.closed, against_the_meter(model, self._x, due))
            self._problem.close(self.closed)

    def _keep_one_way(self) -> None:
        """Where energy is worth less than nothing, it pays to send it both ways and lose it. No wire can.

        Once a price stays that low, the link keeps the direction of its target. Both of its ends see the
        same price and opposite targets, so they choose alike.
        """
        paying = self._losses * self._bids.prices < -self._solver.margin_per_kwh / 2
        self._rounds_below_zero += paying & (self._rounds_below_zero <= ROUNDS_BELOW_ZERO)
        if (due := paying & (self._rounds_below_zero == ROUNDS_BELOW_ZERO)).any():
            self._problem.close(np.where(self._bids.targets > 0, self._sold, self._bought)[due])
