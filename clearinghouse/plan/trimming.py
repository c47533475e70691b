"""The end of step 1: from nearly balanced proposals to trades that balance, and a proof of their worth."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clearinghouse.plan.bidders import LIMIT_SLACK, Bidders, Island
from clearinghouse.plan.exchange import totals
from clearinghouse.plan.transformer import Watch
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved
from common.market.certificate import GAP_NOISE, GAP_NOISE_SHARE, is_proved
from common.market.sharing import worth_sharing
from common.market.slots import Vector
from common.protocol.amounts import BALANCE_KW
from common.protocol.phases import (
    FIRST_TRIMMING,
    TRIMMING,
    Deliverable,
    PlannedLoading,
    Sides,
    TradeBid,
    TrimFactors,
    Values,
    nothing,
)

MAX_TRIMS = 12
NEARLY_FULL = 0.9  # of its limit: an unsettled flow this large may end up filling its link
SMALL_MARKET_KW = 100  # one that trades less must balance more exactly, in proportion
SUM_ERROR_KW = 1e-9  # a masked sum of zeros can come out this far below zero


@dataclass(frozen=True)
class Trades:
    prices: Vector  # a row a node
    flows_kw: dict[str, Vector]  # by bidder, a row a port
    weights: dict[str, float]  # by bidder; zero where there is nothing to share
    optimality_gap: float
    traded: NDArray[np.bool_]  # by slot
    # Where they gain nothing, and stand because they hold a transformer's limit: its overload without them.
    overload: Vector | None = None


@dataclass(frozen=True)
class _Outlook:
    """An island's trimmed plans."""

    gain: float
    gap: float  # of the plans if they stand, and otherwise of standing alone
    stands: bool
    deficit: bool


def without_arbitrage(prices: Vector, bidders: Bidders, bids: Mapping[str, TradeBid]) -> Vector:
    """Lower each link's price to what the energy would cost through another link with room to spare.

    Exact prices have this property already. Inexact ones let a member gain a trifle on each kWh that it
    passes on, and times a generous limit that would make the proof worthless. Any prices give a valid one.
    """
    prices, links = prices.copy(), bidders.community.links
    toll = np.array([[link.fee_per_kwh + bidders.community.market.min_margin_per_kwh] for link in links]) / 2
    loss = np.array([[link.loss] for link in links])
    for _ in bidders.members:
        before = prices.copy()
        for name, nodes in bidders.nodes.items():
            flows, full_kw = bids[name].proposals, NEARLY_FULL * bidders.limits_kw[name]
            paid = prices[nodes] + toll[nodes]
            arriving = np.where(flows < full_kw, np.maximum(paid, paid / (1 - loss[nodes])), np.inf)
            most = np.where(-flows < full_kw, arriving.min(axis=0, initial=np.inf) + toll[nodes], np.inf)
            prices[nodes] = np.minimum(prices[nodes], most)
        if np.array_equal(prices, before):
            break
    return prices


def trim(
    bidders: Bidders, prices: Vector, number: int, residuals: list[float], watch: Watch | None = None
) -> Dialogue[dict[str, Deliverable] | None]:
    """Scale the larger side of each slot down to the smaller, until all can deliver what is left.

    Under a transformer, each member also keeps its meter to a band, until their sum is within the limits.
    """
    nodes = bidders.nodes
    sides: Mapping[str, Sides] = yield from bidders.ask(
        FIRST_TRIMMING, number, dict.fromkeys(nodes, Values()), residuals=residuals
    )
    bought, sold = _volumes_kw(bidders, sides)
    for left in reversed(range(MAX_TRIMS)):
        matched = np.maximum(np.minimum(bought, sold), 0.0)
        buying, selling = (
            np.divide(matched, side, out=np.zeros_like(side), where=side > 0) for side in (bought, sold)
        )
        rooms = watch.rooms() if watch else nothing()
        asked = {
            bidder: TrimFactors(buying[own], selling[own], prices[own], rooms)
            for bidder, own in nodes.items()
        }
        delivered = yield from bidders.ask(TRIMMING, number, asked)
        for bidder, now in delivered.items():
            before, factors = sides[bidder], asked[bidder]
            grown_kw = (
                now.bought_kw - factors.buying * before.bought_kw,
                now.sold_kw - factors.selling * before.sold_kw,
            )
            if (np.array(grown_kw) > LIMIT_SLACK * (1 + matched[nodes[bidder]])).any():
                raise Misbehaved(bidder, "more than was left after trimming")
        sides = delivered
        bought, sold = _volumes_kw(bidders, delivered)
        if watch:
            watch.hear(PlannedLoading(*delivered[POOL].transformer))
            if left and watch.can_tighten:
                continue
        if np.abs(bought - sold).max() <= BALANCE_KW / 2 * min(1.0, bought.max() / SMALL_MARKET_KW):
            return delivered
    return None


def _volumes_kw(bidders: Bidders, answers: Mapping[str, Sides]) -> tuple[Vector, Vector]:
    """What is bought and what is sold at each node."""
    for bidder, sides in answers.items():
        bidders.check_limit(bidder, both := np.array([sides.bought_kw, sides.sold_kw]))
        if (both < -SUM_ERROR_KW).any():
            raise Misbehaved(bidder, "a negative amount bought or sold")
    return (
        totals(bidders.nodes, {bidder: each.bought_kw for bidder, each in answers.items()}, bidders.shape),
        totals(bidders.nodes, {bidder: each.sold_kw for bidder, each in answers.items()}, bidders.shape),
    )


def _outlook(island: Island, delivered: Mapping[str, Deliverable], watch: Watch | None) -> _Outlook:
    own = [delivered[bidder] for bidder in island.bidders]
    gain = sum(each.gain for each in own)
    gains = worth_sharing(gain, len(island.members))
    deficit = not gains and watch is not None and bool(watch.overload.any())
    if gains or deficit:
        return _Outlook(gain, sum(each.gap for each in own), stands=True, deficit=deficit)
    return _Outlook(gain, sum(each.idle_gap for each in own), stands=False, deficit=False)


def proved(
    island: Island, money_scale: float, delivered: Mapping[str, Deliverable], watch: Watch | None = None
) -> bool:
    outlook, noise = _outlook(island, delivered, watch), GAP_NOISE + GAP_NOISE_SHARE * money_scale
    leaving = round(sum(delivered[bidder].leaving for bidder in island.bidders))
    return is_proved(outlook.gain, outlook.gap, noise, len(island.members), stands=outlook.stands) and (
        leaving < 1 or not outlook.stands
    )


def conclude(
    bidders: Bidders, prices: Vector, delivered: Mapping[str, Deliverable], watch: Watch | None = None
) -> Trades:
    flows_kw, weights, total_gap, deficit = {}, {}, 0.0, False
    for island in bidders.islands:
        outlook = _outlook(island, delivered, watch)
        total_gap, deficit = total_gap + max(0.0, outlook.gap), deficit or outlook.deficit
        for bidder in island.bidders:
            if (each := delivered[bidder]).weight < 0:
                raise Misbehaved(bidder, "a negative weight")
            weights[bidder] = each.weight if outlook.stands else 0.0
            flows_kw[bidder] = outlook.stands * (each.bought_kw - each.sold_kw)
    traded = np.concatenate([each.bought_kw + each.sold_kw for each in delivered.values()]).any(axis=0)
    return Trades(
        prices,
        flows_kw,
        weights,
        total_gap,
        np.asarray(traded),
        watch.overload if watch and deficit else None,
    )
