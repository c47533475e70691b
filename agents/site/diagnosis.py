"""Why a site cannot run alone, in kW and kWh."""

from collections.abc import Iterable

import numpy as np

from agents.site.alone import Alone, stand_alone, vertex
from agents.site.assets.base import spans
from agents.site.circuits import circuits_of
from agents.site.concessions import untied, wishing_nothing
from agents.site.file import Site
from common.market.slots import Day, Vector

_ROUNDING = 1e-9  # of the site's size
_WATTS_SUSPECTED = 10  # a demand this many times the supply, which a thousandth of it would fit
_PREFERENCE = 1e-4  # among equally small shortfalls, for the one that a user would point at


def diagnose(site: Site, day: Day, size_kw: float) -> list[str]:
    """No sentence means that the site can run. Wishes are never to blame, as they give way."""
    site = wishing_nothing(untied(site), day)
    alone = stand_alone(site, day, elastic=True)
    least, most = alone.program.extremes(alone.supply_kw)
    faults = [*_too_little_power(site, day, most, size_kw), *_too_much_power(site, day, least, size_kw)]
    return faults or list(_energy_faults(site, day, alone, size_kw))


def _too_little_power(site: Site, day: Day, most_kw: Vector, size_kw: float) -> Iterable[str]:
    limit, keys = site.grid.binding_limit("import_limit_kw")
    short = -most_kw - limit
    failing = short > _ROUNDING * size_kw
    if not failing.any():
        return
    slot = int(failing.argmax())
    demands = site.demands_kw()
    demand = np.sum(list(demands.values()), axis=0)
    supply = demand - short
    text = (
        f"at {day.label(slot)} the load of {demand[slot]:g} kW is {short[slot]:g} kW more than the site can "
        f"supply: {keys[slot]} is {limit[slot]:g} and its own plant gives at most "
        f"{max(round(supply[slot] - limit[slot], 9), 0.0):g} kW"
    )
    if failing.sum() > 1:
        text += f". It falls short in the slots {spans(day, failing)}, by up to {short.max():g} kW"
    largest = max(demands, key=lambda key: demands[key].max())
    if _WATTS_SUSPECTED * supply.max() < demands[largest].max() <= 1000 * supply.max():
        yield f'{text}. If {largest} is in W, give its series unit = "W" or divide it by 1000'
    else:
        yield f"{text}. Check {largest} and the limit; a site must be able to run without trading"


def _too_much_power(site: Site, day: Day, least_kw: Vector, size_kw: float) -> Iterable[str]:
    limit, keys = site.grid.binding_limit("export_limit_kw")
    for slot in np.flatnonzero(least_kw - limit > _ROUNDING * size_kw)[:1]:
        yield (
            f"at {day.label(slot)} the site gives {least_kw[slot] - limit[slot]:g} kW more than it can use "
            f"or export: {keys[slot]} is {limit[slot]:g}. Check {_unstoppable(site)}"
        )


def _unstoppable(site: Site) -> str:
    keys = [f"{label}.{key}" for label, asset in site.labelled() for key in asset.surplus_keys()]
    return ", ".join(keys) or "the limit"


def _energy_faults(site: Site, day: Day, alone: Alone, size_kw: float) -> Iterable[str]:
    limit, keys = site.grid.binding_limit("import_limit_kw")
    demand = sum(site.demands_kw().values(), np.zeros(day.slots))
    covered = demand <= limit + sum(plant.available_kw for plant in site.renewables)
    # A store runs out late, and in a slot that needs it.
    weight = 1 + _PREFERENCE * (np.linspace(1, 0, day.slots) + 2 * covered)
    found = vertex(alone.program.problem(), weight * (alone.lacking_kw + alone.spilt_kw), size_kw)
    if found is None:
        return
    lacking, spilt = alone.lacking_kw.value(found), alone.spilt_kw.value(found)
    if (failing := lacking > _ROUNDING * size_kw).any():
        slot = int(failing.argmax())
        strains = [f"{label} {asset.strain()}" for label, asset in site.labelled() if asset.strain()]
        strains += [circuit.strain for circuit in circuits_of(site)]
        yield (
            f"the site is {day.slot_hours * lacking.sum():.6g} kWh short in the slots {spans(day, failing)}, "
            f"where {keys[slot]} is {limit[slot]:g}: {'; '.join(strains)}. "
            "A site must be able to run without trading"
        )
    if (failing := spilt > _ROUNDING * size_kw).any():
        key = site.grid.binding_limit("export_limit_kw")[1][int(failing.argmax())]
        yield (
            f"the site has {day.slot_hours * spilt.sum():.6g} kWh more than it can use, store or export "
            f"in the slots {spans(day, failing)}. Check {key} and {_unstoppable(site)}"
        )
