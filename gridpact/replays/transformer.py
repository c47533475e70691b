"""A shared transformer in a replay."""

from collections.abc import Iterable

import numpy as np

from agents.plan.overloads import overload
from common.market.community import Community
from common.market.slots import Day, Vector


def overloads(community: Community, day: Day, meters_kw: Iterable[Vector]) -> list[str]:
    limits = community.transformer_limits(day)
    passed = limits and overload(limits, day, np.sum(list(meters_kw), axis=0))
    return ["the members' meters together passed the transformer's limit"] if passed else []
