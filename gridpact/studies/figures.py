"""The few numbers that a study keeps of a day's result. docs/study.md defines each."""

import numpy as np

from agents.results import Document

MONEY = ("cost_alone", "cost_final", "saving", "cost_operating", "payment", "network_fee")
_ALONE_AND_TRADING = ("consumption", "import", "export", "curtailed")
ENERGY = (
    "bought_kwh",
    "sold_kwh",
    *(f"{name}{case}_kwh" for name in _ALONE_AND_TRADING for case in ("_alone", "")),
)
PEAKS = ("peak_import_alone_kw", "peak_import_kw")
COLUMNS = (*MONEY, *ENERGY, *PEAKS, "contribution")

_SCHEDULES = {"_alone": "schedule_alone", "": "schedule"}


def member_figures(result: Document, name: str) -> dict[str, float | None]:
    entry, hours = result["members"][name], result["slot_minutes"] / 60
    trade_kw = np.array(entry["trade_kw"])
    figures = {key: entry[key] for key in MONEY}
    figures["bought_kwh"] = hours * np.maximum(trade_kw, 0).sum()
    figures["sold_kwh"] = hours * np.maximum(-trade_kw, 0).sum()
    for case, key in _SCHEDULES.items():
        schedule = entry[key]
        unused = _total(entry["inputs"]["available_kw"]) - _total(schedule["renewables"])
        figures |= {
            f"consumption{case}_kwh": hours * _consumed(entry["inputs"]["load_kw"], schedule),
            f"import{case}_kwh": hours * sum(schedule["import_kw"]),
            f"export{case}_kwh": hours * sum(schedule["export_kw"]),
            f"curtailed{case}_kwh": hours * max(unused, 0.0),
            f"peak_import{case}_kw": max(schedule["import_kw"]),
        }
    return {key: float(value) for key, value in figures.items()}


def community_peaks(result: Document) -> tuple[float, float]:
    """The most that all members import in one slot, alone and trading."""
    alone, trading = (
        float(np.sum([entry[key]["import_kw"] for entry in result["members"].values()], axis=0).max())
        for key in _SCHEDULES.values()
    )
    return alone, trading


def _total(assets: dict[str, list[float]]) -> float:
    return sum(map(sum, assets.values()), 0.0)


def _consumed(load_kw: list[float], schedule: Document) -> float:
    heating = sum(sum(pump["power_kw"]) for pump in schedule.get("heat_pumps", {}).values())
    driving = sum(
        max(sum(vehicle["charge_kw"]) - sum(vehicle["discharge_kw"]), 0.0)
        for vehicle in schedule.get("vehicles", {}).values()
    )
    return float(np.maximum(load_kw, 0).sum() + _total(schedule["flexible_loads"]) + heating + driving)
