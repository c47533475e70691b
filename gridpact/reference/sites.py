"""The sites of a stack: their assets, their grid connections and their balances."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from agents.site import Site
from gridpact.reference.assets import FORMULATIONS
from gridpact.reference.stack import Block, Closed, Expression, Stack

_ALWAYS_SHOWN = ("renewables", "flexible_loads", "batteries")
# Below this share of a site's size, the lesser of two opposite flows is the solver's blur. Above it, it
# is a battery that a negative price pays to waste energy.
_BLUR = 1e-3


class Sites:
    def __init__(self, stack: Stack, sites: Sequence[Site], trade: Expression) -> None:
        self._stack = stack
        self._count = len(sites)
        self._shown: list[tuple[str, list[tuple[int, str]], Block | dict[str, Block]]] = []
        nothing = cp.Constant(np.zeros((len(sites), stack.day.slots)))
        totals = dict.fromkeys(("supply_kw", "production_kw", "plant_kw", "spare_kw"), nothing)
        for key, formulate in FORMULATIONS.items():
            owned = [(at, asset) for at, site in enumerate(sites) for asset in getattr(site, key)]
            if not owned:
                continue
            owners = np.array([at for at, _ in owned])
            kind = formulate(stack, owners, [asset for _, asset in owned])
            for total in totals:
                if getattr(kind, total) is not None:
                    totals[total] = totals[total] + stack.by_site(owners, getattr(kind, total))
            if kind.shown is not None:
                self._shown.append((key, [(at, asset.name) for at, asset in owned], kind.shown))
        self.production_kw = totals["production_kw"]
        self._connect(sites, totals, trade)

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
        if shared := [at for at, grid in enumerate(grids) if grid.connection_limit_kw is not None]:
            limit = stack.field([grids[at] for at in shared], "connection_limit_kw")
            for sign in (1, -1):
                inflow = imports.expression - exports.expression + trade
                stack.at_most(sign * inflow[shared], limit, size[shared])
        if charged := [at for at, grid in enumerate(grids) if grid.peak_price_per_kw]:
            so_far = np.array([[grids[at].peak_so_far_kw.max()] for at in charged])
            rise = stack.variable(
                "peak", 0.0, imports.upper[charged].max(axis=1, keepdims=True), size[charged]
            )
            every_slot = rise.expression @ np.ones((1, stack.day.slots))
            stack.at_most(imports.expression[charged] - every_slot, so_far, size[charged])
            per_kw = np.array([[grids[at].peak_price_per_kw] for at in charged])
            stack.pay(everyone[charged], rise, per_kw / stack.day.slot_hours)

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
        return schedules
