"""A member's whole program for one day: its assets, its grid connection and its trades."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.site.assets.base import Part, spans
from agents.site.assets.storage import Storage
from agents.site.circuits import limit_circuits
from agents.site.file import Site, label_of
from agents.solving.program import Indices, Linear, Numbers, Problem, Program
from common.market.charges import Rates
from common.market.community import Community
from common.market.network import Port, ports_of
from common.market.slots import Day, Vector

NEXT_DAY_COST = "next_day_cost"  # the one value in a schedule that is not a series of slots
SWITCHES_AS_GIVEN = "optimality_gap takes their on/off decisions as given"
_VISIBLE = 1e-5  # of a site's size; less is the solver's rounding
_BEYOND = 1e-3  # of a site's size; less is what the rounds leave open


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
    rates: Rates
    trades_must_show: bool  # on the meter
    may_resell: bool
    # Under a shared transformer: the meter's variables, and below them what passes a band, in and out.
    meter: Indices
    switches: dict[str, Indices]  # by asset: its on/off decisions

    def flows(self, x: Vector) -> Vector:
        return x[self.bought] - x[self.sold]

    def meter_kw(self, x: Vector) -> Vector:
        return np.asarray(x[self.imports] - x[self.exports] + self.flows(x).sum(axis=0))

    def passing_kw(self, x: Vector) -> Vector:
        """What flows in and out in the same slot, so that no meter shows it."""
        inflow_kw = x[self.imports] + x[self.bought].sum(axis=0)
        return np.asarray(np.minimum(inflow_kw, inflow_kw - self.meter_kw(x)))

    def with_vat(self, prices: Vector) -> "SiteModel":
        """The same site, when purchases bear the VAT on these prices."""
        cost = self.problem.cost.copy()
        cost[self.bought] += self.day.slot_hours * self.rates.vat_per_kwh(prices)
        return replace(self, problem=replace(self.problem, cost=cost))

    def without(self, variables: Indices) -> "SiteModel":
        upper = self.problem.upper.copy()
        upper[variables] = 0.0
        return replace(self, problem=replace(self.problem, upper=upper))

    def within(self, least_kw: Vector, most_kw: Vector, penalty: float) -> "SiteModel":
        """The same site, which keeps its meter to a band unless that costs more than `penalty` a kWh."""
        problem, meter, beyond = self.problem, self.meter[0], self.meter[1:]
        lower, upper, cost = problem.lower.copy(), problem.upper.copy(), problem.cost.copy()
        band_kw = np.minimum(least_kw, most_kw), most_kw
        lower[meter], upper[meter] = np.clip(band_kw, problem.lower[meter], problem.upper[meter])
        upper[beyond] = problem.upper[meter] - upper[meter], lower[meter] - problem.lower[meter]
        cost[beyond] = self.day.slot_hours * penalty
        return replace(self, problem=replace(problem, lower=lower, upper=upper, cost=cost))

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

    def doubts(self, schedule: Mapping[str, Any], trade_kw: Vector) -> list[dict[str, str]]:
        """Warnings about a plan, which its site file alone gives no cause for."""
        meter_kw = trade_kw + schedule["import_kw"] - schedule["export_kw"]
        found = self.site.grid.bypassed_limits(self.day, meter_kw, _BEYOND * self.size_kw)
        return [{"text": f"grid: {text}", "detail": detail} for text, detail in found]

    def notes(self, schedule: dict[str, Any]) -> list[str]:
        """Sentences for the result, about what a reader of the schedule might take for a mistake."""
        notes = self.site.remarks(self.day)
        reason = "getting rid of energy" + ("" if self.may_resell else ", or passing it through a store,")
        for kind, asset in self.site.assets():
            if isinstance(asset, Storage):
                shown = schedule[kind][asset.name]
                both = np.minimum(shown["charge_kw"], shown["discharge_kw"])
                if (shared := both > _VISIBLE * self.size_kw).any():
                    notes.append(
                        f"{kind}[{asset.name!r}]: charges for part of the slot and discharges for the rest "
                        f"in the slots {spans(self.day, shared)}, because {reason} pays then"
                    )
        if self.switches:
            notes.append(f"{', '.join(self.switches)}: {SWITCHES_AS_GIVEN}")
        return [f"{note}." for note in notes]


def add_assets(program: Program, site: Site, day: Day) -> tuple[list[Part], dict[str, Any]]:
    """Every asset's part, and the layout of their schedules."""
    shown: dict[str, Any] = {"renewables": {}, "flexible_loads": {}, "batteries": {}}
    parts = []
    for kind, asset in site.assets():
        parts.append(asset.add_to(program, day))
        if parts[-1].schedule is not None:
            shown.setdefault(kind, {})[asset.name] = parts[-1].schedule
    limit_circuits(program, site, parts)
    if handover := site.handover:
        mix = program.variables(0.0, 1.0, cost=handover.costs, unit=1.0, count=len(handover.costs))
        program.equate(mix.total(), 1.0)
        for label, level in levels_of(site, shown).items():
            if label in handover.levels:
                program.limit(level[-1:] - (handover.levels[label] * mix).total(), floor=0.0)
        shown[NEXT_DAY_COST] = (handover.costs * mix).total()
    return parts, shown


