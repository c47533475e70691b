"""The ADMM update: the paper's (21)-(22) for trades, and (25)-(26) for payments.

For members i and j, with proposals e, targets ê, multipliers λ and a penalty ρ, the paper has

    ê_ij = −ê_ji = [ρ (e_ij − e_ji) − (λ_ij − λ_ji)] / 2ρ        (21); (25) has π, π̂ and γ for e, ê and λ
    λ_ij ← λ_ij + ρ (ê_ij − e_ij)                                (22), and likewise (26)

The two multipliers of a pair start equal and stay so. Write price = −λ and sensitivity = 1/ρ, and put (21)
into (22). What remains are the last two functions below, with a relaxation of 1. In this form a node may have
any number of members, each with its own ρ, and the house needs only their sums, which can be masked.
"""

import numpy as np

from common.market.slots import Vector

# The first price is a guess. By this factor it is off in its unit or currency, and not just for the day.
FAR_OFF = 3.0


def price_level(prices: Vector, usual: float) -> float:
    """Their mean size, as a multiple of the usual one."""
    return float(np.abs(prices).mean()) / usual if prices.size else 1.0


def is_far_off(level: float) -> bool:
    return not 1 / FAR_OFF <= level <= FAR_OFF


def next_prices(prices: Vector, imbalance: Vector, sensitivity: Vector, relaxation: float) -> Vector:
    """(22) and (26), at the house. The imbalance and the sensitivity are sums over each node's members."""
    step = np.divide(imbalance, sensitivity, out=np.zeros_like(sensitivity), where=sensitivity > 0)
    return prices + relaxation * step


def next_targets(
    targets: Vector,
    proposals: Vector,
    sensitivities: Vector,
    price_change: Vector,
    relaxation: float | Vector,
) -> Vector:
    """(21) and (25), at a member: the change in price tells it its share of the imbalance."""
    return relaxation * proposals + (1 - relaxation) * targets - sensitivities * price_change
