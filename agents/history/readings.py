"""What the history takes from one look at the equipment."""

import math
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from agents.history.store import METER, REST
from agents.site.file import ASSET_KINDS, SiteSource, label_of
from agents.steer.signals import AssetKey, Decision, Measurement, Snapshot

_SUPPLIERS = ("renewables", "generators")  # their power flows into the site
_ABSURD = 10  # times the connection's limit: a fault of the sensor, or watts taken for kilowatts
_AT_LIMIT = 0.95  # of a plant's ceiling: it might have given more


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
    """A plant counts with what it could give, which is unknown while our own command holds it back."""
    most_kw = _ABSURD * _connection_kw(source)
    found = Readings({}, {}, [])
    rest_kw = meter_kw = _sound(snapshot.meter_kw, most_kw)
    for key, _ in entries(source.tables):
        label, seen = label_of(*key), snapshot.assets.get(key, Measurement())
        power_kw = _sound(seen.power_kw, most_kw)
        if power_kw is None and seen.plugged_in is False:
            power_kw = 0.0
        if key.kind == "renewables":
            ceiling = in_force.commands.get(key) if in_force else None
            is_held = ceiling and ceiling.mode == "limit" and (power_kw or 0) >= _AT_LIMIT * ceiling.power_kw
            available_kw = _sound(seen.available_kw, most_kw)
            own_kw = power_kw if available_kw is None and not is_held else available_kw
        else:
            own_kw = power_kw if key.kind == "loads" else None
        if own_kw is not None:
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


def _connection_kw(source: SiteSource) -> float:
    grid = source.tables.get("grid")
    limits = (
        [grid.get(key) for key in ("import_limit_kw", "export_limit_kw")] if isinstance(grid, dict) else []
    )
    known = [float(limit) for limit in limits if isinstance(limit, Real)]
    return (max(known) if len(known) == 2 else 0.0) or math.inf


def _sound(value: object, most: float) -> float | None:
    number = float(value) if isinstance(value, Real) else math.nan
    return number if math.isfinite(number) and abs(number) <= most else None
