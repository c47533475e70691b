"""Each site alone, then all together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.site.file import Site
from common.market.community import Community
from common.market.network import islands, node_count, ports_of
from common.market.slots import Day, Vector
from common.market.transformer import Limits
from gridpact.reference.assets import size_kw
from gridpact.reference.directions import best_directions, wasting_slots
from gridpact.reference.joint import switched_together
from gridpact.reference.market import Market
from gridpact.reference.sites import Sites
from gridpact.reference.stack import Closed, Stack
from gridpact.reference.transformer import SharedLimit

_LEAST_SAVING = 1e-7  # of an hour's energy at the traders' size; less is the solver's rounding
_LEAST_MOVE = 1e-5  # likewise, of what a site gives up for a transformer
_MOST_SOLVES = 6  # closing one flow can, in a tie, bring out another
_MOST_METER_SOLVES = 30  # besides: with one reseller stopped, the next cheapest steps in
_MOST_VAT_SOLVES = 12  # each takes the prices closer by the VAT's share
_SAME_PRICE = 1e-5  # of the members' mean price


@dataclass(frozen=True)
class CentralMember:
    """`cost_operating` includes network fees. Flows are a row a port, as sent, positive inward."""

    cost_alone: float
    cost_operating: float
    flows_kw: Vector
    schedule_alone: dict[str, Any]
    schedule: dict[str, Any]
    moved: bool = False  # from its stand-alone schedule, for a shared transformer


@dataclass(frozen=True)
class CentralDay:
    """`prices` are per kWh, a row a node; buyers pay a positive one."""

    members: dict[str, CentralMember]
    prices: Vector
    tolls: Vector | None = None  # of a shared transformer, if its limit bears on the day


@dataclass(frozen=True)
class _Solution:
    costs: Vector
    schedules: list[dict[str, Any]]
    flows_kw: list[Vector]
    prices: Vector
    objective: float
    tolls: Vector | None = None

    def meter_kw(self, row: int) -> Vector:
        """In a pool, which loses nothing on the way."""
        schedule = self.schedules[row]
        return np.asarray(self.flows_kw[row].sum(axis=0) + schedule["import_kw"] - schedule["export_kw"])


def solve_central(community: Community, day: Day, sites: Mapping[str, Site]) -> CentralDay:
    """The best day for the members in `sites`, each as `agents.site.prepare.prepare_site` returned it."""
    names = [name for name in community.names if name in sites]
    ordered = {name: sites[name] for name in names}
    size = np.array([size_kw(site) for site in ordered.values()])
    size[size == 0] = size.mean() or 1.0
    price = np.array(
        [np.abs([site.grid.buy_price, site.grid.sell_price]).mean() for site in ordered.values()]
    )
    price[price == 0] = price.mean() or community.market.typical_price_per_kwh

    alone = _solve(community, day, ordered, size, price, None)
    connected = any(len(island) > 1 for island in islands(community, names))
    ordered = switched_together(ordered, community, day) if connected else ordered
    together = _solve_with_vat(community, day, ordered, size, price) if connected else alone

    at = {name: index for index, name in enumerate(names)}
    chosen = dict.fromkeys(names, alone)
    for island in islands(community, (name for name in names if together.flows_kw[at[name]].any())):
        rows = [at[name] for name in island]
        if (alone.costs - together.costs)[rows].sum() > _LEAST_SAVING * (size * price)[rows].sum():
            chosen.update(dict.fromkeys(island, together))
    limits, moved = community.transformer_limits(day), set[int]()
    flow_kw = np.sum([chosen[name].meter_kw(row) for name, row in at.items()], axis=0)
    if limits and connected and limits.passed_by(flow_kw).any():
        together = _solve_with_vat(community, day, ordered, size, price, limits)
        moved = _needed(together, alone, limits, _LEAST_MOVE * size * price)
        chosen = {name: together if at[name] in moved else alone for name in names}
    members = {}
    for name, row in at.items():
        best = chosen[name]
        costs, schedules = (
            (float(alone.costs[row]), float(best.costs[row])),
            (alone.schedules[row], best.schedules[row]),
        )
        members[name] = CentralMember(*costs, best.flows_kw[row], *schedules, row in moved)
    return CentralDay(members, together.prices, together.tolls)


def _needed(together: _Solution, alone: _Solution, limits: Limits, rounding: Vector) -> set[int]:
    """The sites that must leave their stand-alone schedules. The others' differ only by a tie."""
    rows = set(range(len(rounding)))
    flow_kw = np.sum([together.meter_kw(row) for row in rows], axis=0)
    excess_kw = limits.excess_kw(flow_kw)
    for row in sorted(rows):
        if together.flows_kw[row].any() or together.costs[row] > alone.costs[row] + rounding[row]:
            continue
        without_kw = flow_kw - together.meter_kw(row) + alone.meter_kw(row)
        if not limits.passed_by(without_kw - excess_kw).any():
            rows, flow_kw = rows - {row}, without_kw
    return rows


