"""Step 1: rounds until the residuals are small, then balanced trades and a proof of their worth."""

from dataclasses import dataclass

import numpy as np

from clearinghouse.exchange import Exchange, pair_up, partner_shares, totals
from clearinghouse.parties import Dialogue, Island, Misbehaved, NoAgreement, Parties, Question
from common.agreement import BALANCE_KW
from common.messages import LARGEST_VALUE, pack
from common.sharing import worth_sharing
from common.slots import Vector

RELAXATION = 1.4
# Residuals are put in money, so that they can be set against the gain. They only say when to try
# finishing; the certified gap decides.
RESIDUAL_TOLERANCE = 3e-4
GAP_TOLERANCE = 3e-4
SHORTEST_WAIT, LONGEST_WAIT = 3, 40  # rounds between two tries
# A bound can stay loose, as where a lossy link meets a negative price. Converged trades are taken with
# whatever gap can be proved after this many tries at ever smaller residuals, or this many rounds.
MAX_TRIES, PATIENT_ROUNDS = 6, 200
MAX_TRIMS = 12


@dataclass(frozen=True)
class Trades:
    prices: Vector  # a row a hub
    flows_kw: dict[str, Vector]  # by party, a row for each of its hubs
    weights: dict[str, float]  # by party; zero where there is nothing to share
    optimality_gap: float


@dataclass(frozen=True)
class _Standing:
    """An island after a round, all in money."""

    gain: float
    imbalance: float
    price_error: float
    turnover: float

    def within(self, tolerance: float) -> bool:
        return max(self.imbalance, self.price_error) <= max(tolerance * self.gain, 1e-6 * self.turnover)


def find_trades(parties: Parties) -> Dialogue[Trades]:
    market = parties.community.market
    nodes = pair_up([parties.members]) if parties.mesh else parties.hubs
    exchange = Exchange(nodes, parties.slots, market.typical_price_per_kwh)
    lengths = {party: 2 * len(own) * parties.slots + 3 for party, own in nodes.items()}
    gives = {party: np.ones((1, parties.slots)) for party in nodes}
    accuracy, residuals = 1e-3, list[float]()
    tries = last_try = 0

    for number in range(1, market.max_rounds + 1):
        values = {party: pack(exchange.prices[own]) for party, own in nodes.items()}
        if parties.mesh:
            shares = partner_shares(parties.members, {name: gives[name].sum(axis=0) for name in nodes})
            values = {name: pack(values[name], shares[name]) for name in nodes}
        answers = yield Question("trading", number, values, lengths, RELAXATION, accuracy, residuals)

        proposals, gives = exchange.split(answers)
        for party, rows in proposals.items():
            parties.check_limit(party, rows.sum(axis=0, keepdims=True) if parties.mesh else rows)
            if (gives[party] <= 0).any() or (answers[party][-2:] < 0).any():
                raise Misbehaved(party, "a give or a residual that is not positive")
        exchange.update(proposals, gives, RELAXATION)
        if not (np.abs(exchange.prices) < LARGEST_VALUE).all():
            raise NoAgreement("the trades did not converge: prices ran out of range")

        prices, imbalance_kw = _by_hub(exchange, parties)
        standings = [
            _standing(island, answers, prices, imbalance_kw, parties.hours) for island in parties.islands
        ]
        residuals = [sum(each.imbalance for each in standings), sum(each.price_error for each in standings)]
        accuracy = _accuracy(max(residuals), sum(each.turnover for each in standings), number)

        settled = all(each.within(RESIDUAL_TOLERANCE / 4**tries) for each in standings)
        if number - last_try >= (SHORTEST_WAIT if settled else LONGEST_WAIT):
            tries, last_try = tries + settled, number
            if parties.community.links:
                prices = _without_arbitrage(prices, parties, proposals)
            delivered = yield from _trim(parties, prices, number, residuals)
            unprovable = (settled and tries >= MAX_TRIES) or (
                number >= PATIENT_ROUNDS and all(each.within(GAP_TOLERANCE) for each in standings)
            )
            if delivered is not None and (
                unprovable
                or all(_proved(*pair, delivered) for pair in zip(parties.islands, standings, strict=True))
            ):
                return _conclude(parties, prices, delivered)
    raise NoAgreement(f"the trades did not converge in {market.max_rounds} rounds (market.max_rounds)")


def _accuracy(residual: float, turnover: float, number: int) -> float:
    """The members solve roughly while the market is far from settled.

    Their errors can themselves keep it unsettled, so the allowance also shrinks with every round.
    """
    return max(1e-7, min(0.05 * residual / max(turnover, 1e-300), 1e-3, 1e-2 * 0.85**number))


