"""A member's side of the ADMM rounds.

A member has one leg for each place where its proposal must meet others: one in a pool, and one for each
partner otherwise. Each leg has a price −λ, a target ê, and a give 1/ρ, all by slot. The house sends
only prices. Because (21) and (22) move the target and the price by the same imbalance, the target
follows from the change in price, and so the house never needs to know it.
"""

from collections.abc import Callable

import numpy as np

from agents.proximal import TradeProblem
from agents.solver import SiteSolver
from common.errors import ProtocolError
from common.slots import Vector

FIRST_GIVE = 0.5  # per unit of the site's reach over its typical price
GIVE_RANGE = 30.0
GIVE_STEP = 3.0
RANDOM_START = 3.0  # per unit of reach: wide enough to drown the first proposal
LEAST_DUST = 1e-6
ROUNDS_BELOW_ZERO = 25  # longer than a price that has merely overshot stays there


class Legs:
    def __init__(self, targets: Vector) -> None:
        self.targets = targets
        self.prices = self.proposals = self.gives = np.zeros_like(targets)
        self._started = False

    def follow(self, prices: Vector, relaxation: float) -> None:
        if self._started:
            relaxed = relaxation * self.proposals + (1 - relaxation) * self.targets
            self.targets = relaxed - self.gives * (prices - self.prices)
        self.prices, self._started = prices, True

    def propose_apart(self, give: Vector, solve: Callable[[Vector, Vector], Vector]) -> None:
        """For legs that the member's cost tells apart."""
        self.gives, self.proposals = give, solve(self.prices, self.targets)

    def propose_merged(self, give: Vector, shares: Vector, solve: Callable[[Vector, Vector], Vector]) -> None:
        """For a cost that depends on the legs' sum alone: solve for that, and split it in closed form."""
        if (shares < 0).any() or not (shares.sum(axis=0) > 0).all():
            raise ProtocolError("shares that are negative or all zero")
        shares = shares / shares.sum(axis=0)
        price = (shares * self.prices).sum(axis=0, keepdims=True)
        target = self.targets.sum(axis=0, keepdims=True)
        self.gives = give * shares
        self.proposals = (
            self.targets + shares * (solve(price, target) - target) + self.gives * (price - self.prices)
        )


class TradeBidder:
    """Proposes trades, and tunes its own give in each slot.

    Where the site is at a limit, its proposal stays put while its marginal value moves, and a small give
    lets the price pass it by. Where it is at the margin, the reverse holds, and a large give lets it take
    up the imbalance. So the give follows the slope that the site showed between its last two proposals.
    """

    def __init__(
        self, solver: SiteSolver, ports: list[int], legs: int, merged: bool, noise: np.random.Generator | None
    ) -> None:
        model = solver.model
        self._solver, self._merged = solver, merged
        self._scaled = solver.trading(ports)
        self._bought, self._sold = model.bought[ports], model.sold[ports]
        self._problem = TradeProblem(self._scaled, self._bought, self._sold)
        self._losses = np.array([model.ports[number].loss for number in ports]).reshape(-1, 1)
        self._rounds_below_zero = np.zeros(self._bought.shape, int)
        self._natural_give = solver.reach_kw / model.price_scale
        self._give = np.full(self._bought.shape, FIRST_GIVE * self._natural_give)
        slots = self._bought.shape[1]
        self.turnover = solver.slot_hours * slots * solver.reach_kw * model.price_scale
        targets = np.zeros((legs, slots))
        if noise is not None:
            targets = (
                RANDOM_START * solver.reach_kw * noise.uniform(-1, 1, targets.shape) / max(legs, 1) ** 0.5
            )
            self._give *= 2 ** noise.uniform(-1, 1, self._give.shape)
            self.turnover *= 2 ** noise.uniform(-1, 1)
        self.legs = Legs(targets)
        self._flows_kw = self._marginal = np.zeros_like(self._give)
        self._rounds = 0
        self._accuracy = 1.0
        self.objective = 0.0  # cost and margin of the last proposal
        self.residual = 0.0  # what its distance from the price could be worth

    def propose(self, prices: Vector, shares: Vector, relaxation: float, accuracy: float) -> None:
        self._rounds += 1
        self._accuracy = accuracy
        before = self._flows_kw, self._marginal
        self.legs.follow(prices, relaxation)
        if self._merged:
            self.legs.propose_merged(self._give, shares, self._solve)
        else:
            self._keep_one_way()
            self.legs.propose_apart(self._give, self._solve)
        if self._rounds > 1:
            self._tune(*before)

    def flows_without_dust(self) -> Vector:
        dust_kw = max(LEAST_DUST, min(10 * self._accuracy, 1e-4)) * self._solver.reach_kw
        return np.where(np.abs(self._flows_kw) > dust_kw, self._flows_kw, 0.0)

    def _solve(self, price: Vector, target: Vector) -> Vector:
        solver, model = self._solver, self._solver.model
        x = self._problem.solve(
            price / model.price_scale,
            target / model.size_kw,
            self._give * model.price_scale / model.size_kw,
            self._accuracy * solver.reach_kw / model.size_kw,
        )
        self._flows_kw = model.size_kw * (x[self._bought] - x[self._sold])
        self._marginal = price + (self._flows_kw - target) / self._give
        self.objective = self._scaled.objective(x) * self._scaled.cost_unit
        self.residual = solver.slot_hours * solver.reach_kw * float(np.abs(self._marginal - price).sum())
        return self._flows_kw

    def _keep_one_way(self) -> None:
        """Where energy is worth less than nothing, it pays to send it both ways and lose it. No wire can.

        Once a price stays that low, the link keeps the direction of its target. Both of its ends see the
        same price and opposite targets, so they choose alike.
        """
        paying = self._losses * self.legs.prices < -self._solver.margin_per_kwh / 2
        self._rounds_below_zero += paying & (self._rounds_below_zero <= ROUNDS_BELOW_ZERO)
        if (due := paying & (self._rounds_below_zero == ROUNDS_BELOW_ZERO)).any():
            self._problem.close(np.where(self.legs.targets > 0, self._sold, self._bought)[due])

    def _tune(self, flows_kw: Vector, marginal: Vector) -> None:
        moved = np.abs(self._flows_kw - flows_kw)
        pushed = np.abs(self._marginal - marginal) * self._give
        quiet = 1e-6 * self._solver.reach_kw
        slope = (moved + 1e-3 * quiet) / (pushed + 1e-3 * quiet)
        # The steps shrink fast enough to have a finite product, which ADMM's convergence needs.
        step = GIVE_STEP ** (1 / (1 + (self._rounds / 40) ** 2))
        factor = np.where(moved + pushed > 3 * quiet, np.clip(slope**0.6, 1 / step, step), 1.0)
        # A slow day may need a wider range. A large give magnifies the solver's error, so it widens less.
        wider = max(1.0, min(self._rounds, 100) / 25)
        least, most = self._natural_give / (GIVE_RANGE * wider**3), self._natural_give * GIVE_RANGE * wider
        self._give = np.clip(self._give * factor, least, most)
