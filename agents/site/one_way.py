"""A meter runs one way in a slot, so a site cannot sell grid power or export what it buys.

That limit is not convex. So a solve goes without it, each slot in which energy passes through keeps the
direction that its meter has then, and the solve goes on. With one tariff for all, passing through never pays.
"""

import numpy as np
from numpy.typing import NDArray

from agents.site.model import SiteModel
from agents.solving.program import Indices
from common.market.slots import Vector

_PASSING = 1e-3  # of the site's size: less is the blur of a rough solve


def passes_through(model: SiteModel, x: Vector) -> NDArray[np.bool_]:
    return model.passing_kw(x) > _PASSING * model.size_kw


def flips(model: SiteModel, before: Vector, x: Vector) -> NDArray[np.bool_]:
    """Where a premium pays for buying and selling at once, the rounds may do the two by turns instead."""
    was_kw, is_kw = model.flows(before).sum(axis=0), model.flows(x).sum(axis=0)
    clear = np.minimum(np.abs(was_kw), np.abs(is_kw)) > _PASSING * model.size_kw
    return np.asarray(model.rates.pay_a_premium & clear & (was_kw * is_kw < 0))


def against_the_meter(model: SiteModel, x: Vector, slots: NDArray[np.bool_]) -> Indices:
    """The variables to hold at zero in these slots. A meter that stands still counts as running inward."""
    outward = model.meter_kw(x) < -_PASSING * model.size_kw
    inflows, outflows = np.vstack([model.imports, model.bought]), np.vstack([model.exports, model.sold])
    return np.where(outward, inflows, outflows)[:, slots].ravel()
