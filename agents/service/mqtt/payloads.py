"""What an agent publishes. Each JSON payload carries `format`."""

import datetime as dt
import json
import math
from typing import Any

from agents.steer.signals import Command, Decision, Outlook

FORMAT = 1
ONLINE, OFFLINE = "online", "offline"  # Home Assistant's own words
RELEASE = Command("auto")
_DECIMALS = 3  # a watt
_PRICE_DECIMALS = 5  # a thousandth of a cent


def encode(**fields: Any) -> str:
    return json.dumps({"format": FORMAT} | fields, allow_nan=False)


def command(advice: Command, seconds: float, expires: float, advice_only: bool) -> str:
    """`valid_seconds` serves a device without a clock, or with another time than the agent's."""
    if not 0 <= advice.power_kw < math.inf:
        advice = RELEASE
    order = RELEASE if advice_only else advice
    return encode(
        mode=order.mode,
        power_kw=_rounded(order.power_kw),
        expires=_time(expires),
        valid_seconds=_rounded(max(0.0, expires - seconds)),
        advised_mode=advice.mode,
        advised_power_kw=_rounded(advice.power_kw),
    )


def status(decision: Decision, advice_only: bool) -> str:
    return encode(
        time=_time(decision.seconds),
        course=decision.course,
        price_per_kwh=_rounded(decision.price_per_kwh, _PRICE_DECIMALS),
        planned_kw=_planned_kw(decision),
        advice_only=advice_only,
        warnings=decision.warnings,
    )


def plan(outlook: Outlook | None) -> str:
    if outlook is None:
        return encode(starts=[], meter_kw=[], price_per_kwh=[], saving=None)
    return encode(
        starts=outlook.starts,
        meter_kw=[_rounded(power) for power in outlook.meter_kw],
        price_per_kwh=[_rounded(price, _PRICE_DECIMALS) for price in outlook.price_per_kwh],
        saving=_rounded(outlook.saving),
    )


def _planned_kw(decision: Decision) -> float | None:
    if decision.outlook is None:
        return None
    slots = zip(decision.outlook.starts, decision.outlook.meter_kw, strict=False)
    begun = [kw for start, kw in slots if dt.datetime.fromisoformat(start).timestamp() <= decision.seconds]
    return _rounded(begun[-1]) if begun else None


def _rounded(value: float | None, decimals: int = _DECIMALS) -> float | None:
    return None if value is None or not math.isfinite(value) else round(float(value), decimals) + 0.0


def _time(seconds: float) -> str:
    return dt.datetime.fromtimestamp(seconds, dt.UTC).isoformat(timespec="seconds")