def levels_of(site: Site, schedule: Mapping[str, Any]) -> dict[str, Any]:
    """Each level that a schedule, or its layout, has for an asset of the site."""
    shown = {
        label_of(kind, asset.name): (schedule.get(kind, {}).get(asset.name), asset.level_key)
        for kind, asset in site.assets()
    }
    return {
        label: each[key] for label, (each, key) in shown.items() if isinstance(each, dict) and key in each
    }


def scales_of(program: Program, parts: list[Part], site: Site, typical_price: float) -> tuple[float, float]:
    """The site's own size in kW, which no generous limit inflates, and its own typical price."""
    least, most = program.extremes(sum((part.supply_kw for part in parts), program.constant()))
    tariff = np.maximum(np.abs(site.grid.buy_price), np.abs(site.grid.sell_price))
    return float(max(-least.min(), most.max())), float(np.median(tariff) or tariff.max() or typical_price)


def build_model(site: Site, community: Community, name: str, day: Day) -> SiteModel:
    program = Program(day.slots, day.slot_hours)
    parts, shown = add_assets(program, site, day)

    grid = site.grid
    trade_limit_kw = community.by_name[name].trade_limit_kw
    least, most = program.extremes(sum((part.supply_kw for part in parts), program.constant()))
    size_kw, price_scale = scales_of(program, parts, site, community.market.typical_price_per_kwh)
    size_kw = size_kw or min(trade_limit_kw, grid.import_limit_kw.max()) or 1.0

    ports = ports_of(community, name)
    must_show, charges = community.trades_must_show(day), community.charges.rates(day.starts)
    bought, sold = [], []
    trade = program.constant()
    for port in ports:
        inward: Vector | float = port.limit_kw
        outward: Vector | float = port.limit_kw
        if len(ports) == 1:
            inward = np.clip((grid.export_limit_kw - least) / (1 - port.loss), 0, port.limit_kw)
            outward = np.clip(grid.import_limit_kw + most, 0, port.limit_kw)
        if must_show:
            inward, outward = np.clip(-least, 0, inward), np.clip(most, 0, outward)
        bought.append(
            program.variables(0.0, inward, cost=day.slot_hours * (port.fee_per_kwh + charges.buyer))
        )
        sold.append(
            program.variables(0.0, outward, cost=day.slot_hours * (port.fee_per_kwh + charges.seller))
        )
        trade += (1 - port.loss) * bought[-1] - sold[-1]
    if community.links:
        program.limit(trade, -trade_limit_kw, trade_limit_kw)
    if not community.market.resale:
        program.limit(trade + sum(part.production_kw for part in parts), floor=0.0)
    imports, exports = grid.add_to(program, parts, trade)
    if not community.market.resale:
        # An idle store or generator adds nothing to what may be exported, lest purchases pass for its own.
        program.limit(exports - sum(map(_given_kw, parts), program.constant()), ceiling=0.0)
    if must_show:
        _limit_outflow(program, parts, sold[0] + exports, most)
    meter = (
        [] if community.transformer is None else _add_meter(program, imports - exports + trade, -most, -least)
    )

    return SiteModel(
        program.problem(),
        ports,
        np.array([each.columns for each in bought], np.intp).reshape(-1, day.slots),
        np.array([each.columns for each in sold], np.intp).reshape(-1, day.slots),
        imports.columns,
        exports.columns,
        {"import_kw": imports, "export_kw": exports, **shown},
        float(size_kw),
        price_scale,
        site,
        day,
        community.rates(day.starts),
        must_show,
        community.market.resale,
        np.array([each.columns for each in meter], np.intp).reshape(-1, day.slots),
        {
            label: part.switches.columns
            for (label, _), part in zip(site.labelled(), parts, strict=True)
            if part.switches is not None
        },
    )


def _given_kw(part: Part) -> Linear | Numbers:
    return part.production_kw if part.production_kw is part.driven_kw else part.production_kw + part.driven_kw


def _add_meter(program: Program, inflow: Linear, least_kw: Vector, most_kw: Vector) -> list[Linear]:
    meter, over, under = (program.variables(*ends) for ends in ((least_kw, most_kw), (0.0, 0.0), (0.0, 0.0)))
    program.equate(meter + over - under - inflow)
    return [meter, over, under]


def _limit_outflow(program: Program, parts: list[Part], outflow: Linear, most_kw: Vector) -> None:
    """No more leaves than the site has to spare, as closely as a convex limit can say.

    That is max(0, surplus + driven), with the surplus that the site has when no store or generator runs. The
    limit is its chord. Where energy still passes through, a member picks the meter's direction.
    """
    driven = program.constant() + sum(part.driven_kw for part in parts)
    most_driven_kw = program.extremes(driven)[1]
    slope = np.clip(
        np.divide(most_kw, most_driven_kw, out=np.zeros_like(most_kw), where=most_driven_kw > 0), 0, 1
    )
    program.limit(outflow - driven * slope, ceiling=np.maximum(most_kw - most_driven_kw, 0.0))
