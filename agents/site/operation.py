"""A real day at a site: its devices follow a schedule, commands or factory settings, as physics allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from agents.site.assets.device import Device
from agents.site.circuits import circuits_of
from agents.site.file import Site, label_of
from agents.steer.signals import AssetKey, Command, Snapshot
from common.market.slots import Day, Vector

# Which kinds give way first when the connection is at its limit.
_GIVING_WAY = ("renewables", "batteries", "generators", "vehicles", "flexible_loads", "heat_pumps")
# And in a circuit, where a battery takes up what the inverter would clip before a plant gives way.
_HELD_BY_CIRCUITS = ("batteries", "vehicles", "renewables")
_OVER = 1e-3  # of the site's largest flow: less is no overload
_ROUNDING_KW = 1e-9


@dataclass(frozen=True)
class Orders:
    schedule: Mapping[str, Any]
    trade_kw: Vector
    expected: Site  # as it was forecast


@dataclass(frozen=True)
class Operation:
    meter_kw: Vector  # the net inflow, from grid and members together
    devices: dict[str, dict[str, Device]]  # by kind, and by label
    remarks: list[str]

    @property
    def running_cost(self) -> float:
        return sum(device.cost for kind in self.devices.values() for device in kind.values())

    def total(self, kind: str, quantity: str) -> Vector:
        return sum(
            (getattr(device, quantity) for device in self.devices.get(kind, {}).values()), 0 * self.meter_kw
        )

    def levels(self, slot: int) -> dict[str, float]:
        """At the slot's end."""
        return {
            label: float(device.levels[slot])
            for kind in self.devices.values()
            for label, device in kind.items()
        }


@dataclass(frozen=True)
class _Limit:
    """On what some devices supply together in a slot."""

    members: tuple[AssetKey, ...]
    least_kw: float
    most_kw: float

    def excess_kw(self, supply_kw: Mapping[AssetKey, float]) -> float:
        total_kw = sum(supply_kw[key] for key in self.members)
        excess_kw = total_kw - min(max(total_kw, self.least_kw), self.most_kw)
        return excess_kw if abs(excess_kw) > _ROUNDING_KW else 0.0


class Running:
    """A site's devices, a slot at a time. `site` is as it really was, and `expected` as it was forecast."""

    def __init__(self, site: Site, day: Day, orders: Orders | None, expected: Site | None = None) -> None:
        expected = orders.expected if orders else expected
        foreseen = dict(expected.labelled()) if expected else {}
        self._devices: dict[AssetKey, Device] = {}
        for kind, asset in site.assets():
            schedule = orders.schedule.get(kind, {}).get(asset.name) if orders else None
            device = asset.device(day, schedule, foreseen.get(label_of(kind, asset.name)))
            self._devices[AssetKey(kind, asset.name)] = device
        self._in_turn = sorted(self._devices, key=lambda key: self._devices[key].responds)
        self._giving_way = [key for kind in _GIVING_WAY for key in self._devices if key.kind == kind]
        self._grid, trade_kw = site.grid, orders.trade_kw if orders else 0.0
        self._most_in, self._most_out = site.grid.meter_limits_kw(trade_kw)
        self._meter_kw, self._circuits = np.zeros(day.slots), circuits_of(site)

    def _supply_kw(self, slot: int, commands: Mapping[AssetKey, Command]) -> dict[AssetKey, float]:
        choices, supply_kw = {}, dict[AssetKey, float]()
        told = {key: kw for key, each in commands.items() if (kw := _told_kw(key, each)) is not None}
        for key in sorted(self._in_turn, key=lambda key: key not in told):
            self._devices[key].hear(commands.get(key))
            choice = self._devices[key].choose(slot, sum(supply_kw.values()), self._grid.buy_price[slot])
            if key in told and choice.least_on_kw and told[key] < 0:
                told[key] = min(told[key], -choice.least_on_kw)
            choices[key] = replace(choice, wish=told[key]) if key in told else choice
            supply_kw[key] = choices[key].possible
        load_kw = -sum(kw for key, kw in supply_kw.items() if key.kind == "loads")
        limits = [_Limit(each.members, *map(float, each.range_kw(load_kw))) for each in self._circuits]
        for limit in limits:
            for key in (key for kind in _HELD_BY_CIRCUITS for key in limit.members if key.kind == kind):
                if excess_kw := limit.excess_kw(supply_kw):
                    supply_kw[key] = choices[key].giving_way(supply_kw[key] - excess_kw, duties_too=True)
        connection = _Limit(tuple(supply_kw), -self._most_in[slot], self._most_out[slot])
        # A last pass curtails what a device that had to stop altogether has left over.
        for duties_too, key in product((False, True, True), self._giving_way):
            if excess_kw := connection.excess_kw(supply_kw):
                wanted_kw = supply_kw[key] - excess_kw
                for limit in (each for each in limits if key in each.members):
                    wanted_kw -= limit.excess_kw(supply_kw | {key: wanted_kw})
                given_kw = choices[key].giving_way(wanted_kw, duties_too=duties_too)
                supply_kw[key] = (min if excess_kw > 0 else max)(given_kw, supply_kw[key])
        return supply_kw

    def snapshot(self, slot: int) -> Snapshot:
        """What its sensors show in the slot, before any command."""
        supply_kw = self._supply_kw(slot, {})
        measured = {key: self._devices[key].measure(slot, kw) for key, kw in supply_kw.items()}
        return Snapshot(-sum(supply_kw.values()), measured)

    def run(self, slot: int, commands: Mapping[AssetKey, Command]) -> None:
        supply_kw = self._supply_kw(slot, commands)
        for key, kw in supply_kw.items():
            self._devices[key].run(slot, kw)
        self._meter_kw[slot] = -sum(supply_kw.values())

    def done(self) -> Operation:
        devices: dict[str, dict[str, Device]] = {}
        for key, device in self._devices.items():
            devices.setdefault(key.kind, {})[label_of(*key)] = device
        remarks = [f"{label_of(*key)} {each.failed}" for key, each in self._devices.items() if each.failed]
        meter_kw = self._meter_kw
        over_kw = np.maximum(meter_kw - self._most_in, -meter_kw - self._most_out)
        if (over_kw > _OVER * (np.abs(meter_kw).max() or 1.0)).any():
            remarks.append("the flow to or from the grid went beyond its limit, and is billed like any other")
        return Operation(meter_kw + 0.0, devices, remarks)


def _told_kw(key: AssetKey, command: Command) -> float | None:
    """The supply that a command asks for, or None if it leaves the device to its factory setting."""
    if command.mode in ("auto", "self_consume"):
        return None
    supplies = command.mode in ("discharge", "limit") or key.kind == "generators"
    return command.power_kw if supplies else -command.power_kw


def operate(site: Site, day: Day, orders: Orders | None) -> Operation:
    """Each slot is decided on what happens in it, and on nothing later."""
    running = Running(site, day, orders)
    for slot in range(day.slots):
        running.run(slot, {})
    return running.done()
