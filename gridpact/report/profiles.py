"""A member's entry in a result as arrays, and the whole community as their sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.market.slots import Vector

Key = tuple[str, str, str]  # the kind of asset, its name, and the quantity
IMPORT: Key = ("import_kw", "", "")
EXPORT: Key = ("export_kw", "", "")


@dataclass(frozen=True)
class Profile:
    bought_kw: Vector
    sold_kw: Vector
    planned: dict[Key, Vector]
    alone: dict[Key, Vector]
    wanted: dict[Key, Vector]  # what a plant could give, or a flexible load would rather take

    @property
    def trade_kw(self) -> Vector:
        return self.bought_kw - self.sold_kw


def total_kw(schedule: Mapping[Key, Vector], kind: str, slots: int) -> Vector:
    return sum((values for key, values in schedule.items() if key[0] == kind), np.zeros(slots))


def member_profile(entry: Mapping[str, Any]) -> Profile:
    trade_kw, inputs = np.array(entry["trade_kw"], dtype=float), entry["inputs"]
    return Profile(
        np.maximum(trade_kw, 0),
        np.maximum(-trade_kw, 0),
        _flat(entry["schedule"]),
        _flat(entry["schedule_alone"]),
        _flat({"renewables": inputs["available_kw"], "flexible_loads": inputs["preferred_kw"]}),
    )


def _flat(schedule: Mapping[str, Any]) -> dict[Key, Vector]:
    flat = {}
    for kind, node in schedule.items():
        for asset, shown in (node if isinstance(node, Mapping) else {"": node}).items():
            for quantity, values in (shown if isinstance(shown, Mapping) else {"": shown}).items():
                flat[kind, asset, quantity] = np.array(values, dtype=float)
    return flat


def community_profile(members: Sequence[Profile]) -> Profile:
    """Each kind of asset as one without a name. Temperatures do not add up, and are left out."""

    def summed(schedules: list[dict[Key, Vector]]) -> dict[Key, Vector]:
        sums: dict[Key, Vector] = {}
        for schedule in schedules:
            for (kind, _, quantity), values in schedule.items():
                if not quantity.endswith("_c"):
                    sums[kind, "", quantity] = sums.get((kind, "", quantity), 0.0) + values
        return sums

    return Profile(
        np.sum([member.bought_kw for member in members], axis=0),
        np.sum([member.sold_kw for member in members], axis=0),
        summed([member.planned for member in members]),
        summed([member.alone for member in members]),
        summed([member.wanted for member in members]),
    )
