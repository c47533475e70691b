"""The few numbers that a study keeps of a day's result. docs/how-to/study.md defines each."""

from collections.abc import Mapping

import numpy as np

from agents.plan.results import Document
from agents.site.file import ASSET_KINDS
from agents.site.model import NEXT_DAY_COST
from common.market.slots import Vector

MONEY = ("cost_alone", "cost_final", "saving", "cost_operating", "payment", "network_fee")
_ALONE_AND_TRADING = ("consumption", "import", "export", "curtailed")
ENERGY = (
    "bought_kwh",
    "sold_kwh",
    *(f"{name}{case}_kwh" for name in _ALONE_AND_TRADING for case in ("_alone", "")),
)
PEAKS = ("peak_import_alone_kw", "peak_import_kw")
COLUMNS = (*MONEY, *ENERGY, *PEAKS, "contribution", "import_via_members_kwh")

_PASSES = 8  # of following grid power through stores and neighbours; each takes it one step further


def own_cost(entry: Document, key: str) -> float:
    """What a schedule leaves to the next day is paid then, and so counts there."""
    return float(entry[key] - entry.get(NEXT_DAY_COST, 0.0))


def day_figures(result: Document, alone: Mapping[str, Document]) -> dict[str, Document]:
    """`alone` has each member's entry for the same day, had it never traded."""
    hours, members = result["slot_minutes"] / 60, {}
    for (name, entry), passed_kw in zip(result["members"].items(), _grid_power_bought(result), strict=True):
        trade_kw = np.array(entry["trade_kw"])
        figures = {key: entry[key] for key in MONEY} | {"cost_alone": alone[name]["cost_alone"]}
        figures |= {key: own_cost(entry, key) for key in ("cost_final", "cost_operating")}
        figures["saving"] = figures["cost_alone"] - figures["cost_final"]
        figures["bought_kwh"] = hours * np.maximum(trade_kw, 0).sum()
        figures["sold_kwh"] = hours * np.maximum(-trade_kw, 0).sum()
        figures["import_via_members_kwh"] = hours * passed_kw.sum()
        for case, schedule in (("_alone", alone[name]["schedule_alone"]), ("", entry["schedule"])):
            unused = _total(entry["inputs"]["available_kw"]) - _total(schedule["renewables"])
            figures |= {
                f"consumption{case}_kwh": hours * _consumed(entry["inputs"]["load_kw"], schedule),
                f"import{case}_kwh": hours * sum(schedule["import_kw"]),
                f"export{case}_kwh": hours * sum(schedule["export_kw"]),
                f"curtailed{case}_kwh": hours * max(unused, 0.0),
                f"peak_import{case}_kw": max(schedule["import_kw"]),
            }
        members[name] = {key: float(value) for key, value in figures.items()}
    return members


def community_peaks(result: Document, alone: Mapping[str, Document]) -> list[float]:
    """The most that all members import in one slot, alone and trading."""
    cases = (alone, "schedule_alone"), (result["members"], "schedule")
    return [
        float(np.sum([entry[key]["import_kw"] for entry in entries.values()], axis=0).max())
        for entries, key in cases
    ]


def _grid_power_bought(result: Document) -> Vector:
    """By member and slot: the grid power that it got through members, less what it passed on to them.

    A member sells its grid power first, also out of a store that it filled from the grid. Buyers share
    that pro rata.
    """
    entries = list(result["members"].values())
    trade = np.array([each["trade_kw"] for each in entries])
    imports = np.array([each["schedule"]["import_kw"] for each in entries])
    charge, discharge = (
        np.array([_of_stores(each["schedule"], key) for each in entries])
        for key in ("charge_kw", "discharge_kw")
    )
    bought, sold = np.maximum(trade, 0), np.maximum(-trade, 0)
    stored_share = np.zeros((len(entries), 1))
    for _ in range(_PASSES):
        at_hand = imports + stored_share * discharge
        passed = np.minimum(sold, at_hand)
        received = bought * _share(passed.sum(axis=0), bought.sum(axis=0))
        stored = np.minimum(charge, at_hand - passed + received)
        stored_share = _share(stored.sum(axis=1), charge.sum(axis=1))[:, None]
    return np.asarray(received - passed)


def _of_stores(schedule: Document, key: str) -> Vector:
    stores = [*schedule["batteries"].values(), *schedule.get("vehicles", {}).values()]
    return sum((np.array(store[key]) for store in stores), np.zeros(len(schedule["import_kw"])))


def _share(part: Vector, whole: Vector) -> Vector:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole > 0))


def _total(assets: dict[str, list[float]]) -> float:
    return sum(map(sum, assets.values()), 0.0)


def _consumed(load_kw: list[float], schedule: Document) -> float:
    used = (
        asset.consumed_kw(each)
        for kind, asset in ASSET_KINDS.items()
        for each in schedule.get(kind, {}).values()
    )
    return float(np.maximum(load_kw, 0).sum() + sum(used))
