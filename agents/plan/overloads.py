"""What a result says of a shared transformer."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.site.assets.base import spans
from common.market.slots import Day, Vector
from common.market.transformer import Limits

_BEYOND = 1e-3  # of the day's largest flow: less is what the rounds leave open


def limits_entry(limits: Limits) -> dict[str, Any]:
    sides = {"inflow_limit_kw": limits.in_kw, "outflow_limit_kw": limits.out_kw}
    listed = {key: kw.tolist() if np.isfinite(kw).all() else None for key, kw in sides.items()}
    return listed | {"highest_toll_per_kwh": limits.highest_toll}


def planned_meter_kw(entry: Mapping[str, Any]) -> Vector:
    schedule = entry["schedule"]
    return np.asarray(np.add(entry["trade_kw"], schedule["import_kw"]) - schedule["export_kw"])


def overload(limits: Limits, day: Day, flow_kw: Vector) -> str:
    """The end of a sentence on where this flow passes the limits. Empty if it does not."""
    excess_kw = np.abs(limits.excess_kw(flow_kw))
    over = excess_kw > _BEYOND * np.abs(flow_kw).max()
    return f" in the slots {spans(day, over)}, by up to {excess_kw.max():.4g} kW" if over.any() else ""


def overloads(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Warnings with their figures. A member's own result has no meters to tell by, but only the tolls."""
    if (stated := result.get("transformer")) is None:
        return []
    day = Day(dt.date.fromisoformat(result["date"]), result["timezone"], result["slot_minutes"])
    in_kw, out_kw = (np.array(stated[key] or np.inf) for key in ("inflow_limit_kw", "outflow_limit_kw"))
    limits, entries = Limits(in_kw, out_kw, stated["highest_toll_per_kwh"]), result["members"].values()
    if "totals" in result:
        flow_kw = np.sum([planned_meter_kw(entry) for entry in entries], axis=0)
        detail = overload(limits, day, flow_kw)
        return [("the members' schedules together pass the transformer's limit", detail)] if detail else []
    if result["status"] == "no_agreement":
        return [("with no agreement, the schedule takes no account of the transformer's limit", "")]
    return [
        ("the members cannot hold the transformer's limit", f" in the slots {spans(day, over)}")
        for entry in entries
        if (over := limits.give_way_at(np.array(entry.get("toll_per_kwh", 0.0)))).any()
    ]
