"""A device's payload as a number in gridpact's units and signs."""

import datetime as dt
import json
import math
import re
from typing import Any

from agents.site.mqtt import EnergySource, PlugSource, PowerSource, Source, TemperatureSource

MOST_PAYLOAD_BYTES = 2**18  # a gateway's whole state takes a few kB
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MILLISECONDS_FROM = 1e11  # as seconds this is the year 5138, and as milliseconds 1973
_FACTORS = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}


class UnreadableError(ValueError):
    """Says why, without quoting more of the payload than the reading."""


class AbsentError(UnreadableError):
    """The payload is about something else, as when a device sends only the fields that changed."""


def parse(source: Source, payload: bytes, capacity_kwh: float, zone: dt.tzinfo) -> tuple[float, float | None]:
    """The value, and when it was measured if the payload says. Plugged in is 1."""
    if len(payload) > MOST_PAYLOAD_BYTES:
        raise UnreadableError(f"the payload is larger than {MOST_PAYLOAD_BYTES // 1024} kB")
    text = payload.decode("utf-8-sig", errors="replace").strip()
    if source.field is None:
        if text.startswith(("{", "[")):
            raise UnreadableError("the payload is JSON, so name its field")
        return _value(source, text.strip('"'), capacity_kwh), None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise UnreadableError("the payload is not JSON") from None
    if not isinstance(document, dict | list):
        raise UnreadableError("the payload has no fields")
    value = _value(source, _find(document, source.field), capacity_kwh)
    return value, _seconds(_find(document, source.time_field), zone) if source.time_field else None


def _find(node: Any, steps: tuple[str, ...]) -> Any:
    for step in steps:
        if isinstance(node, dict) and step in node:
            node = node[step]
        elif isinstance(node, list) and step in map(str, range(len(node))):
            node = node[int(step)]
        elif isinstance(node, dict | list):
            raise AbsentError(f"the payload has no field {'.'.join(steps)!r}")
        else:
            raise UnreadableError(f"the payload has a single value where it should have {step!r}")
    return node


def _value(source: Source, found: Any, capacity_kwh: float) -> float:
    if isinstance(found, dict | list):
        raise UnreadableError("the field holds more fields, so name one of them")
    if isinstance(source, PlugSource):
        return _plugged(source, found)
    number = _number(found)
    if isinstance(source, PowerSource):
        number *= _FACTORS[source.unit] * (-1 if source.invert else 1)
    elif isinstance(source, EnergySource):
        number *= capacity_kwh / 100 if source.unit == "%" else _FACTORS[source.unit]
    elif isinstance(source, TemperatureSource):
        number = {"C": number, "F": (number - 32) / 1.8, "K": number - 273.15}[source.unit[-1]]
    if not math.isfinite(number):
        raise UnreadableError(f"{found!r:.40} is too large")
    return number


def _number(found: Any) -> float:
    if not _NUMBER.fullmatch(text := str(found).strip()):
        raise UnreadableError(f"{found!r:.40} is not a number")
    return float(text)


def _plugged(source: PlugSource, found: Any) -> float:
    word = str(found).strip().casefold()
    for value, words in ((1.0, source.plugged), (0.0, source.unplugged)):
        if word in map(str.casefold, words):
            return value
    raise UnreadableError(f"{found!r:.40} is in neither plugged nor unplugged")


def _seconds(found: Any, zone: dt.tzinfo) -> float:
    if _NUMBER.fullmatch(text := str(found).strip()):
        return float(text) / (1000 if float(text) >= _MILLISECONDS_FROM else 1)
    try:
        time = dt.datetime.fromisoformat(text)
        return (time if time.tzinfo else time.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        raise UnreadableError("its time is neither ISO 8601 nor seconds since 1970") from None
