"""A shared transformer in a replay."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from agents.plan.overloads import overload
from agents.site.model import SiteModel
from agents.solving.program import Problem, Program, side_by_side
from common.market.community import Community
from common.market.slots import Day, Vector


def overloads(community: Community, day: Day, meters_kw: Iterable[Vector]) -> list[str]:
    limits = community.transformer_limits(day)
    passed = limits and overload(limits, day, np.sum(list(meters_kw), axis=0))
    return ["the members' meters together passed the transformer's limit"] if passed else []


def with_transformer(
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
