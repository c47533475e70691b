"""Limits on what several assets of a site give it together. Which assets those are is read as agents do."""

from collections.abc import Mapping, Sequence

import numpy as np

from agents.site.circuits import circuits_of, load_kw
from agents.site.file import Site
from gridpact.reference.stack import Kind, Stack


def limit_circuits(stack: Stack, sites: Sequence[Site], kinds: Mapping[str, Kind]) -> None:
    rows = {
        (at, kind, asset.name): row
        for kind in kinds
        for row, (at, asset) in enumerate(
            (at, each) for at, site in enumerate(sites) for each in getattr(site, kind)
        )
    }
    for at, site in enumerate(sites):
        for circuit in (each for each in circuits_of(site) if each.members):
            supply = sum(kinds[kind].supply_kw[rows[at, kind, name]] for kind, name in circuit.members)
            for sign, limit_kw in zip((-1, 1), stack.table(circuit.range_kw(load_kw(site))), strict=True):
                if np.isfinite(limit_kw).all():
                    stack.at_most(sign * supply, sign * limit_kw, stack.size_kw[at])
