"""The members' own programs side by side, as one. It serves where the cvxpy reference cannot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.site.file import Site
from agents.site.model import SiteModel, build_model
from agents.site.switching import best_positions, reopened, switched_site, switches_of
from agents.solving.program import Indices, Problem, Program, side_by_side
from common.market.community import Community
from common.market.network import node_count
from common.market.slots import Day, Vector


@dataclass(frozen=True)
class Joint:
    problem: Problem
    starts: Indices  # of each site's variables, and of those that follow the last site's
    size_kw: float
    cost_unit: float

    @staticmethod
    def of(models: Sequence[SiteModel], community: Community, span: Day) -> "Joint":
        """Purchases and sales cancel at every node."""
        starts = np.cumsum([0, *(len(model.problem.lower) for model in models)])
        rows, columns, signs = [], [], []
        for model, start in zip(models, starts, strict=False):
            for port, bought, sold in zip(model.ports, model.bought, model.sold, strict=True):
                rows += [port.node * span.slots + np.arange(span.slots)] * 2
                columns += [start + bought, start + sold]
                signs += [np.ones(span.slots), -np.ones(span.slots)]
        shape = node_count(community) * span.slots, starts[-1]
        balance = sparse.csr_matrix(
            (np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))), shape
        )
        size_kw, price = np.mean([(model.size_kw, model.price_scale) for model in models], axis=0)
        problem = side_by_side([_as_part(model) for model in models], balance)
        problem = _with_transformer(problem, models, community, span)
        return Joint(problem, starts, size_kw, span.slot_hours * size_kw * price)


def lowest_ask(sites: Mapping[str, Site], community: Community, span: Day) -> Vector:
    """The price on which VAT is taken to fall, as no market finds one here."""
    sell_price = np.min([site.grid.sell_price for site in sites.values()], axis=0)
    return np.asarray(sell_price + community.rates(span.starts).seller)


def switched_together(sites: dict[str, Site], community: Community, day: Day) -> dict[str, Site]:
    """With the on/off decisions that are best for all. If the search finds none, they keep their own."""
    if all(asset.positions is None for site in sites.values() for _, asset in site.assets()):
        return sites
    ask = lowest_ask(sites, community, day)
    models = [build_model(reopened(site), community, name, day).with_vat(ask) for name, site in sites.items()]
    joint, own = Joint.of(models, community, day), [switches_of(model) for model in models]
    switches = np.concatenate([start + each for start, each in zip(joint.starts, own, strict=False)])
    on = best_positions(joint.problem, switches, joint.size_kw, joint.cost_unit)
    if on is None:
        return sites
    positions = np.split(on, np.cumsum([len(each) for each in own]))
    return dict(zip(sites, map(switched_site, models, positions), strict=True))


def _as_part(model: SiteModel) -> Problem:
    """In the site's own units. Among equal schedules it trades least, so nothing passes idly through."""
    problem, tie_break = model.problem, model.problem.tie_break.copy()
    tie_break[model.bought] = tie_break[model.sold] = model.trades_must_show
    return replace(problem, unit=np.where(problem.unit > 0, problem.unit, model.size_kw), tie_break=tie_break)


def _with_transformer(
    problem: Problem, models: Sequence[SiteModel], community: Community, span: Day
) -> Problem:
    """The sites side by side, with their meters' sum within the limits. New variables come last."""
    if (limits := community.transformer_limits(span)) is None:
        return problem
    starts = np.cumsum([0, *(len(model.problem.lower) for model in models)])
    meters = np.array([start + model.meter[0] for start, model in zip(starts, models, strict=False)])
    least_kw, most_kw = problem.lower[meters].sum(axis=0), problem.upper[meters].sum(axis=0)
    program, toll = Program(span.slots, span.slot_hours), span.slot_hours * limits.highest_toll
    over, under = (
        program.variables(0.0, np.maximum(kw, 0.0), cost=toll)
        for kw in (most_kw - limits.in_kw, -limits.out_kw - least_kw)
    )
    program.limit(under - over, -limits.out_kw, limits.in_kw)
    own = program.problem()
    slots = np.tile(np.arange(span.slots), len(models))
    total = sparse.csr_matrix((np.ones(meters.size), (slots, meters.ravel())), (span.slots, starts[-1]))
    both = side_by_side([problem, own], sparse.csr_matrix((0, starts[-1] + len(own.lower))))
    return replace(both, matrix=sparse.bmat([[problem.matrix, None], [total, own.matrix]], "csr"))