def _solve_with_vat(
    community: Community,
    day: Day,
    sites: dict[str, Site],
    size: Vector,
    price: Vector,
    limits: Limits | None = None,
) -> _Solution:
    """VAT depends on the prices, so each solve takes those of the last. The result has those it took."""
    rates, prices = community.rates(day.starts), np.zeros((1, day.slots))
    traded = np.zeros((1, day.slots), bool)  # in any solve: elsewhere no price matters
    for _ in range(_MOST_VAT_SOLVES):
        solution, taken = (
            _solve(community, day, sites, size, price, rates.vat_per_kwh(prices), limits),
            prices,
        )
        if not (rates.vat_share and (traded := traded | np.any(solution.flows_kw, axis=0)).any()):
            return solution
        prices = solution.prices
        if np.abs(prices - taken)[traded].max() <= _SAME_PRICE * price.mean():
            break
    return replace(solution, prices=taken)


def _solve(
    community: Community,
    day: Day,
    sites: dict[str, Site],
    size: Vector,
    price: Vector,
    vat_per_kwh: Vector | None,
    limits: Limits | None = None,
    directions: Closed | None = None,
) -> _Solution:
    """Solve, hold at zero what an interior point leaves just above it, and solve again.

    With no VAT given, not even zero, each site stands alone.
    """
    trading = vat_per_kwh is not None
    must_show = trading and community.trades_must_show(day)
    # Sites that stand alone share nothing, so each may count in its own unit and be as accurate as the rest.
    weights = 1 / (np.full_like(size, (size * price).mean()) if trading else size * price)
    prices = np.zeros((node_count(community), day.slots))
    closed, wasteful = directions or {}, None
    priced, tolls = False, None
    for _ in range(_MOST_SOLVES + must_show * _MOST_METER_SOLVES):
        stack = Stack(day, size, price, closed)
        market = None if vat_per_kwh is None else Market(stack, community, list(sites), vat_per_kwh)
        stacked = Sites(stack, list(sites.values()), market.trade_kw if market else 0.0)
        if market and not community.market.resale:
            stacked.forbid_resale(market.trade_kw)
        if must_show:
            stacked.limit_outflow()
        shared = SharedLimit(stack, limits, stacked.meter_kw) if limits else None
        stack.solve(weights)
        resale = stacked.against_the_meter() if must_show else {}
        if market and not priced:  # closing the idle flows would leave some prices undetermined
            prices, priced = market.prices(weights[0]), not stack.uses(resale)
            tolls = shared.tolls(weights[0]) if shared else None
        # Trades first: a lossy link that ran both ways may have stood in for a battery that wastes energy.
        candidates = (resale, market.opposed() if market else {}, stacked.opposed())
        opposed = next((each for each in candidates if stack.uses(each)), None)
        if opposed is None:
            break
        if community.links and market and not closed and wasting_slots(stack).any():
            wasteful = stack
        closed = closed | {name: where | closed.get(name, False) for name, where in opposed.items()}

    if market:
        flows = np.split(market.flows_kw(), np.searchsorted(market.owners, np.arange(1, len(sites))))
    else:
        flows = [np.zeros((len(ports_of(community, name)), day.slots)) for name in sites]
    objective = float(stack.costs(steering=True).sum())
    solution = _Solution(stack.costs(), stacked.schedules(), flows, prices, objective, tolls)
    # The net flows are one guess at the links' directions, and a search gives another.
    if wasteful and (searched := best_directions(wasteful, community, list(sites), weights)):
        other = _solve(community, day, sites, size, price, vat_per_kwh, limits, searched)
        return min(solution, other, key=lambda each: each.objective)
    return solution
