"""From a site file to a site that is known to run alone on the day."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from agents.series import SeriesContext
from agents.site.days import SiteDays, read_days
from agents.site.diagnosis import diagnose
from agents.site.directions import settle_directions
from agents.site.file import Site, SiteSource
from agents.site.midnight import Start, join_up
from agents.site.model import NEXT_DAY_COST, SiteModel, build_model
from agents.site.recovery import slow_recovery
from agents.site.solver import Plan, SiteSolver
from common.errors import GridpactError, InputError, problems_in
from common.market.community import Community
from common.market.slots import Day

# Times the typical price. A day's mean stays below it in a price crisis; cents and MWh land above it.
_SUSPECT_PRICE = 25

# What a member's own records say that its site brings into the day.
Recall: TypeAlias = Callable[[Site, SeriesContext], Start]


@dataclass(frozen=True)
class PreparedSite:
    """`site` holds the choices made for the day, so the trading and the central solve keep them."""

    site: Site
    model: SiteModel
    solver: SiteSolver
    alone: Plan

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
    def attempt(site: Site) -> PreparedSite | GridpactError:
        model = build_model(site, community, name, day)
        solver = SiteSolver(model, day.slot_hours, community.market.min_margin_per_kwh)
        try:
            plan = solver.deliver(np.zeros(model.bought.shape))
        except GridpactError as error:
            return error  # a site that only just fails can stall the solver, and deserves its diagnosis
        if plan is None:
            return GridpactError("the solver stopped short of a stand-alone schedule")
        return PreparedSite(site, model, solver, plan)

    outcome = attempt(site)
    if isinstance(outcome, GridpactError):
        size_kw = build_model(site, community, name, day).size_kw
        if any(battery.starts_low for battery in site.batteries):
            site = slow_recovery(site, day, size_kw)
            outcome = attempt(site)
        if isinstance(outcome, GridpactError) and (faults := diagnose(site, day, size_kw)):
            raise InputError(*faults)
    if isinstance(outcome, PreparedSite) and (site.grid.sell_price > site.grid.buy_price).any():
        size_kw = outcome.model.size_kw
        cost_unit = day.slot_hours * size_kw * outcome.model.price_scale
        outcome = attempt(settle_directions(site, day, size_kw, cost_unit))
    if isinstance(outcome, GridpactError):
        raise outcome
    return outcome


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
