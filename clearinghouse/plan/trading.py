"""Step 1: rounds of the update (21)-(22) in `common.market.admm`, until the trades can be proved good."""

from dataclasses import dataclass

import numpy as np

from clearinghouse.plan.bidders import Bidders, Island
from clearinghouse.plan.exchange import Exchange, pair_up, partner_shares
from clearinghouse.plan.transformer import Watch
from clearinghouse.plan.trimming import Trades, conclude, proved, trim, without_arbitrage
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement, NoConvergence
from common.market.admm import is_far_off, price_level
from common.market.certificate import GAP_TOLERANCE
from common.market.slots import Vector
from common.market.transformer import Limits
from common.protocol.messages import FEWEST_TRADING_ROUNDS, MAX_TRIES, PATIENT_ROUNDS
from common.protocol.phases import TRADING, Loading, TradeBid, TradePrices, nothing

RELAXATION = 1.3  # ADMM converges for any value between 0 and 2, and usually faster above 1
# Residuals are put in money, so that they can be set against the gain. They only say when to try
# finishing; the certified gap decides.
TOLERANCES = 1.2e-3, 5e-4, 1.5e-4, 3e-5, 3e-6, 3e-7  # by try: hopeful, then as fine as solvers get
NOISE_FLOOR = 1e-6  # of the money scale: on a day with no gain, a share of the gain is out of reach
TARIFF_SPREAD = 0.5  # of the price: about what trimming a kWh loses
MARGINAL_SHARE = 0.2  # of a member's range: a price error matters only where the member is at the margin
LONGEST_WAIT = 40  # rounds between two tries
# Members solve roughly while the market is far from settled, with an error well below its residual.
ROUGHEST, FINEST, ERROR_PER_RESIDUAL = 1e-3, 1e-7, 0.01
# Their errors can themselves keep it unsettled, so the allowance also shrinks with every round.
FIRST_ALLOWANCE, ALLOWANCE_DECAY = 1e-2, 0.85
_TINY = 1e-300  # keeps a divisor from zero


@dataclass(frozen=True)
class _Standing:
    """An island after a round, all in money."""

    gain: float
    imbalance: float
    price_error: float
    money_scale: float

    def within(self, tolerance: float) -> bool:
        allowed = max(tolerance * self.gain, NOISE_FLOOR * self.money_scale)
        return max(self.imbalance, self.price_error) <= allowed


