"""One day of a replay: planned on forecasts, run on what happened, and billed on the meter."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from agents.plan.results import Document, plan_warnings, planned_entry
from agents.settle.machine import Stance
from agents.settle.readings import Readings, shared_kw
from agents.site.assets.grid import Grid
from agents.site.days import SiteDays
from agents.site.file import Site
from agents.site.midnight import Start, expected_level, opened, started, usual_start
from agents.site.model import levels_of
from agents.site.operation import Operation, Orders, operate
from agents.site.prepare import PreparedSite, prepare_days
from agents.steer.memory import Memory
from common.errors import GridpactError
from common.market.gates import ONE_DAY, gate
from common.market.metering import MeterBid, PriceScale, clear_meters
from common.market.network import islands
from common.market.slots import Day, Vector
from gridpact.batch.jobs import Job
from gridpact.local.carry import carried, start_of
from gridpact.local.memory import InMemory, NoMasks
from gridpact.local.results import resale_saving
from gridpact.money.tariff import bill
from gridpact.replays.steering import Steered, steer
from gridpact.replays.transformer import overloads


@dataclass(frozen=True)
class _Lived:
    site: Site  # as it was, from the level that it really had
    operation: Operation
    orders: Orders | None
    memory: Memory | None = None  # of its steering


@dataclass(frozen=True)
class _Dealings:
    """What a site is settled as taking from the others, and all that it owes for that."""

    shared_kw: Vector | float = 0.0
    amount: float = 0.0


@dataclass(frozen=True, kw_only=True)
class _ReplayDay(Job):
    """A site carries two things: where it really is at midnight, and where it expected to be at the gate."""

    real: Mapping[str, Site]
    expected: Mapping[str, SiteDays | None]
    next_tariffs: Mapping[str, Grid] = field(
        default_factory=dict
    )  # tomorrow's, which steering sees at the gate

    @property
    def _day(self) -> Day:
        return self.community.day(self.date)

    def _start(self, course: str, name: str, view: str) -> Start:
        if start := start_of(self.carry.get(course, {}).get(name, {}).get(view), self.date):
            return start
        days = self.expected[name]
        return usual_start(days, self._day, self.community.market.typical_price_per_kwh) if days else Start()

    def _plan(self, course: str, name: str, warnings: list[str]) -> PreparedSite | None:
        if (days := self.expected[name]) is None:
            return None
        try:
            start = self._start(course, name, "expected")
            return prepare_days(days, start, self.community, name, self._day, lambda _: None)
        except GridpactError as error:
            warnings.append(f"{name} had no plan, and kept its factory settings: {error}")
            return None

    def _live(
        self, course: str, orders: Mapping[str, Orders], warnings: list[str]
    ) -> tuple[dict[str, _Lived], Vector | None]:
        """Also returns the live prices, if the sites are steered."""
        day, prices, memories = self._day, None, dict[str, Memory]()
        sites = {
            name: started(opened(site), self._start(course, name, "real"), day)
            for name, site in self.real.items()
        }
        if self.community.is_live and course != "factory":
            stored = self.carry.get(course, {})
            memories = {
                name: Memory.load(stored[name]["memory"]) if name in stored else Memory() for name in sites
            }
            steered = {
                name: Steered(site, self.expected[name], self.next_tariffs.get(name), memories[name])
                for name, site in sites.items()
            }
            operations, prices = steer(self.community, day, steered, together=course == "community")
        else:
            operations = {name: operate(site, day, orders.get(name)) for name, site in sites.items()}
        aside = "" if course == "community" else f" ({course})"
        warnings += [f"{name}{aside}: {text}" for name, each in operations.items() for text in each.remarks]
        lived = {
            name: _Lived(site, operations[name], orders.get(name), memories.get(name))
            for name, site in sites.items()
        }
        return lived, prices

    def _bill(self, lived: _Lived, dealings: _Dealings) -> tuple[float, Document]:
        """The day's cost, and what the site carries into the next."""
        site, operation = lived.site, lived.operation
        grid_kw = operation.meter_kw - dealings.shared_kw
        cost = bill(site.grid, grid_kw, self._day.slot_hours, dealings.amount).total + operation.running_cost
        real = carried(operation.levels(-1), site.grid.peaks_after(grid_kw), self.date)
        carry = {"real": real, "expected": self._at_gate(site, operation, grid_kw, lived.orders)}
        return cost, carry | ({"memory": lived.memory.dump()} if lived.memory else {})

    def _at_gate(self, site: Site, operation: Operation, grid_kw: Vector, orders: Orders | None) -> Document:
        """From the last slot that is over by tomorrow's gate, and what today's plan has for the rest."""
        day = self._day
        over = max(int(np.searchsorted(day.edges, gate(self.community, self.date + ONE_DAY), "right")) - 1, 0)
        read, levels = operation.levels(over - 1) if over else {}, {}
        planned = levels_of(site, orders.schedule) if orders else {}
        for label, asset in site.labelled():
            if label in planned and over:
                levels[label] = expected_level(
                    asset, read[label], day.edges[over], np.array(planned[label]), day
                )
            elif label in planned:
                levels[label] = planned[label][-1]
            elif label in read and asset.start_key and read[label]:  # a car that is away has no reading
                levels[label] = read[label]
        to_come = orders.schedule["import_kw"][over:] if orders else []
        return carried(levels, site.grid.peaks_after(np.append(grid_kw[:over], to_come)), self.date)


