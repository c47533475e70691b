"""The best that the community could have done, with the whole period known.

One program for a year would not fit in memory. So a window of days is solved with two more days in view,
and the next window goes on from its end. A peak charge makes the window a calendar month.

On/off decisions may be taken in part, so no real schedule that meets the same wishes is cheaper.
"""

import contextlib
import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agents.plan.results import Document
from agents.site.assets.base import Asset
from agents.site.assets.grid import ANY_WIRE
from agents.site.assets.vehicle import Vehicle
from agents.site.concessions import throws_energy_away
from agents.site.days import joined
from agents.site.file import Planning, Site
from agents.site.midnight import Start, opened, started
from agents.site.model import SiteModel, build_model, levels_of
from agents.site.one_way import against_the_meter, passes_through
from agents.site.prepare import solve_alone
from agents.site.solver import solve_problem
from common.errors import GridpactError
from common.market.slots import Day, Vector
from gridpact.batch.engine import Step
from gridpact.batch.jobs import Job
from gridpact.local.carry import carried, start_of
from gridpact.reference.joint import Joint, lowest_ask
from gridpact.replays.inputs import Reader, RealDay

WINDOW_DAYS, DAYS_IN_VIEW = 7, 2
_MOST_CLOSINGS = 8  # with one reseller stopped, the next cheapest steps in
_LIFTED = "the site needs more than its grid limits allow, so `hindsight` lifts them"


def hindsight_steps(reader: Reader) -> Iterator[Step]:
    """A bad day ends a window, and stores pass it as they are."""
    waiting: list[RealDay] = []

    def job(count: int, last: bool) -> Window:
        sites = {name: joined([day.sites[name] for day in waiting]) for name in waiting[0].sites}
        window = Window(
            community=reader.period.community,
            date=waiting[0].date,
            days=count,
            in_view=len(waiting) - count,
            sites=sites,
            last=last,
        )
        del waiting[:count]
        return window

    for day in reader.real_days():
        if isinstance(day, RealDay):
            waiting.append(day)
            if (
                (count := len(waiting) - DAYS_IN_VIEW) > 0
                and day.date < reader.period.last
                and _is_full(waiting[:count])
            ):
                yield job(count, last=False)
            continue
        yield from _rest(waiting, job)
        yield day
    yield from _rest(waiting, job)


def _rest(waiting: list[RealDay], job: Callable[[int, bool], "Window"]) -> Iterator["Window"]:
    while waiting:
        count = next(
            (count for count in range(1, len(waiting)) if _by_month(waiting) and _is_full(waiting[:count])),
            len(waiting),
        )
        yield job(count, count == len(waiting))


def _by_month(days: Sequence[RealDay]) -> bool:
    return any(site.grid.charges_peaks for site in days[0].sites.values())


def _is_full(days: Sequence[RealDay]) -> bool:
    return (days[-1].date + dt.timedelta(days=1)).day == 1 if _by_month(days) else len(days) == WINDOW_DAYS


@dataclass(frozen=True, kw_only=True)
class Window(Job):
    sites: Mapping[str, Site]  # over its days and those in view
    in_view: int
    last: bool  # stores must end no lower than they began

    def run(self) -> Document:
        span = self.community.day(self.date).shifted(0, self.days + self.in_view)
        sites, warnings = {name: self._begun(name, span) for name in self.sites}, list[str]()
        ask = lowest_ask(sites, self.community, span)
        models = [build_model(site, self.community, name, span).with_vat(ask) for name, site in sites.items()]
        # The usual case needs no solve of each site by itself.
        simple = not any((site.grid.sell_price > site.grid.buy_price).any() for site in sites.values())
        found = self._solve(models, span) if simple else None
        if found is None or any(map(throws_energy_away, models, found)):
            models = [
                self._feasible(name, site, span, warnings).with_vat(ask) for name, site in sites.items()
            ]
            if (found := self._solve(models, span)) is None:
                raise GridpactError("the solver found no schedule with hindsight")
        costs, carry, end = np.zeros(self.days), {}, span.parts[self.days - 1].stop
        for name, model, x in zip(sites, models, found, strict=True):
            problem, grid = model.problem, model.site.grid.until(end)
            by_variable = problem.cost * x + problem.quadratic * (x - problem.preferred) ** 2
            by_slot = np.bincount(problem.slot[problem.slot >= 0], by_variable[problem.slot >= 0], span.slots)
            import_kw = x[model.imports][:end]
            with_peak = by_slot[:end] + grid.peak_costs(import_kw)
            costs += [with_peak[part].sum() for part in span.parts[: self.days]]
            levels = {
                label: values[end - 1] for label, values in levels_of(model.site, model.schedule(x)).items()
            }
            last_day = self.date + dt.timedelta(days=self.days - 1)
            carry[name] = carried(levels, grid.peaks_after(import_kw), last_day)
        return {"costs": costs.tolist(), "warnings": warnings, "carry": carry}

    def _begun(self, name: str, span: Day) -> Site:
        """A level that a file fixes for every midnight is its owner's wish, and stays."""

        def end(_: str, asset: Asset) -> Asset:
            # A vehicle's own rule keeps it ready for the morning.
            if (
                self.last
                and asset.start_key
                and asset.chooses_midnight(True)
                and not isinstance(asset, Vehicle)
            ):
                return asset.ending_above(getattr(asset, asset.start_key))
            return asset

        site = self.sites[name]
        site = opened(site.model_copy(update={"planning": Planning(look_ahead=True)})).with_assets(end)
        return started(site, start_of(self.carry.get(name), self.date) or Start(), span)

    def _feasible(self, name: str, site: Site, span: Day, warnings: list[str]) -> SiteModel:
        # The other costs bill all of a real load, so this one may not shed any.
        with contextlib.suppress(GridpactError):
            prepared = solve_alone(site, self.community, name, span)
            if not prepared.site.grid.sheds:
                return prepared.free_solver.model
        warnings.append(f"{name}: {_LIFTED}")
        plenty = np.full(span.slots, build_model(site, self.community, name, span).size_kw)
        lifted = site.with_grid(import_limit_kw=plenty, export_limit_kw=plenty, **ANY_WIRE)
        return solve_alone(lifted, self.community, name, span).free_solver.model

    def _solve(self, models: Sequence[SiteModel], span: Day) -> list[Vector] | None:
        """Where meters must show the trades, a slot that energy passes through keeps one direction."""
        found = self._solve_once(models, span)
        for _ in range(_MOST_CLOSINGS if models[0].trades_must_show else 0):
            if found is None or not np.any(
                passing := [passes_through(*each) for each in zip(models, found, strict=True)]
            ):
                break
            models = [
                model.without(against_the_meter(model, x, slots))
                for model, x, slots in zip(models, found, passing, strict=True)
            ]
            if (closer := self._solve_once(models, span)) is None:
                break
            found = closer
        return found

    def _solve_once(self, models: Sequence[SiteModel], span: Day) -> list[Vector] | None:
        joint = Joint.of(models, self.community, span)
        x = solve_problem(joint.problem, joint.size_kw, joint.cost_unit)
        return None if x is None else np.split(x, joint.starts[1:])[:-1]