def find_trades(bidders: Bidders, limits: Limits | None = None) -> Dialogue[Trades]:
    community, slots = bidders.community, bidders.shape[1]
    market, mesh, hours = community.market, community.is_mesh, community.slot_minutes / 60
    nodes = pair_up([bidders.members]) if mesh else bidders.nodes
    exchange = Exchange(nodes, slots, market.typical_price_per_kwh)
    sensitivities = dict.fromkeys(nodes, np.ones(slots))
    relaxation, accuracy, residuals = RELAXATION, ROUGHEST, list[float]()
    tries = last_try = 0
    watch = Watch(limits, hours) if limits and bidders.sizes[POOL].transformers else None

    for number in range(1, market.max_rounds + 1):
        shares = partner_shares(bidders.members, sensitivities) if mesh else dict.fromkeys(nodes, np.empty(0))
        tolls = watch.tolls() if watch else nothing()
        asked = {
            bidder: TradePrices(exchange.prices[own], shares[bidder], tolls) for bidder, own in nodes.items()
        }
        bids = yield from bidders.ask(
            TRADING, number, asked, relaxation=relaxation, accuracy=accuracy, residuals=residuals
        )
        for bidder, bid in bids.items():
            bidders.check_limit(bidder, bid.proposals.sum(axis=0, keepdims=True) if mesh else bid.proposals)
            if (bid.sensitivities <= 0).any() or min(bid.residual, bid.money_scale) < 0:
                raise Misbehaved(bidder, "a sensitivity or a residual that is not positive")
            sensitivities[bidder] = bid.sensitivities.sum(axis=0)
        relaxation = RELAXATION
        if not exchange.update(bids, relaxation):
            raise NoAgreement("the trades did not converge: prices ran out of range")
        if number == 1 and is_far_off(price_level(exchange.balancing_prices, market.typical_price_per_kwh)):
            exchange.prices, relaxation = exchange.balancing_prices, 1.0  # going beyond would land as far off
        if watch:
            if ((loading := Loading(*bids[POOL].transformer)).sensitivity <= 0).any():
                raise Misbehaved(POOL, "a sensitivity that is not positive")
            watch.update(loading, relaxation)

        prices, imbalance_kw = _prices_and_imbalance(exchange, bidders)
        standings = [
            _standing(island, bids, prices, hours * imbalance_kw, watch) for island in bidders.islands
        ]
        residuals = [sum(each.imbalance for each in standings), sum(each.price_error for each in standings)]
        useful = ERROR_PER_RESIDUAL * max(residuals) / max(sum(each.money_scale for each in standings), _TINY)
        accuracy = max(FINEST, min(useful, ROUGHEST, FIRST_ALLOWANCE * ALLOWANCE_DECAY**number))

        tolerance = TOLERANCES[min(tries, len(TOLERANCES) - 1)]
        settled = all(each.within(tolerance) for each in standings)
        if number - last_try >= (FEWEST_TRADING_ROUNDS if settled else LONGEST_WAIT):
            tries, last_try = tries + settled, number
            if community.links:
                prices = without_arbitrage(prices, bidders, bids)
            delivered = yield from trim(bidders, prices, number, residuals, watch)
            unprovable = (settled and tries >= MAX_TRIES) or (
                number >= PATIENT_ROUNDS and all(each.within(GAP_TOLERANCE) for each in standings)
            )
            scales = zip(bidders.islands, (each.money_scale for each in standings), strict=True)
            # After so many rounds, a plan that still passes the limit is better than none.
            held = not watch or watch.is_held or number >= PATIENT_ROUNDS
            if delivered and held and (unprovable or all(proved(*pair, delivered, watch) for pair in scales)):
                return conclude(bidders, prices, delivered, watch)
    raise NoConvergence(f"the trades did not converge in {market.max_rounds} rounds (market.max_rounds)")


def _prices_and_imbalance(exchange: Exchange, bidders: Bidders) -> tuple[Vector, Vector]:
    """At the nodes of the members' ports. A full mesh has one, which stands for all its pairs."""
    if bidders.community.is_mesh:
        weights = exchange.sensitivity + _TINY
        mean = np.average(exchange.balancing_prices, axis=0, weights=weights, keepdims=True)
        return mean, exchange.imbalance.sum(axis=0, keepdims=True)
    prices, imbalance_kw = np.zeros(bidders.shape), np.zeros(bidders.shape)
    prices[: len(exchange.prices)] = exchange.balancing_prices
    imbalance_kw[: len(exchange.prices)] = exchange.imbalance
    return prices, imbalance_kw


def _standing(
    island: Island, bids: dict[str, TradeBid], prices: Vector, excess_kwh: Vector, watch: Watch | None
) -> _Standing:
    own = [bids[bidder] for bidder in island.bidders]
    prices, excess_kwh = prices[island.nodes], excess_kwh[island.nodes]
    spread = TARIFF_SPREAD * np.abs(prices).sum() / max(prices.size, 1)
    gain = sum(bid.gain for bid in own) - float((prices * excess_kwh).sum())
    imbalance = float(spread * np.abs(excess_kwh).sum())
    if watch and watch.is_watching:  # what the limit costs is as much at stake as what trading gains
        gain, imbalance = abs(gain), imbalance + watch.imbalance(spread)
    return _Standing(
        gain,
        imbalance,
        MARGINAL_SHARE * sum(bid.residual for bid in own),
        sum(bid.money_scale for bid in own),
    )