@dataclass(frozen=True, kw_only=True)
class CommunityDay(_ReplayDay):
    def run(self) -> Document:
        warnings: list[str] = []
        plans = {name: self._plan("community", name, warnings) for name in self.real}
        market = InMemory(self.community, self._day, plans, NoMasks)
        results = market.results() if any(plans.values()) else {}
        agreed = [result for result in results.values() if result["status"] == "agreed"]
        prices: list[float] = agreed[0]["price_per_kwh"] if agreed else []
        entries = {name: result["members"][name] for name, result in results.items()}
        warnings += [
            f"{name} had no trades: {each['reason']}"
            for name, each in results.items()
            if each["status"] != "agreed"
        ]
        warnings += dict.fromkeys(
            text for each in results.values() for text in plan_warnings(each, detailed=False)
        )
        orders = {
            name: _orders(plan, entries[name]) for name, plan in plans.items() if plan and name in entries
        }
        lived, live_prices = self._live("community", orders, warnings)
        warnings += overloads(self.community, self._day, (own.operation.meter_kw for own in lived.values()))
        if self.community.is_metered:
            prices, dealings = self._settle(market, lived, live_prices, warnings)
        else:
            dealings = {
                name: _Dealings(np.array(entry["trade_kw"]), entry["payment"] + entry["network_fee"])
                for name, entry in entries.items()
            }
        members, carry = {}, {}
        for name, own in lived.items():
            cost, carry[name] = self._bill(own, dealt := dealings.get(name, _Dealings()))
            members[name] = _account(own, entries.get(name), dealt) | {"community": cost}
        return {
            "members": members,
            "price_per_kwh": prices,
            "resale_saving": resale_saving(list(entries.values()), self._day.slot_hours),
            "warnings": warnings,
            "carry": {"community": carry},
        }

    def _settle(
        self, market: InMemory, lived: Mapping[str, _Lived], live_prices: Vector | None, warnings: list[str]
    ) -> tuple[list[float], dict[str, _Dealings]]:
        stances = []
        for name, own in lived.items():
            grid = own.site.grid
            series = {
                "meter_kw": own.operation.meter_kw,
                "buy_price": grid.buy_price,
                "sell_price": grid.sell_price,
            }
            listed = {key: values.tolist() for key, values in series.items()}
            readings = Readings(member=name, date=self.date.isoformat(), salt="0" * 64, **listed)
            stances.append(Stance(name, readings, min_group_size=own.site.privacy.min_group_size))
        metered, settlement = market.settle(stances, live_prices)
        dealings = {}
        for each in stances:
            line = settlement.lines[each.name]
            if line.readings is None:
                warnings.append(f"{each.name} was settled without its meter")
            taken_kw = shared_kw(
                metered, settlement.terms, each.name, each.readings if line.readings else None
            )
            dealings[each.name] = _Dealings(taken_kw, line.payment + line.network_fee + line.vat)
        return settlement.terms.price_per_kwh, dealings


