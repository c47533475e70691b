"""Joining days up: where a site will be when its day starts, and where it may be when that ends.

The market trades one day, so a site looks at the next by itself. It solves both days at once a few times:
alone, and as if today's energy cost a low, a middling and a high price. Each solve passes midnight in some
state, and leaves the next day some cost. Today's plan may end in any mix of these states and bears the same
mix of those costs, which by convexity is never less than the truth. The market then sees a site for which
energy at midnight has a price like any other.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from agents.site.assets.base import Asset
from agents.site.assets.vehicle import Vehicle
from agents.site.concessions import best_possible
from agents.site.days import SiteDays, joined
from agents.site.file import Handover, Site
from agents.site.model import add_assets, levels_of, scales_of
from agents.site.peaks import Peaks
from agents.site.solver import solve_problem
from agents.solving.program import Program
from common.errors import GridpactError
from common.market.slots import Day, Vector

_CHEAP = 0.1  # of the way from the sell price to the buy price: a neighbour's surplus
_EARLY = 3e-5  # of the price: among equal plans, the one that stores least overnight
_ALIKE = 1e-3  # of the site's size: states this close count as one
# Of a level: what a solver's answer may be off by. A day may end so much lower, and the next plans from so
# much higher, or else a site that needs every kWh would find one of the two days just out of reach.
_SLACK = 1e-7


@dataclass(frozen=True)
class Start:
    """What a site brings into a day."""

    levels: dict[str, float] = field(default_factory=dict)  # by asset
    peak_kw: Peaks = 0.0  # the month's highest import


def opened(site: Site) -> Site:
    """The site with no level fixed at midnight that its file leaves open."""
    look_ahead = site.planning.look_ahead
    return site.with_assets(
        lambda _, asset: asset.ending_above(-np.inf) if asset.chooses_midnight(look_ahead) else asset
    )


def started(site: Site, start: Start, day: Day) -> Site:
    def begin(label: str, asset: Asset) -> Asset:
        return asset.starting_at(start.levels[label], day) if label in start.levels else asset

    return site.with_assets(begin).with_peaks(start.peak_kw)


def expected_level(asset: Asset, level: float, seconds: float, planned: Vector, today: Day) -> float:
    """At tonight's midnight, from a reading and the levels that today's plan has at each slot's end."""
    ends = today.edges[1:]
    if seconds < today.edges[0]:
        return float(planned[-1])
    to_come = np.append(np.interp(seconds, ends, planned), planned[ends > seconds])
    return asset.at_midnight(level, to_come, (ends[-1] - seconds) / 3600)


def join_up(days: SiteDays, start: Start | None, day: Day, typical_price: float) -> Site:
    """Today's site from its start to an end that it has chosen. Without a start, one is guessed."""
    is_guessed = start is None
    if start is None:
        start = usual_start(days, day, typical_price)
    start = replace(start, levels={label: _nudged(level, 3) for label, level in start.levels.items()})
    site = started(opened(days.today), start, day)
    if days.tomorrow is not None:
        handover = _handover(site, days.ahead, day, typical_price, site.planning.look_ahead)
        if handover and handover.is_short and is_guessed and start.levels and not days.is_amid_a_long_stay:
            # The guess began from a full car, which such a site never has. It is where today leaves it.
            levels = {label: float(handover.levels[label][0]) for label in start.levels}
            return join_up(days, Start(levels), day, typical_price)
        if handover is not None:
            return site.with_handover(handover)
    return started(days.today, start, day)


def _nudged(level: float, slacks: int) -> float:
    return level + slacks * _SLACK * abs(level)


def usual_start(days: SiteDays, day: Day, typical_price: float) -> Start:
    """With no record of yesterday, a vehicle is where a day like today would have left it."""
    if days.yesterday is None:
        return Start()
    unknown = {label: asset for label, asset in days.today.labelled() if asset.chooses_midnight(False)}
    # Its morning is of no interest, and must not be what makes the day impossible.
    ready = {
        label: asset.count * max(stay.departure_kwh for stay in asset.stays)
        for label, asset in unknown.items()
        if isinstance(asset, Vehicle)
    }
    before = day.shifted(-days.days_before, days.days_before)
    later = [days.today, *(days.ahead if days.is_amid_a_long_stay else ())]
    handover = _handover(
        started(opened(days.yesterday), Start(ready), before), later, before, typical_price, False
    )
    return Start({label: float(handover.levels[label][0]) for label in ready} if handover else {})


def _handover(
    site: Site, later: list[Site], day: Day, typical_price: float, with_market: bool
) -> Handover | None:
    """None if the site cannot run for all these days, even with its wishes giving way."""
    both, span = joined([site, *later]), day.shifted(0, days=day.days + len(later))
    if handover := _states(both, span, day, typical_price, with_market):
        return handover
    program = Program(span.slots, span.slot_hours)
    size_kw, _ = scales_of(program, add_assets(program, both, span)[0], both, typical_price)
    eased = best_possible(both, span, size_kw or 1.0, whole=False)
    handover = _states(eased, span, day, typical_price, with_market) if eased else None
    return handover and replace(handover, is_short=True)


def _states(both: Site, span: Day, day: Day, typical_price: float, with_market: bool) -> Handover | None:
    """`both` covers the span, which begins with the day."""
    grid, today = both.grid, np.arange(span.slots) < day.slots
    both = both.with_grid(sell_price=np.minimum(grid.sell_price, grid.buy_price))
    program = Program(span.slots, span.slot_hours)
    parts, shown = add_assets(program, both, span)
    size_kw, price = scales_of(program, parts, both, typical_price)
    size_kw = size_kw or 1.0
    # What a market would deliver today. It is closed for the first solve.
    most_kw = np.where(today, size_kw, 0.0)
    market = program.variables(-most_kw, most_kw)
    imports, exports = both.grid.add_to(program, parts, market)
    problem = program.problem()
    open_levels = {
        label: asset
        for label, asset in both.labelled()
        if asset.chooses_midnight(both.planning.look_ahead) and asset.is_better_higher()
    }
    midnight = {
        label: level[day.slots - 1 : day.slots]
        for label, level in levels_of(both, shown).items()
        if label in open_levels
    }
    cost = problem.cost.copy()
    for label, level in midnight.items():
        cost[level.columns] += _EARLY * price * open_levels[label].kwh_per_level()
    sell, buy = both.grid.sell_price[today], grid.buy_price[today]
    low = sell.min() + _CHEAP * (buy.min() - sell.min())
    states, costs = list[list[float]](), []
    for offered in (None, low, (sell.mean() + buy.mean()) / 2, buy.max())[: 4 if with_market else 1]:
        lower, upper = problem.lower.copy(), problem.upper.copy()
        if offered is None:
            lower[market.columns] = upper[market.columns] = 0.0
        else:
            cost[market.columns] = span.slot_hours * offered
            for side in (imports, exports):
                upper[side.columns[today]] = 0.0
        try:
            x = solve_problem(
                replace(problem, cost=cost, lower=lower, upper=upper),
                size_kw,
                span.slot_hours * size_kw * price,
            )
        except GridpactError:
            x = None
        if x is None and offered is None:
            return None
        if x is not None:
            state = [_nudged(level.value(x)[0], -1) for level in midnight.values()]
            if not any(np.allclose(state, other, rtol=0, atol=_ALIKE * size_kw) for other in states):
                states.append(state)
                later = problem.slot >= day.slots
                costs.append(
                    float((problem.cost * x + problem.quadratic * (x - problem.preferred) ** 2)[later].sum())
                )
    return Handover(dict(zip(midnight, np.array(states).T, strict=True)), np.array(costs) - costs[0])
