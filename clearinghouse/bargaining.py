"""Step 2: payments, by the same update as trades."""

import numpy as np

from clearinghouse.exchange import Exchange, pair_up, partner_shares
from clearinghouse.parties import POOL, Dialogue, Misbehaved, NoAgreement, Parties, Question
from common.messages import LARGEST_VALUE, pack

# A member's give equals its weight, so a relaxation of 2 settles a pool in one update. Between pairs it
# would leave money going round in circles, which the gentler rounds in between damp.
RELAXATIONS = (2.0, 1.2)
TOLERANCE = 2e-5  # a fifth of the step in which payments are made
MAX_ROUNDS = 200


def find_payments(parties: Parties, weights: dict[str, float]) -> Dialogue[dict[str, float]]:
    """What each party pays, once the payments balance."""
    if parties.community.is_pool:
        nodes = parties.hubs
        shares = {POOL: np.full(len(nodes[POOL]), float(weights[POOL] > 0))}
    else:
        nodes = pair_up([island.members for island in parties.islands])
        sizes = {name: np.array([weight]) for name, weight in weights.items()}
        shares = {}
        for island in parties.islands:
            shares |= partner_shares(island.members, sizes)
    exchange = Exchange(nodes, 1, 0.0)
    lengths = {party: 2 * len(own) + 1 for party, own in nodes.items()}
    relaxation = 0.0

    for number in range(1, MAX_ROUNDS + 1):
        values = {party: pack(exchange.prices[own], shares[party]) for party, own in nodes.items()}
        answers = yield Question("payment", number, values, lengths, relaxation)
        proposals, gives = exchange.split(answers)
        for party, answer in answers.items():
            if (gives[party] < 0).any() or answer[-1] < 0:
                raise Misbehaved(party, "a negative give or residual")
        relaxation = RELAXATIONS[(number - 1) % len(RELAXATIONS)]
        exchange.update(proposals, gives, relaxation)
        if not (np.abs(exchange.prices) < LARGEST_VALUE).all():
            break
        residual = max(np.abs(exchange.imbalance).sum(), sum(answers[party][-1] for party in nodes))
        rounding = 1e-12 * float(np.abs(exchange.prices * exchange.give).sum())
        if residual <= TOLERANCE + rounding:
            return {party: float(rows.sum()) for party, rows in proposals.items()}
    raise NoAgreement("the payments did not converge")
