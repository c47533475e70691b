"""A real day at a site: its devices follow a schedule, commands or factory settings, as physics allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.site.assets.device import Choice, Device
from agents.site.file import Site, label_of
from agents.steer.signals import AssetKey, Command, Snapshot
from common.market.slots import Day, Vector

# Which kinds give way first when the connection is at its limit.
_GIVING_WAY = ("renewables", "batteries", "generators", "vehicles", "flexible_loads", "heat_pumps")
_OVER = 1e-3  # of the site's largest flow: less is no overload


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
        self._meter_kw = np.zeros(day.slots)

    def _supply_kw(self, slot: int, commands: Mapping[AssetKey, Command]) -> dict[AssetKey, float]:
        choices, supply_kw = {}, dict[AssetKey, float]()
        told = {key: kw for key, each in commands.items() if (kw := _told_kw(key, each)) is not None}
        for key in sorted(self._in_turn, key=lambda key: key not in told):
            choice = self._devices[key].choose(slot, sum(supply_kw.values()), self._grid.buy_price[slot])
            choices[key] = Choice(choice.least, told[key], choice.most) if key in told else choice
            supply_kw[key] = choices[key].possible
        for key in self._giving_way:
            surplus_kw = sum(supply_kw.values())
            excess_kw = surplus_kw - min(max(surplus_kw, -self._most_in[slot]), self._most_out[slot])
            if excess_kw:
                supply_kw[key] = replace(choices[key], wish=supply_kw[key] - excess_kw).possible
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
