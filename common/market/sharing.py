"""The rules for sharing the gain.

Every rule is one bargaining problem: minimise Σ (claim − payment)² / weight with payments that sum to
zero. Its answer is (27): payment = claim − weight · Σ claim / Σ weight.
"""

import numpy as np

from common.market.community import Community
from common.market.slots import Vector
from common.protocol.amounts import TICKS_PER_UNIT

_LEAST_WEIGHT = 1e-9
_DEFICIT_ROUNDING = 1e-3  # in money: what an inexact plan may add to a deficit


def claim_and_weight(
    community: Community, name: str, gain: float, flows_kw: Vector, prices: Vector, *, moved: bool = False
) -> tuple[float, float]:
    """`gain` is δ, what the member saves before payment. Flows and prices have a row a port.

    A member that has `moved` its meter for a transformer shares in the gain as one that trades does.
    """
    hours = community.slot_minutes / 60
    if not (moved or flows_kw.any()):
        return 0.0, 0.0
    match community.market.sharing:
        case "equal":
            return gain, 1.0
        case "weights":
            return gain, community.by_name[name].weight or 1.0
        case "volume":
            return gain, max(hours * float(np.abs(flows_kw).sum()), _LEAST_WEIGHT)
        case "market":
            # At exact prices nobody loses. What inexact ones would cost a member at the margin
            # falls on the others, in proportion to what they gain.
            bill = min(hours * float((prices * flows_kw).sum()), gain)
            return bill, max(gain - bill, _LEAST_WEIGHT)


def claim_in_deficit(gain: float, stake: float, *, takes_part: bool) -> tuple[float, float]:
    """Where holding a transformer's limit costs more than trading gains, members bear that by stake."""
    return (gain, stake + _LEAST_WEIGHT) if takes_part or stake > 0 else (0.0, 0.0)


def bearable_loss(stake: float, highest_toll: float) -> float:
    """The most of such a deficit that a member takes on. No plan pays more than that toll to move a kWh."""
    return highest_toll * stake + _DEFICIT_ROUNDING


def worth_sharing(gain: float, members: int) -> bool:
    """Whether a gain is large enough that rounding the payments can leave nobody with a loss."""
    return gain > members / TICKS_PER_UNIT


def payment_ceiling(payment: float, gain: float, members: int) -> float:
    """The most that a member lets rounding make of its payment: never a loss, and a tick for each member."""
    most = min(np.floor(payment * TICKS_PER_UNIT) + 1 + members, np.floor(gain * TICKS_PER_UNIT))
    return float(most - (most / TICKS_PER_UNIT > gain)) / TICKS_PER_UNIT
