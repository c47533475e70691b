"""What a site grants of its owner's wishes on a day when it cannot meet them all by itself.

Rank by rank, a linear program finds the least that must be missed. Each asset then keeps the band that this
leaves it, so that trading and the central solve meet an ordinary site.
"""

from collections.abc import Callable, Mapping

import numpy as np

from agents.site.alone import SLACK, stand_alone, vertex
from agents.site.assets.base import Asset
from agents.site.assets.wishes import Band, Rank, Wishes
from agents.site.file import Site
from agents.site.model import SiteModel, levels_of
from agents.site.shedding import with_least_shed
from agents.site.switching import switches_of
from agents.solving.program import Linear, Program
from common.errors import GridpactError
from common.market.slots import Day, Vector

# Of an hour's energy at the site's size, and above the solvers' tolerance of 1e-7.
_TAKEN_BACK = 2e-7  # what a later rank may take from an earlier one
_WASTE = 1e-4  # of the site's size: less is the solver's blur


def _granting(site: Site, day: Day, band_for: Callable[[str, Asset, Wishes], Band]) -> Site:
    def grant(label: str, asset: Asset) -> Asset:
        wishes = asset.wishes(day)
        return asset.granting(band_for(label, asset, wishes)) if wishes else asset

    return site.with_assets(grant)


def wishing_nothing(site: Site, day: Day) -> Site:
    return _granting(site, day, lambda _, __, wishes: wishes.bearable)


def best_possible(site: Site, day: Day, size_kw: float, *, whole: bool = True) -> Site | None:
    """None if no wish or outage is to blame. Stores may then end higher than asked: see `ending_as_in`.

    If `whole`, the site comes with on/off decisions that keep its bands. If not, they may be taken in part.
    """
    if granted := _best_tied_or_not(site, day, size_kw, whole):
        return granted
    shed = with_least_shed(site, wishing_nothing(untied(site), day), day, size_kw, whole=whole)
    return shed and (_best_tied_or_not(shed, day, size_kw, whole) or shed)


def _best_tied_or_not(site: Site, day: Day, size_kw: float, whole: bool) -> Site | None:
    return _best(site, day, size_kw, whole) or _best(untied(site), day, size_kw, whole)


def untied(site: Site) -> Site:
    """With no mix of states to end in, and with vehicles that are charged on the way if they leave short."""
    vehicles = tuple(each.model_copy(update={"same_vehicle": False}) for each in site.vehicles)
    return site.without_handover().model_copy(update={"vehicles": vehicles})


def _best(site: Site, day: Day, size_kw: float, whole: bool) -> Site | None:
    alone = stand_alone(wishing_nothing(site, day), day)
    program, missed = alone.program, dict[Rank, Linear]()
    for label, asset in site.labelled():
        if wishes := asset.wishes(day):
            for rank, band in wishes.by_rank.items():
                if rank < Rank.EXACT:
                    kwh = asset.kwh_per_level() * _missed(program, alone.levels[label], band, wishes.bearable)
                    missed[rank] = missed.get(rank, Linear(np.zeros(1))) + kwh
    found, switches = None, switches_of(alone)
    for _, kwh in sorted(missed.items()):
        try:
            better = vertex(program.problem(), kwh, size_kw, switches if whole else None)
        except GridpactError:
            if found is None:
                raise
            # The search has run out of nodes, but the last rank's decisions still work.
            program.rebound(Linear.of(switches), *[found[switches].round()] * 2)
            better = vertex(program.problem(), kwh, size_kw)
        if better is None:
            break
        found = better
        program.limit(kwh, ceiling=kwh.value(found) + _TAKEN_BACK * size_kw)
    if found is None:
        return None

    def band_for(label: str, asset: Asset, wishes: Wishes) -> Band:
        return _widened(wishes.up_to(Rank.END), alone.levels[label].value(found), asset, wishes, size_kw)

    on = {label: found[columns] > 0.5 for label, columns in alone.switches.items() if whole}
    return _granting(site, day, band_for).with_assets(lambda label, asset: asset.switched(on.get(label)))


def _missed(program: Program, level: Linear, band: Band, bearable: Band) -> Linear:
    """The sum over the slots of how far the level is outside the band."""
    most_under = np.maximum(band.lowest - bearable.lowest, 0.0)
    most_over = np.maximum(bearable.highest - band.highest, 0.0)
    under, over = (program.variables(0.0, most, count=len(level)) for most in (most_under, most_over))
    program.limit(level + under, floor=np.maximum(band.lowest, bearable.lowest))
    program.limit(level - over, ceiling=np.minimum(band.highest, bearable.highest))
    return (under + over).total()


def _widened(band: Band, level: Vector, asset: Asset, wishes: Wishes, size_kw: float) -> Band:
    slack = SLACK * size_kw / asset.kwh_per_level()
    return Band(
        np.clip(level - slack, wishes.bearable.lowest, band.lowest),
        np.clip(level + slack, band.highest, wishes.bearable.highest),
    )


def throws_energy_away(model: SiteModel, x: Vector) -> bool:
    """Whether a store may be burning energy, dumping it or displacing a plant, just to end low enough."""
    site, grid, least_kw = model.site, model.site.grid, _WASTE * model.size_kw
    charging, discharging = x[model.stores()].reshape(2, -1, model.day.slots).sum(axis=1) > least_kw
    if not any(battery.ends_lower for battery in site.batteries):
        burns = (x[model.stores()].min(axis=0) > least_kw).any()
        return bool(burns and min(grid.buy_price.min(), grid.sell_price.min()) >= 0)
    curtailed_kw = sum(
        each.available_kw - model.shown["renewables"][each.name].value(x) for each in site.renewables
    )
    dumping = (x[model.exports] > least_kw) & (grid.sell_price < 0)
    return bool(
        (discharging & (charging | dumping | (curtailed_kw > least_kw)) & (grid.buy_price >= 0)).any()
    )


def free_to_end_higher(site: Site, day: Day) -> Site:
    return _granting(site, day, lambda _, __, wishes: wishes.up_to(Rank.END))


def ending_as_in(site: Site, day: Day, schedule: Mapping[str, object], size_kw: float) -> Site:
    """The site whose stores, which were free to end higher, end no higher than asked or than they do here."""
    levels = levels_of(site, schedule)

    def band_for(label: str, asset: Asset, wishes: Wishes) -> Band:
        granted = asset.band(day)
        if Rank.EXACT not in wishes.by_rank:
            return granted
        return Band(
            granted.lowest, _widened(wishes.up_to(), np.array(levels[label]), asset, wishes, size_kw).highest
        )

    return _granting(site, day, band_for)
