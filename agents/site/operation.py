"""A real day at a site: its devices follow a schedule or their factory settings, as physics allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.site.assets.device import Device
from agents.site.file import Site, label_of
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


def operate(site: Site, day: Day, orders: Orders | None) -> Operation:
    """`site` is as it really was. Each slot is decided on what happens in it, and on nothing later."""
    expected = dict(orders.expected.labelled()) if orders else {}
    devices: dict[str, dict[str, Device]] = {}
    for kind, asset in site.assets():
        label = label_of(kind, asset.name)
        schedule = orders.schedule.get(kind, {}).get(asset.name) if orders else None
        devices.setdefault(kind, {})[label] = asset.device(day, schedule, expected.get(label))
    in_turn = sorted(
        (each for kind in devices.values() for each in kind.values()), key=lambda each: each.responds
    )
    giving_way = [each for kind in _GIVING_WAY for each in devices.get(kind, {}).values()]
    grid, trade_kw = site.grid, orders.trade_kw if orders else 0.0
    cable_kw = np.inf if grid.connection_limit_kw is None else grid.connection_limit_kw
    most_in = np.minimum(grid.import_limit_kw + trade_kw, cable_kw)
    most_out = np.minimum(grid.export_limit_kw - trade_kw, cable_kw)
    meter_kw = np.zeros(day.slots)
    for slot in range(day.slots):
        choices, supply_kw = {}, dict[Device, float]()
        for device in in_turn:
            choices[device] = device.choose(slot, sum(supply_kw.values()), grid.buy_price[slot])
            supply_kw[device] = choices[device].possible
        for device in giving_way:
            surplus_kw = sum(supply_kw.values())
            excess_kw = surplus_kw - min(max(surplus_kw, -most_in[slot]), most_out[slot])
            if excess_kw:
                supply_kw[device] = replace(choices[device], wish=supply_kw[device] - excess_kw).possible
        for device, kw in supply_kw.items():
            device.run(slot, kw)
        meter_kw[slot] = -sum(supply_kw.values())
    remarks = [
        f"{label} {each.failed}" for kind in devices.values() for label, each in kind.items() if each.failed
    ]
    if (np.maximum(meter_kw - most_in, -meter_kw - most_out) > _OVER * (np.abs(meter_kw).max() or 1.0)).any():
        remarks.append("the flow to or from the grid went beyond its limit, and is billed like any other")
    return Operation(meter_kw + 0.0, devices, remarks)
