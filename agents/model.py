"""A member's whole program for one day: its assets, its grid connection and its trades."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.assets.base import Part, spans
from agents.assets.storage import Storage
from agents.program import Indices, Linear, Problem, Program
from agents.site import Site
from common.community import Community
from common.network import Port, ports_of
from common.slots import Day, Vector

_VISIBLE = 1e-5  # of a site's size; less is the solver's rounding


@dataclass(frozen=True)
class SiteModel:
    problem: Problem
    ports: tuple[Port, ...]
    bought: Indices  # the variables of what each port takes in, a row a port
    sold: Indices
    imports: Indices
    exports: Indices
    shown: dict[str, Any]  # the schedule's layout, with an expression at each leaf
    size_kw: float  # the site's own scale, which no generous limit inflates
    price_scale: float
    site: Site
    day: Day

    def flows(self, x: Vector) -> Vector:
        return x[self.bought] - x[self.sold]

    def stores(self) -> Indices:
        """The variables of every store's charging, and below them those of its discharging."""
        shown = [
            self.shown[kind][asset.name] for kind, asset in self.site.assets() if isinstance(asset, Storage)
        ]
        sides = [[each[key].columns for each in shown] for key in ("charge_kw", "discharge_kw")]
        return np.array(sides, np.intp).reshape(2, -1)

    def schedule(self, x: Vector) -> dict[str, Any]:
        def fill(node: Any) -> Any:
            if isinstance(node, Linear):
                return (node.value(x) + 0.0).tolist()
            return {key: fill(child) for key, child in node.items()}

        return dict(fill(self.shown))

    def notes(self, schedule: dict[str, Any]) -> list[str]:
        """Sentences for the result, about what a reader of the schedule might take for a mistake."""
        notes = self.site.remarks(self.day)
        for kind, asset in self.site.assets():
            if isinstance(asset, Storage):
                shown = schedule[kind][asset.name]
                both = np.minimum(shown["charge_kw"], shown["discharge_kw"])
                if (shared := both > _VISIBLE * self.size_kw).any():
                    notes.append(
                        f"{kind}[{asset.name!r}]: charges for part of the slot and discharges for the rest "
                        f"in the slots {spans(self.day, shared)}, because getting rid of energy pays then"
                    )
        return [f"{note}." for note in notes]


def add_assets(program: Program, site: Site, day: Day) -> tuple[list[Part], dict[str, Any]]:
    """Every asset's part, and the layout of their schedules."""
    shown: dict[str, Any] = {"renewables": {}, "flexible_loads": {}, "batteries": {}}
    parts = []
    for kind, asset in site.assets():
        parts.append(asset.add_to(program, day))
        if parts[-1].schedule is not None:
            shown.setdefault(kind, {})[asset.name] = parts[-1].schedule
    return parts, shown


def build_model(site: Site, community: Community, name: str, day: Day) -> SiteModel:
    program = Program(day.slots, day.slot_hours)
    parts, shown = add_assets(program, site, day)

    grid = site.grid
    trade_limit_kw = community.by_name[name].trade_limit_kw
    least, most = program.extremes(sum((part.supply_kw for part in parts), program.constant()))
    size_kw = max(-least.min(), most.max()) or min(trade_limit_kw, grid.import_limit_kw.max()) or 1.0

    ports = ports_of(community, name)
    bought, sold = [], []
    trade = program.constant()
    for port in ports:
        inward: Vector | float = port.limit_kw
        outward: Vector | float = port.limit_kw
        if len(ports) == 1:
            inward = np.clip((grid.export_limit_kw - least) / (1 - port.loss), 0, port.limit_kw)
            outward = np.clip(grid.import_limit_kw + most, 0, port.limit_kw)
        fee = day.slot_hours * port.fee_per_kwh
        bought.append(program.variables(0.0, inward, cost=fee))
        sold.append(program.variables(0.0, outward, cost=fee))
        trade += (1 - port.loss) * bought[-1] - sold[-1]
    if community.links:
        program.limit(trade, -trade_limit_kw, trade_limit_kw)
    if not community.market.resale:
        program.limit(trade + sum(part.production_kw for part in parts), floor=0.0)
    imports, exports = grid.add_to(program, parts, trade)

    tariff = np.maximum(np.abs(grid.buy_price), np.abs(grid.sell_price))
    return SiteModel(
        program.problem(),
        ports,
        np.array([each.columns for each in bought], np.intp).reshape(-1, day.slots),
        np.array([each.columns for each in sold], np.intp).reshape(-1, day.slots),
        imports.columns,
        exports.columns,
        {"import_kw": imports, "export_kw": exports, **shown},
        float(size_kw),
        float(np.median(tariff) or tariff.max() or community.market.typical_price_per_kwh),
        site,
        day,
    )
