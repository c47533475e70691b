"""Step 2: payments, by the update (25)-(26) in `common.market.admm`."""

import numpy as np

from clearinghouse.plan.bidders import Bidders
from clearinghouse.plan.exchange import Exchange, pair_up, partner_shares
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement
from common.market.slots import Vector
from common.protocol.phases import PAYMENT, PaymentPrices

# A member's sensitivity equals its weight, so a relaxation of 2 settles a pool in one update. Between pairs
# it would leave money going round in circles, which the gentler rounds in between damp.
RELAXATIONS = (2.0, 1.2)
TOLERANCE = 2e-5  # a fifth of the step in which payments are made
FLOAT_ERROR = 1e-12  # of the sums at stake: no residual gets smaller
MAX_ROUNDS = 200


def find_payments(
    bidders: Bidders, weights: dict[str, float], overload: Vector | None = None
) -> Dialogue[dict[str, float]]:
    """What each bidder pays, once the payments balance."""
    if bidders.community.is_pool:
        nodes = bidders.nodes
        shares = {POOL: np.full(len(nodes[POOL]), float(overload is not None or weights[POOL] > 0))}
    else:
        nodes = pair_up([island.members for island in bidders.islands])
        sizes = {name: np.array([weight]) for name, weight in weights.items()}
        shares = {}
        for island in bidders.islands:
            shares |= partner_shares(island.members, sizes)
    exchange = Exchange(nodes, 1, 0.0)
    relaxation, size = 0.0, bidders.sizes[bidders.members[0]]
    deficit = np.zeros((size.transformers, size.slots)) + (0.0 if overload is None else overload)

    for number in range(1, MAX_ROUNDS + 1):
        asked = {
            bidder: PaymentPrices(exchange.prices[own], shares[bidder], deficit)
            for bidder, own in nodes.items()
        }
        bids = yield from bidders.ask(PAYMENT, number, asked, relaxation=relaxation)
        for bidder, bid in bids.items():
            if (bid.sensitivities < 0).any() or bid.residual < 0:
                raise Misbehaved(bidder, "a negative sensitivity or residual")
        relaxation = RELAXATIONS[(number - 1) % len(RELAXATIONS)]
        if not exchange.update(bids, relaxation):
            break
        residual = max(np.abs(exchange.imbalance).sum(), sum(bid.residual for bid in bids.values()))
        if residual <= TOLERANCE + FLOAT_ERROR * float(np.abs(exchange.prices * exchange.sensitivity).sum()):
            return {bidder: float(bid.proposals.sum()) for bidder, bid in bids.items()}
    raise NoAgreement("the payments did not converge")
