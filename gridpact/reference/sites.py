"""The sites of a stack: their assets, their grid connections and their balances."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import cvxpy as cp
import numpy as np

from agents.site.file import Site, label_of
from agents.site.model import NEXT_DAY_COST
from agents.site.peaks import PeakWindow
from common.market.slots import Vector
from gridpact.reference.assets import FORMULATIONS
from gridpact.reference.circuits import limit_circuits
from gridpact.reference.stack import Block, Closed, Expression, Kind, Stack

_ALWAYS_SHOWN = ("renewables", "flexible_loads", "batteries")
# Below this share of a site's size, the lesser of two opposite flows is the solver's blur. Above it, it
# is a battery that a negative price pays to waste energy.
_BLUR = 1e-3
_ROUNDING = 1e-5  # of a site's size


class Sites:
    def __init__(self, stack: Stack, sites: Sequence[Site], trade: Expression) -> None:
        self._stack = stack
        self._count = len(sites)
        self._shown: list[tuple[str, list[tuple[int, str]], Block | dict[str, Block]]] = []
        nothing = cp.Constant(np.zeros((len(sites), stack.day.slots)))
        totals = self._totals = {each.name: nothing for each in fields(Kind) if each.name != "shown"}
        kinds, self._given_kw = {}, nothing
        for key, formulate in FORMULATIONS.items():
            owned = [(at, asset) for at, site in enumerate(sites) for asset in getattr(site, key)]
            if not owned:
                continue
            owners = np.array([at for at, _ in owned])
            kind = kinds[key] = formulate(stack, owners, [asset for _, asset in owned])
            for total in totals:
                if getattr(kind, total) is not None:
                    totals[total] = totals[total] + stack.by_site(owners, getattr(kind, total))
            if (given := kind.driven_kw if kind.production_kw is None else kind.production_kw) is not None:
                self._given_kw = self._given_kw + stack.by_site(owners, given)
            if kind.shown is not None:
                self._shown.append((key, [(at, asset.name) for at, asset in owned], kind.shown))
        limit_circuits(stack, sites, kinds)
        self._connect(sites, totals, trade)
        self._mixes = {at: self._hand_over(at, site) for at, site in enumerate(sites) if site.handover}

    def _hand_over(self, at: int, site: Site) -> tuple[Block, Vector]:
        """The site ends no lower than a mix of its states at midnight, and bears that mix of their costs."""
        stack, handover, one = self._stack, site.handover, np.ones((1, 1))
        assert handover is not None
        mix = stack.variable(f"handover {at}", 0.0, np.ones((1, len(handover.costs))), one)
        stack.zero(cp.sum(mix.expression, axis=1, keepdims=True) - 1, one)
        stack.pay(np.array([at]), mix, handover.costs[None] / stack.day.slot_hours)
        for kind, owned, shown in self._shown:
            for row, (owner, name) in enumerate(owned):
                if owner == at and isinstance(shown, dict) and label_of(kind, name) in handover.levels:
                    level = shown["indoor_c" if kind == "heat_pumps" else "energy_kwh"]
                    least = mix.expression @ handover.levels[label_of(kind, name)]
                    stack.at_most(least - level.expression[row, -1], 0.0, level.size[row])
        return mix, handover.costs

    def _connect(self, sites: Sequence[Site], totals: dict[str, Expression], trade: Expression) -> None:
        stack = self._stack
        grids = [site.grid for site in sites]
        everyone = np.arange(len(sites))
        size = stack.sizes(everyone)
        paper = np.array([grid.export_rule == "paper" for grid in grids])
        most_out = stack.field(grids, "export_limit_kw")
        most_out = np.where(paper[:, None], most_out, np.minimum(most_out, totals["plant_kw"].value))
        imports = stack.variable("import", 0.0, stack.field(grids, "import_limit_kw"), size)
        exports = stack.variable("export", 0.0, most_out, size)
        if paper.any():
            stack.at_most((exports.expression - totals["spare_kw"])[paper], 0.0, size[paper])
        stack.zero(totals["supply_kw"] + trade + imports.expression - exports.expression, size)
        stack.pay(everyone, imports, stack.field(grids, "buy_price"))
        stack.pay(everyone, exports, -stack.field(grids, "sell_price"))
        stack.discourage(everyone, imports)
        meter_kw = self.meter_kw = imports.expression - exports.expression + trade
        for sign, limit in zip((1, -1), np.swapaxes([grid.wire_kw for grid in grids], 0, 1), strict=True):
            if (wired := np.isfinite(limit).all(axis=1)).any():
                stack.at_most(sign * meter_kw[wired], limit[wired], size[wired])
        self._charge_peaks([(at, each) for at, grid in enumerate(grids) for each in grid.peak_windows])

    def _charge_peaks(self, owned: Sequence[tuple[int, PeakWindow]]) -> None:
        """A row a window."""
        if not owned:
            return
        stack, imports = self._stack, self._stack.blocks["import"]
        owners, inside = np.array([at for at, _ in owned]), np.array([each.slots for _, each in owned], float)
        so_far, per_kw = np.array([[[each.so_far_kw], [each.price_per_kw]] for _, each in owned]).swapaxes(
            0, 1
        )
        size = stack.sizes(owners)
        rise = stack.variable("peak", 0.0, imports.upper[owners].max(axis=1, keepdims=True), size)
        every_slot = rise.expression @ np.ones((1, stack.day.slots))
        stack.at_most(cp.multiply(inside, imports.expression[owners]) - every_slot, so_far, size)
        stack.pay(owners, rise, per_kw / stack.day.slot_hours)

    def forbid_resale(self, trade: Expression) -> None:
        """A site sells only what it produces, and exports only that and what its stores give."""
        stack, size = self._stack, self._stack.size_kw[:, None]
        stack.at_most(-trade - self._totals["production_kw"], 0.0, size)
        stack.at_most(stack.blocks["export"].expression - self._given_kw, 0.0, size)

    def limit_outflow(self) -> None:
        """Where meters must show trades, sales and export stay below the chord of what a site can spare."""
        stack, totals = self._stack, self._totals
        other_kw, driven_kw = totals["most_other_kw"].value, totals["most_driven_kw"].value
        slope = np.clip((other_kw + driven_kw) / np.where(driven_kw > 0, driven_kw, np.inf), 0, 1)
        outflow = stack.blocks["sold"].expression + stack.blocks["export"].expression
        stack.at_most(
            outflow - cp.multiply(slope, totals["driven_kw"]), np.maximum(other_kw, 0), stack.size_kw[:, None]
        )

    def against_the_meter(self) -> Closed:
        """Where energy passes through a site, the direction that its meter does not have."""
        blocks = self._stack.blocks
        inflow, outflow = (
            blocks[grid].value + blocks[trade].value
            for grid, trade in (("import", "bought"), ("export", "sold"))
        )
        blur = _ROUNDING * self._stack.size_kw[:, None]
        passing, outward = np.minimum(inflow, outflow) > blur, outflow > inflow + blur
        return dict.fromkeys(("import", "bought"), passing & outward) | dict.fromkeys(
            ("export", "sold"), passing & ~outward
        )

    def opposed(self) -> Closed:
        """Where the solution has a flow that the opposite one should leave no room for."""
        closed = {}
        blocks = self._stack.blocks
        pairs = [("import", "export", np.inf)] + [
            (name, name.removesuffix("charge") + "discharge", _BLUR)
            for name in blocks
            if name.endswith(".charge")
        ]
        for one, other, blur in pairs:
            first, second = blocks[one].value, blocks[other].value
            blurred = np.minimum(first, second) < blur * blocks[one].size
            closed[one] = blurred & (first < second)
            closed[other] = blurred & (second <= first) & (first > 0)
        return closed

    def schedules(self) -> list[dict[str, Any]]:
        imports, exports = (self._stack.blocks[name].value.tolist() for name in ("import", "export"))
        schedules: list[dict[str, Any]] = [
            {"import_kw": imports[at], "export_kw": exports[at], **{key: {} for key in _ALWAYS_SHOWN}}
            for at in range(self._count)
        ]
        for key, owned, shown in self._shown:
            if isinstance(shown, Block):
                rows = shown.value.tolist()
            else:
                leaves = zip(*(block.value.tolist() for block in shown.values()), strict=True)
                rows = [dict(zip(shown, row, strict=True)) for row in leaves]
            for (at, name), row in zip(owned, rows, strict=True):
                schedules[at].setdefault(key, {})[name] = row
        for at, (mix, costs) in self._mixes.items():
            schedules[at][NEXT_DAY_COST] = (mix.value @ costs).tolist()
        return schedules
