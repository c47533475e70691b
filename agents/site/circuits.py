"""Limits on what several assets of a site give it together.

A shared inverter is one. So is a ban on charging from the grid: the plants and such stores together draw
nothing. And so is a ban on discharging to it: the consumers and such stores together give nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.site.assets.base import Part
from agents.site.assets.storage import Storage
from agents.site.file import Site, label_of
from agents.solving.program import Numbers, Program
from agents.steer.signals import AssetKey

_PRODUCERS = ("renewables", "generators")
_CONSUMERS = ("flexible_loads", "heat_pumps")


@dataclass(frozen=True)
class Circuit:
    members: tuple[AssetKey, ...]
    least_kw: float  # of their supply
    most_kw: float
    strain: str  # how a message names it
    with_loads: bool = False  # what the fixed loads use or feed in widens its range

    def range_kw(self, load_kw: Numbers) -> tuple[Numbers, Numbers]:
        counted_kw = load_kw * self.with_loads
        return self.least_kw + np.minimum(counted_kw, 0.0), self.most_kw + np.maximum(counted_kw, 0.0)


def circuits_of(site: Site) -> list[Circuit]:
    assets = list(site.assets())
    stores = {AssetKey(kind, each.name): each for kind, each in assets if isinstance(each, Storage)}

    def of_kinds(kinds: Sequence[str]) -> list[AssetKey]:
        return [AssetKey(kind, each.name) for kind, each in assets if kind in kinds]

    def named(keys: Sequence[AssetKey]) -> str:
        return " and ".join(label_of(*key) for key in keys)

    circuits = []
    if banned := [key for key, store in stores.items() if not store.charges_from_grid]:
        members = (*banned, *of_kinds(_PRODUCERS))
        circuits.append(Circuit(members, 0.0, np.inf, f"{named(banned)} may not charge from the grid", True))
    if banned := [
        key for key, store in stores.items() if store.discharge_kw and not store.discharges_to_grid
    ]:
        members = (*banned, *(key for key in stores if not stores[key].discharge_kw), *of_kinds(_CONSUMERS))
        circuits.append(Circuit(members, -np.inf, 0.0, f"{named(banned)} may not feed the grid", True))
    for each in site.inverters:
        strain = f"{label_of('inverters', each.name)} passes at most {each.max_kw:g} kW"
        circuits.append(Circuit(each.members(assets), -each.max_kw, each.max_kw, strain))
    return circuits


def load_kw(site: Site) -> Numbers:
    return sum((load.power_kw for load in site.loads), 0.0)


def limit_circuits(program: Program, site: Site, parts: Sequence[Part]) -> None:
    """`parts` are those of the site's assets, in their order."""
    by_key = {
        AssetKey(kind, each.name): part for (kind, each), part in zip(site.assets(), parts, strict=True)
    }
    for circuit in circuits_of(site):
        supply = sum((by_key[key].supply_kw for key in circuit.members), program.constant())
        program.limit(supply, *circuit.range_kw(load_kw(site)))