def _by_hub(exchange: Exchange, parties: Parties) -> tuple[Vector, Vector]:
    """The best estimate of each hub's prices, and its imbalance."""
    if not parties.mesh:
        prices, imbalance_kw = np.zeros(parties.shape), np.zeros(parties.shape)
        prices[: len(exchange.prices)] = exchange.balancing_prices
        imbalance_kw[: len(exchange.prices)] = exchange.imbalance
        return prices, imbalance_kw
    mean = np.average(exchange.balancing_prices, axis=0, weights=exchange.give + 1e-300, keepdims=True)
    return mean, exchange.imbalance.sum(axis=0, keepdims=True)


def _without_arbitrage(prices: Vector, parties: Parties, flows_kw: dict[str, Vector]) -> Vector:
    """Lower each link's price to what the energy would cost through another link with room to spare.

    Exact prices have this property already. Inexact ones let a member gain a trifle on each kWh that it
    passes on, and times a generous limit that would make the proof worthless. Any prices give a valid one.
    """
    prices, links = prices.copy(), parties.community.links
    toll = np.array([[link.fee_per_kwh + parties.community.market.min_margin_per_kwh] for link in links]) / 2
    loss = np.array([[link.loss] for link in links])
    for _ in parties.members:
        before = prices.copy()
        for name, hubs in parties.hubs.items():
            flows, full_kw = flows_kw[name], 0.9 * parties.limits_kw[name]
            paid = prices[hubs] + toll[hubs]
            arriving = np.where(flows < full_kw, np.maximum(paid, paid / (1 - loss[hubs])), np.inf)
            most = np.where(-flows < full_kw, arriving.min(axis=0, initial=np.inf) + toll[hubs], np.inf)
            prices[hubs] = np.minimum(prices[hubs], most)
        if np.array_equal(prices, before):
            break
    return prices


def _standing(
    island: Island, answers: dict[str, Vector], prices: Vector, imbalance_kw: Vector, hours: float
) -> _Standing:
    gain, residual, turnover = island.total(answers, 3).tolist()
    prices, excess_kwh = prices[island.hubs], hours * imbalance_kw[island.hubs]
    # Trimming a kWh loses about the spread between two tariffs, and a price error matters only over
    # the part of a member's range in which it is at the margin.
    spread = 0.5 * np.abs(prices).sum() / max(prices.size, 1)
    return _Standing(
        gain - float((prices * excess_kwh).sum()),
        float(spread * np.abs(excess_kwh).sum()),
        0.2 * residual,
        turnover,
    )


def _trim(
    parties: Parties, prices: Vector, number: int, residuals: list[float]
) -> Dialogue[dict[str, Vector] | None]:
    """Scale the larger side of each slot down to the smaller, until all can deliver what is left."""
    sizes = {party: 2 * len(own) * parties.slots for party, own in parties.hubs.items()}
    answers = yield Question(
        "trimming", number, dict.fromkeys(sizes, np.empty(0)), sizes, residuals=residuals
    )
    for trims in range(MAX_TRIMS + 1):
        sides = {party: answers[party][:size].reshape(2, -1, parties.slots) for party, size in sizes.items()}
        for party, both in sides.items():
            parties.check_limit(party, both)
            if (both < -1e-9).any():
                raise Misbehaved(party, "a negative amount bought or sold")
        bought, sold = (
            totals(parties.hubs, {party: both[side] for party, both in sides.items()}, parties.shape)
            for side in (0, 1)
        )
        if trims and np.abs(bought - sold).max() <= BALANCE_KW / 2 * min(1.0, bought.max() / 100):
            return answers
        if trims == MAX_TRIMS:
            break
        matched = np.maximum(np.minimum(bought, sold), 0.0)
        buying, selling = (
            np.divide(matched, side, out=np.zeros_like(side), where=side > 0) for side in (bought, sold)
        )
        values = {party: pack(buying[own], selling[own], prices[own]) for party, own in parties.hubs.items()}
        answers = yield Question(
            "trimming", number, values, {party: size + 5 for party, size in sizes.items()}
        )
    return None


def _proved(island: Island, standing: _Standing, delivered: dict[str, Vector]) -> bool:
    gain, gap, idle_gap, leaving, _ = island.total(delivered, 5)
    noise = 2e-5 + 1e-9 * standing.turnover
    if not worth_sharing(gain, len(island.members)):
        return not worth_sharing(idle_gap - noise, len(island.members))
    return bool(gap <= GAP_TOLERANCE * gain + noise and leaving < 0.5)


def _conclude(parties: Parties, prices: Vector, delivered: dict[str, Vector]) -> Trades:
    flows_kw, weights, total_gap = {}, {}, 0.0
    for island in parties.islands:
        gain, gap, idle_gap, _, _ = island.total(delivered, 5)
        trading = worth_sharing(gain, len(island.members))
        total_gap += max(0.0, gap if trading else idle_gap)
        for party in island.parties:
            if delivered[party][-1] < 0:
                raise Misbehaved(party, "a negative weight")
            weights[party] = float(delivered[party][-1]) if trading else 0.0
            bought, sold = delivered[party][:-5].reshape(2, -1, parties.slots)
            flows_kw[party] = trading * (bought - sold)
    return Trades(prices, flows_kw, weights, float(total_gap))
