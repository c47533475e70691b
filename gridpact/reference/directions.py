"""Which way each lossy link runs where energy is worth less than nothing.

There it would pay to send energy both ways and lose it, and the net flow of such a solve says little about
the better way. So the ways are chosen as whole numbers, with tangents standing in for the quadratic costs.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from common.market.community import Community
from common.market.network import ports_of
from common.market.slots import Vector
from gridpact.reference.stack import Closed, Stack

_WASTE = 1e-4  # of a site's size: less in both directions at once is an interior point's blur
_HEADROOM = 2.0  # times the flows of the solve that went both ways, which bound those of a real one


def wasting_slots(stack: Stack) -> NDArray[np.bool_]:
    """Where the solution sends energy both ways along a link."""
    bought, sold = stack.blocks["bought"], stack.blocks["sold"]
    return np.asarray((np.minimum(bought.value, sold.value) > _WASTE * bought.size).any(axis=0))


def best_directions(stack: Stack, community: Community, names: list[str], weights: Vector) -> Closed | None:
    """For a stack that has been solved with its links open both ways. None if the search found nothing."""
    ends = [(name, port) for name in names for port in ports_of(community, name)]
    nodes = np.array([port.node for _, port in ends])
    is_first = np.array([[name == community.links[port.node].between[0]] for name, port in ends])
    bought, sold = stack.blocks["bought"], stack.blocks["sold"]
    choosing = np.outer([port.loss > 0 for _, port in ends], wasting_slots(stack))
    most_kw = np.minimum(bought.upper, _HEADROOM * (bought.value.max(axis=0) + stack.size_kw.sum()))
    to_first = cp.Variable((len(community.links), stack.day.slots), boolean=True)
    buying = cp.multiply(2 * is_first - 1, to_first[nodes]) + 1 - is_first
    one_way = [
        (block.expression - cp.multiply(most_kw, is_open))[choosing] / bought.size.mean() <= 0
        for block, is_open in ((bought, buying), (sold, 1 - buying))
    ]
    if not stack.search(weights, one_way):
        return None
    buys = buying.value > 0.5
    return {"bought": choosing & ~buys, "sold": choosing & buys}