@dataclass(frozen=True, kw_only=True)
class BaselineDay(_ReplayDay):
    """The same day on factory settings, with those meters shared, and with each site run alone."""

    def run(self) -> Document:
        warnings, members = list[str](), dict[str, Document]()
        carry: Document = {"factory": {}, "alone": {}, "shared": {}}
        factory, _ = self._live("factory", {}, warnings)
        # Alone, a plan has no contract to fix, and steering does not follow it.
        plans = {} if self.community.is_live else {name: self._plan("alone", name, []) for name in self.real}
        orders = {
            name: _orders(plan, planned_entry(plan, plan.alone, None)) for name, plan in plans.items() if plan
        }
        alone, _ = self._live("alone", orders, warnings)
        for name, unplanned in factory.items():
            members[name] = {"factory_kw": _listed(unplanned.operation.meter_kw)}
            for course, own in (("factory", unplanned), ("alone", alone[name])):
                members[name][course], carry[course][name] = self._bill(own, _Dealings())
        shared = sum(
            self._share(island, factory, carry["shared"]) for island in islands(self.community, self.real)
        )
        return {"members": members, "factory_shared": shared, "warnings": warnings, "carry": carry}

    def _share(self, names: tuple[str, ...], factory: Mapping[str, _Lived], carry: Document) -> float:
        """What these members pay together. Lines between them count as one, without limits or losses."""
        community, hours = self.community, self._day.slot_hours
        fee = community.market.fee_per_kwh + np.mean([link.fee_per_kwh for link in community.links] or 0.0)
        rates = community.charges.rates(self._day.starts, float(fee))
        scale = PriceScale(community.market.typical_price_per_kwh)
        meters_kw = [factory[name].operation.meter_kw for name in names]
        grids = [self.real[name].grid for name in names]
        bids = [
            MeterBid.of(
                meter_kw,
                grid.buy_price,
                grid.sell_price,
                community.by_name[name].trade_limit_kw,
                rates,
                scale,
            )
            for name, meter_kw, grid in zip(names, meters_kw, grids, strict=True)
        ]
        price, taken_kw = clear_meters(bids, scale.steps(np.full(self._day.slots, scale.typical_price)))
        cost = sum(rates.fees(kw, hours) + rates.vat(kw, scale.prices(price), hours) for kw in taken_kw)
        for name, grid_kw in zip(names, np.subtract(meters_kw, taken_kw), strict=True):
            grid = started(
                self.real[name], replace(self._start("shared", name, "real"), levels={}), self._day
            ).grid
            cost += bill(grid, grid_kw, hours).total + factory[name].operation.running_cost
            carry[name] = {"real": carried({}, grid.peaks_after(grid_kw), self.date)}
        return float(cost)


def _orders(plan: PreparedSite, entry: Document) -> Orders:
    return Orders(entry["schedule"], np.array(entry["trade_kw"]), plan.site)


def _listed(values: Vector) -> list[float]:
    return [value + 0.0 for value in np.round(values, 9).tolist()]


def _account(lived: _Lived, entry: Document | None, dealings: _Dealings) -> Document:
    operation, idle = lived.operation, np.zeros_like(lived.operation.meter_kw)
    trade_kw = np.array(entry["trade_kw"]) if entry else idle
    planned_kw = trade_kw + entry["schedule"]["import_kw"] - entry["schedule"]["export_kw"] if entry else None
    available_kw = sum((plant.available_kw for plant in lived.site.renewables), idle)
    series = {
        "meter_kw": operation.meter_kw,
        "trade_kw": trade_kw,
        "shared_kw": idle + dealings.shared_kw,
        "battery_kw": -operation.total("batteries", "supply_kw"),
        "battery_kwh": operation.total("batteries", "levels"),
        "curtailed_kw": available_kw - operation.total("renewables", "supply_kw"),
    }
    return {key: _listed(values) for key, values in series.items()} | {
        "planned_kw": None if planned_kw is None else _listed(planned_kw),
        "payment": entry["payment"] if entry else 0.0,
    }
