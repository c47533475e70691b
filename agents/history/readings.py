"""What the history takes from one look at the equipment."""

import math
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from agents.history.store import METER, REST
from agents.site.assets.grid import WIRE_KEYS
from agents.site.assets.renewable import AT_ITS_LIMIT
from agents.site.file import ASSET_KINDS, SiteSource, label_of
from agents.steer.signals import AssetKey, Command, Decision, Measurement, Snapshot

_SUPPLIERS = ("renewables", "generators")  # their power flows into the site
_ABSURD = 10  # times the connection's limit: a fault of the sensor, or watts taken for kilowatts


@dataclass(frozen=True)
class Readings:
    power_kw: dict[str, float]
    levels: dict[str, float]
    unread: list[str]  # the assets for want of whose power there is no rest


def entries(tables: Mapping[str, Any]) -> Iterator[tuple[AssetKey, Mapping[str, Any]]]:
    """From the raw tables, so that the recording goes on while a tariff is missing."""
    for kind in ASSET_KINDS:
        if isinstance(listed := tables.get(kind), list | tuple):
            for entry in listed:
                if isinstance(entry, Mapping):
                    yield AssetKey(kind, unicodedata.normalize("NFC", str(entry.get("name")))), entry


def readings_of(snapshot: Snapshot, source: SiteSource, in_force: Decision | None) -> Readings:
    most_kw = _ABSURD * _connection_kw(source)
    found = Readings({}, {}, [])
    rest_kw = meter_kw = _sound(snapshot.meter_kw, most_kw)
    for key, _ in entries(source.tables):
        label, seen = label_of(*key), snapshot.assets.get(key, Measurement())
        power_kw = _sound(seen.power_kw, most_kw)
        if power_kw is None and seen.plugged_in is False:
            power_kw = 0.0
        command = in_force.commands.get(key) if in_force else None
        if (
            own_kw := _left_alone_kw(key.kind, power_kw, _sound(seen.available_kw, most_kw), command)
        ) is not None:
            found.power_kw[label] = own_kw
        if (level := _sound(seen.level, math.inf)) is not None and seen.plugged_in is not False:
            found.levels[label] = level
        if key.kind != "loads" and power_kw is None:
            found.unread.append(label)
        elif key.kind != "loads" and power_kw is not None and rest_kw is not None:
            rest_kw += power_kw if key.kind in _SUPPLIERS else -power_kw
    if meter_kw is not None:
        found.power_kw[METER] = meter_kw
    if rest_kw is not None and not found.unread:
        found.power_kw[REST] = rest_kw
    return found


def _left_alone_kw(
    kind: str, power_kw: float | None, available_kw: float | None, command: Command | None
) -> float | None:
    """What is worth forecasting. Our own commands must not be learnt as weather or as a habit."""
    if kind not in ("renewables", "flexible_loads"):
        return power_kw if kind == "loads" else None
    if available_kw is not None or power_kw is None:
        return available_kw
    if command is None or command.mode == "auto":
        return power_kw
    return power_kw if command.mode == "limit" and power_kw < AT_ITS_LIMIT * command.power_kw else None


def _connection_kw(source: SiteSource) -> float:
    grid = source.tables.get("grid")
    limits = (
        [grid.get(wire, grid.get(key)) for key, wire in WIRE_KEYS.items()] if isinstance(grid, dict) else []
    )
    known = [float(limit) for limit in limits if isinstance(limit, Real)]
    return (max(known) if len(known) == 2 else 0.0) or math.inf


def _sound(value: object, most: float) -> float | None:
    number = float(value) if isinstance(value, Real) else math.nan
    return number if math.isfinite(number) and abs(number) <= most else None
