"""Each site alone, then all together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.site import Site
from common.community import Community
from common.network import hub_count, islands, ports_of
from common.slots import Day, Vector
from gridpact.reference.assets import size_kw
from gridpact.reference.market import Market
from gridpact.reference.sites import Sites
from gridpact.reference.stack import Closed, Stack

_LEAST_SAVING = 1e-7  # of an hour's energy at the traders' size; less is the solver's rounding
_MOST_SOLVES = 6  # closing one flow can, in a tie, bring out another


@dataclass(frozen=True)
class CentralMember:
    """`cost_operating` includes network fees. Flows are a row a port, as sent, positive inward."""

    cost_alone: float
    cost_operating: float
    flows_kw: Vector
    schedule_alone: dict[str, Any]
    schedule: dict[str, Any]


@dataclass(frozen=True)
class CentralDay:
    """`prices` are per kWh, a row a hub; buyers pay a positive one."""

    members: dict[str, CentralMember]
    prices: Vector


@dataclass(frozen=True)
class _Solution:
    costs: Vector
    schedules: list[dict[str, Any]]
    flows_kw: list[Vector]
    prices: Vector


def solve_central(community: Community, day: Day, sites: Mapping[str, Site]) -> CentralDay:
    """The best day for the members in `sites`, each as `agents.prepare.prepare_site` returned it."""
    names = [name for name in community.names if name in sites]
    ordered = {name: sites[name] for name in names}
    size = np.array([size_kw(site) for site in ordered.values()])
    size[size == 0] = size.mean() or 1.0
    price = np.array(
        [np.abs([site.grid.buy_price, site.grid.sell_price]).mean() for site in ordered.values()]
    )
    price[price == 0] = price.mean() or community.market.typical_price_per_kwh

    alone = _solve(community, day, ordered, size, price, trading=False)
    connected = any(len(island) > 1 for island in islands(community, names))
    together = _solve(community, day, ordered, size, price, trading=True) if connected else alone

    at = {name: index for index, name in enumerate(names)}
    chosen = dict.fromkeys(names, alone)
    for island in islands(community, (name for name in names if together.flows_kw[at[name]].any())):
        rows = [at[name] for name in island]
        if (alone.costs - together.costs)[rows].sum() > _LEAST_SAVING * (size * price)[rows].sum():
            chosen.update(dict.fromkeys(island, together))
    members = {
        name: CentralMember(
            float(alone.costs[row]),
            float(chosen[name].costs[row]),
            chosen[name].flows_kw[row],
            alone.schedules[row],
            chosen[name].schedules[row],
        )
        for name, row in at.items()
    }
    return CentralDay(members, together.prices)


def _solve(
    community: Community, day: Day, sites: dict[str, Site], size: Vector, price: Vector, *, trading: bool
) -> _Solution:
    """Solve, hold at zero what an interior point leaves just above it, and solve again."""
    # Sites that stand alone share nothing, so each may count in its own unit and be as accurate as the rest.
    weights = 1 / (np.full_like(size, (size * price).mean()) if trading else size * price)
    prices = np.zeros((hub_count(community), day.slots))
    closed: Closed = {}
    for _ in range(_MOST_SOLVES):
        stack = Stack(day, size, price, closed)
        market = Market(stack, community, list(sites)) if trading else None
        stacked = Sites(stack, list(sites.values()), market.trade_kw if market else 0.0)
        if market and not community.market.resale:
            stack.at_most(-market.trade_kw - stacked.production_kw, 0.0, size[:, None])
        stack.solve(weights)
        if market and not closed:
            prices = market.prices(weights[0])  # closed flows would leave some prices undetermined
        # Trades first: a lossy link that ran both ways may have stood in for a battery that wastes energy.
        candidates = (market.opposed() if market else {}, stacked.opposed())
        opposed = next((each for each in candidates if stack.uses(each)), None)
        if opposed is None:
            break
        closed = closed | {name: where | closed.get(name, False) for name, where in opposed.items()}

    if market:
        flows = np.split(market.flows_kw(), np.searchsorted(market.owners, np.arange(1, len(sites))))
    else:
        flows = [np.zeros((len(ports_of(community, name)), day.slots)) for name in sites]
    return _Solution(stack.costs(), stacked.schedules(), flows, prices)
