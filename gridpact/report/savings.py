"""Who saved what: the paper's Table I, and the day's figures with and without trading."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.market.metering import as_meter_shows
from gridpact.report.profiles import EXPORT, IMPORT, Profile, total_kw

_AMOUNTS = ("cost_alone", "cost_operating", "network_fee", "payment", "cost_final", "saving")
_LEAST_COST = 0.01


@dataclass(frozen=True)
class Account:
    """One member's row of the table, or the sum of several."""

    cost_alone: float
    cost_operating: float
    network_fee: float
    payment: float
    cost_final: float
    saving: float
    share: str  # the saving as a percentage of the cost alone, or empty


def account(entries: Sequence[Mapping[str, Any]]) -> Account:
    sums = {key: math.fsum(entry[key] for entry in entries) for key in _AMOUNTS}
    # A share of a cost that is zero, negative or a mix of signs would mean nothing.
    meaningful = min(entry["cost_alone"] for entry in entries) >= 0 and sums["cost_alone"] > _LEAST_COST
    share = f"{round(sums['saving'] / sums['cost_alone'], 3) + 0.0:,.1%}" if meaningful else ""
    return Account(**sums, share=share)


def decimals_for(entries: Sequence[Mapping[str, Any]]) -> int:
    """Cents, unless they would hide the amounts or every saving."""
    largest = max(abs(entry[key]) for entry in entries for key in _AMOUNTS)
    return 4 if 0 < largest < 1 or 0.00005 <= max(entry["saving"] for entry in entries) < 0.005 else 2


def bears_a_deficit(result: Mapping[str, Any]) -> bool:
    """Whether a transformer's limit takes all that trading gains these members, or more."""
    saving = math.fsum(entry["saving"] for entry in result["members"].values())
    return "transformer" in result and saving <= 0


def resale_caveat(saving: float, currency: str, decimals: int = 2) -> str:
    if not round(saving, decimals):
        return ""
    return (
        f"Of the planned saving, {saving:,.{decimals}f} {currency} is resale: grid "
        "power that passes through a member, "
        'which no meter shows. Plans under settlement = "metered" do not count on it.'
    )


def plan_caveat(result: Mapping[str, Any], decimals: int) -> str:
    """What of a day's saving may not come true."""
    if result.get("settlement") == "metered":
        return "This is the plan. What each member pays is settled on the meters, after the day."
    if "totals" in result:
        return resale_caveat(result["totals"].get("resale_saving", 0.0), result["currency"], decimals)
    (entry,) = result["members"].values()
    trade_kw, schedule = np.array(entry["trade_kw"]), entry["schedule"]
    unseen_kw = trade_kw - as_meter_shows(trade_kw, trade_kw + schedule["import_kw"] - schedule["export_kw"])
    kwh = round(float(np.abs(unseen_kw).sum()) * result["slot_minutes"] / 60, 1)
    return f"Of this site's trades, {kwh:,.1f} kWh are resale, which its meter will not show." if kwh else ""


@dataclass(frozen=True)
class Change:
    label: str
    unit: str
    planned: float
    alone: float


def changes(profile: Profile, slot_hours: float) -> Iterator[Change]:
    schedules, slots = (profile.planned, profile.alone), len(profile.sold_kw)
    yield Change("Grid import", "kWh", *(slot_hours * each[IMPORT].sum() for each in schedules))
    yield Change("Peak import", "kW", *(each[IMPORT].max() for each in schedules))
    yield Change("Grid export", "kWh", *(slot_hours * each[EXPORT].sum() for each in schedules))
    if available := total_kw(profile.wanted, "renewables", slots).sum():
        unused = (available - total_kw(each, "renewables", slots).sum() for each in schedules)
        yield Change("Renewables curtailed", "kWh", *(slot_hours * max(each, 0.0) for each in unused))
