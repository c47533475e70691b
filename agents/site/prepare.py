"""From a site file to a site that is known to run alone on the day."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from agents.series import SeriesContext
from agents.site.concessions import best_possible, ending_as_in, free_to_end_higher, throws_energy_away
from agents.site.days import SiteDays, read_days
from agents.site.diagnosis import diagnose
from agents.site.directions import settle_directions
from agents.site.file import Site, SiteSource
from agents.site.midnight import Start, join_up
from agents.site.model import NEXT_DAY_COST, SiteModel, build_model
from agents.site.solver import Plan, SiteSolver
from agents.site.switching import decide, held, positions_of, reopened, switched_site, switches_of
from common.errors import GridpactError, InputError, problems_in
from common.market.community import Community
from common.market.slots import Day

# Times the typical price. A day's mean stays below it in a price crisis; cents and MWh land above it.
_SUSPECT_PRICE = 25

# What a member's own records say that its site brings into the day.
Recall: TypeAlias = Callable[[Site, SeriesContext], Start]


@dataclass(frozen=True)
class PreparedSite:
    """`site` holds the choices made for the day, so the trading and the central solve keep them.

    Only its on/off decisions may be taken again. `site`, `model` and `solver` have the stand-alone ones.
    """

    site: Site
    model: SiteModel
    solver: SiteSolver
    alone: Plan
    free_solver: SiteSolver  # with its switches anywhere from 0 to 1

    @property
    def cost_alone(self) -> float:
        """Of the day itself, without what it leaves to the next."""
        left = self.model.shown.get(NEXT_DAY_COST)
        return self.alone.cost - (float(left.value(self.alone.x)[0]) if left is not None else 0.0)


def prepare_member(
    site: Path | SiteSource,
    community: Community,
    name: str,
    day: Day,
    warn: Callable[[str], None],
    recall: Recall | None = None,
) -> PreparedSite:
    source = SiteSource.of(name, site)
    with problems_in(name):
        return prepare_site(source, community, name, day, warn, recall)


def prepare_site(
    source: SiteSource,
    community: Community,
    name: str,
    day: Day,
    warn: Callable[[str], None],
    recall: Recall | None = None,
) -> PreparedSite:
    """Validate a site and solve it alone. An InputError lists all its faults."""
    days = read_days(source, community, day, warn, guess_start=recall is None)
    context = SeriesContext(day, source.folder, community.currency, warn)
    return prepare_days(days, recall(days.today, context) if recall else None, community, name, day, warn)


def prepare_days(
    days: SiteDays,
    start: Start | None,
    community: Community,
    name: str,
    day: Day,
    warn: Callable[[str], None],
) -> PreparedSite:
    site = join_up(days, start, day, community.market.typical_price_per_kwh)
    for text in _price_doubts(site, community):
        warn(f"{days.place}: {text}")
    if (least := site.privacy.min_group_size or 0) > len(community.members):
        warn(
            f"{days.place}: privacy.min_group_size is {least}, but the roster has only "
            f"{len(community.members)} members, so this member will refuse every day"
        )
    try:
        prepared = solve_alone(site, community, name, day)
    except InputError as error:
        raise error.within(days.place) from None
    except GridpactError as error:
        raise GridpactError(f"{days.place}: {error}") from None
    for text in prepared.site.remarks(day):
        warn(f"{days.place}: {text}")
    return prepared


def solve_alone(site: Site, community: Community, name: str, day: Day) -> PreparedSite:
    """Meets the site's wishes as far as it can, and takes its on/off decisions and its meter's directions."""
    model = build_model(site, community, name, day)
    size_kw = model.size_kw
    cost_unit = day.slot_hours * size_kw * model.price_scale

    def attempt(tried: Site, *, decide_anew: bool = False) -> PreparedSite:
        """If it finds no decisions, it keeps those that the site comes with."""
        own = model if tried is site else build_model(reopened(tried), community, name, day)
        no_trade_kw = np.zeros(own.bought.shape)
        on = decide(own, no_trade_kw) if decide_anew else None
        on = positions_of(tried) if on is None else on
        if len(on) != len(switches_of(own)):
            raise GridpactError("the solver stopped short of the site's on/off decisions")
        free = SiteSolver(own, day.slot_hours, community.market.min_margin_per_kwh)
        solver = held(free, on)
        if (plan := solver.deliver(no_trade_kw)) is None:
            raise GridpactError("the solver stopped short of a stand-alone schedule")
        return PreparedSite(switched_site(own, on), solver.model, solver, plan, free)

    try:
        prepared = attempt(site, decide_anew=True)
        wastes = throws_energy_away(prepared.model, prepared.alone.x)
        eased = free_to_end_higher(prepared.site, day) if wastes else None
    except GridpactError:  # a site that only just fails can also stall the solver
        if (eased := best_possible(site, day, size_kw)) is None:
            if faults := diagnose(site, day, size_kw):
                raise InputError(*faults) from None
            raise
    if eased is not None:
        prepared = attempt(eased, decide_anew=True)
        prepared = attempt(
            ending_as_in(prepared.site, day, prepared.model.schedule(prepared.alone.x), size_kw)
        )
    if (site.grid.sell_price > site.grid.buy_price).any():
        prepared = attempt(settle_directions(prepared.site, day, size_kw, cost_unit))
    return prepared


def _price_doubts(site: Site, community: Community) -> Iterable[str]:
    prices = {"grid.buy_price": site.grid.buy_price, "grid.sell_price": site.grid.sell_price}
    prices |= {f"generators[{each.name!r}].fuel_per_kwh": each.fuel_per_kwh for each in site.generators}
    typical, currency = community.market.typical_price_per_kwh, community.currency
    for key, values in prices.items():
        if (mean := np.abs(values).mean()) > _SUSPECT_PRICE * typical:
            yield (
                f"{key} averages {mean:.4g} {currency} per kWh, {mean / typical:.0f} times "
                f"market.typical_price_per_kwh of {typical:g}. If it is per MWh or in cents, convert it "
                f'or give its series a unit such as "{currency}/MWh"; if it is right, raise the typical price'
            )
