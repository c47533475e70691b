"""A site file with the recorded history in each place that says "live"."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

from agents.history.readings import entries
from agents.history.store import CELL_SECONDS, METER, REST, History
from agents.series import LIVE, Samples
from agents.site.assets.reported import Reading, Report
from agents.site.file import ASSET_KINDS, SiteSource, label_of
from agents.steer.signals import AssetKey
from common.errors import InputError, problems_in
from common.market.slots import Day

_POWER_KEYS = {"loads": "power_kw", "renewables": "available_kw", "flexible_loads": "preferred_kw"}
_NOTHING = Samples((), (), step_seconds=CELL_SECONDS)
_OLDEST_LEVEL_HOURS: float = Report.model_fields["max_age_hours"].default
_ROOM_C = 20.0

_Entry: TypeAlias = dict[str, Any]


def with_history(source: SiteSource, history: History, day: Day, until: float = math.inf) -> SiteSource:
    """For planning the day. Without a `[meter]` table, the recorded meter is the site's."""
    start = float(day.edges[0])
    if not (history.exists or is_recorded(source)):
        return source
    series = history.series(min(until, float(day.edges[-1])))
    levels = history.levels(start - 3600 * _OLDEST_LEVEL_HOURS, min(start, until))

    def fill(key: AssetKey, entry: _Entry) -> None:
        if _has_live_power(key, entry):
            power_key = _POWER_KEYS[key.kind]
            entry[power_key] = {**entry[power_key], "history": _power(key, source, series)}
        if (level_key := ASSET_KINDS[key.kind].start_key) and _is_live(entry.get(level_key)):
            if found := levels.get(label_of(*key)):
                entry[level_key] = _reading(entry, *found)
            elif key.kind == "vehicles":  # it was away, and its stays say how it comes back
                del entry[level_key]
            else:
                raise InputError(
                    f"{label_of(*key)}.{level_key}: no level was recorded in the {_OLDEST_LEVEL_HOURS:g} "
                    f"hours before {day.date} begins; check that the equipment reports it, "
                    "and that the agent has been running for five minutes"
                )

    with problems_in(source.place):
        filled = _changed(source, fill)
    if METER in series and "meter" not in source.tables:
        return replace(filled, tables={**filled.tables, "meter": {"inflow_kw": series[METER]}})
    return filled


def with_usual_levels(source: SiteSource) -> SiteSource:
    """For steering, which reads the levels as they are: no level that is missing or old can stop it."""

    def fill(key: AssetKey, entry: _Entry) -> None:
        level_key = ASSET_KINDS[key.kind].start_key
        if level_key and isinstance(entry.get(level_key), Mapping | str):
            _put_usual_level(key, entry, level_key)

    return _changed(source, fill)


def with_stand_ins(source: SiteSource) -> SiteSource:
    """For checking a file away from its agent: each recorded power is zero, and each level a usual one."""

    def fill(key: AssetKey, entry: _Entry) -> None:
        if _has_live_power(key, entry):
            entry[_POWER_KEYS[key.kind]] = 0.0
        if (level_key := ASSET_KINDS[key.kind].start_key) and _is_live(entry.get(level_key)):
            _put_usual_level(key, entry, level_key)

    return _changed(source, fill)


def is_recorded(source: SiteSource) -> bool:
    """Whether any of its keys asks for the history."""
    return any(
        _has_live_power(key, entry) or _is_live(entry.get(ASSET_KINDS[key.kind].start_key or ""))
        for key, entry in entries(source.tables)
    )


def _is_live(value: object) -> bool:
    return isinstance(value, str) and value == LIVE


def _has_live_power(key: AssetKey, entry: Mapping[str, Any]) -> bool:
    table = entry.get(_POWER_KEYS.get(key.kind, ""))
    return isinstance(table, Mapping) and _is_live(table.get("history"))


def _changed(source: SiteSource, change: Callable[[AssetKey, _Entry], None]) -> SiteSource:
    tables = dict(source.tables)
    for kind in ASSET_KINDS:
        if isinstance(listed := tables.get(kind), list | tuple):
            tables[kind] = [dict(entry) if isinstance(entry, Mapping) else entry for entry in listed]
    for key, entry in entries(tables):
        assert isinstance(entry, dict)
        change(key, entry)
    return replace(source, tables=tables)


def _power(key: AssetKey, source: SiteSource, series: Mapping[str, Samples]) -> Samples:
    """A load with no reading of its own is what the meter leaves after everything else."""
    if (label := label_of(*key)) in series or key.kind != "loads" or REST not in series:
        return series.get(label, _NOTHING)
    left_kw = dict(zip(series[REST].starts, series[REST].values, strict=True))
    for other in (
        label_of(*each) for each, _ in entries(source.tables) if each.kind == "loads" and each != key
    ):
        if other not in series:
            raise InputError(
                f"neither {label} nor {other} has a reading of its own, so the meter cannot tell them "
                "apart; measure one of them, or make them one load"
            )
        used = zip(series[other].starts, series[other].values, strict=True)
        left_kw = {start: left_kw[start] - power_kw for start, power_kw in used if start in left_kw}
    return replace(_NOTHING, starts=tuple(left_kw), values=tuple(left_kw.values()))


def _reading(entry: _Entry, seconds: float, level: float) -> Reading:
    """A fleet reports its sum, and a full battery may report a little over its size."""
    count, capacity_kwh = entry.get("count", 1), entry.get("capacity_kwh")
    if isinstance(capacity_kwh, Real) and isinstance(count, int) and count > 0:
        level = min(max(level / count, 0.0), float(capacity_kwh))
    return Reading.at(seconds, level)


def _put_usual_level(key: AssetKey, entry: _Entry, level_key: str) -> None:
    if key.kind == "vehicles":
        del entry[level_key]
    elif key.kind == "heat_pumps":
        entry[level_key] = entry.get("final_c", _ROOM_C)
    else:
        entry[level_key] = entry.get("final_kwh", entry.get("max_kwh", entry.get("capacity_kwh")))
