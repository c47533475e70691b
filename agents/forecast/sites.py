"""The uncertain series of a site file, and that file with each one forecast or known."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from agents.forecast.series import Forecaster, Subject, TooLittleHistory
from agents.series import FileSeries, Samples, SeriesContext
from agents.site.assets.wind import power_of_wind
from agents.site.file import ASSET_KINDS, SiteSource
from common.errors import InputError, problems_in


@dataclass(frozen=True)
class Found:
    label: str  # as messages name it
    subject: Subject
    put: Callable[[Any], None]  # puts a forecast in its place


def _entries(tables: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for kind in ASSET_KINDS:
        if isinstance(entries := tables.get(kind), list):
            yield from ((kind, entry) for entry in entries if isinstance(entry, dict))


def _copy(value: Any) -> Any:
    """Of the tables alone: series stay as they are."""
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    tables = isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)
    return [_copy(item) for item in value] if tables else value


def _places(tables: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any], dict[str, Any], str, str]]:
    """The kind, the asset, the table that holds the series, its key there, and its key in the asset."""
    for kind, entry in _entries(tables):
        for path in ASSET_KINDS[kind].uncertain:
            outer, _, key = path.rpartition(".")
            if isinstance(table := entry.get(outer) if outer else entry, dict) and key in table:
                yield kind, entry, table, key, path


def _asks_for_forecast(value: object) -> bool:
    return isinstance(value, Mapping) and "history" in value


def _has_times(value: object) -> bool:
    """A timetable is known beforehand, unless one of its rows names a file or a feed."""
    if isinstance(value, Mapping) and "value" in value:
        return _has_times(value["value"])
    if isinstance(value, list | tuple):
        return any(isinstance(row, Mapping) and _has_times(row) for row in value)
    return isinstance(value, Mapping | FileSeries | Samples) or hasattr(getattr(value, "index", None), "hour")


def with_all_forecast(source: SiteSource, forecaster: Forecaster | None = None) -> SiteSource:
    """Every uncertain series that has times becomes a history. Numbers and lists stay: they never vary."""
    tables = _copy(source.tables)
    for _, _, table, key, _ in _places(tables):
        if _has_times(table[key]):
            own = table[key] if _asks_for_forecast(table[key]) else {"history": table[key]}
            table[key] = ({"forecaster": forecaster} if forecaster else {}) | own
    return replace(source, tables=tables)


def with_hindsight(source: SiteSource) -> SiteSource:
    """Each history stands for itself."""
    tables = _copy(source.tables)
    for _, _, table, key, _ in _places(tables):
        if _asks_for_forecast(table[key]):
            table[key] = table[key]["history"]
    return replace(source, tables=tables)


def subjects(tables: Mapping[str, Any], context: SeriesContext) -> Iterator[Found]:
    for kind, entry, table, key, path in list(_places(tables)):
        if not _asks_for_forecast(table[key]):
            continue
        label = f"{kind}[{entry.get('name')!r}].{path}"
        with problems_in(label):
            subject = Subject.of(table[key], *ASSET_KINDS[kind].uncertain[path])
            if table is not entry:
                # Power is far from linear in speed, so it is the turbine's past power that is forecast.
                subject = replace(subject, convert=power_of_wind(entry.pop("wind"), context))
                table, key = entry, "available_kw"
        yield Found(label, subject, partial(table.__setitem__, key))


def with_forecasts(
    source: SiteSource, context: SeriesContext, gate: float, *, may_guess: bool = False
) -> SiteSource:
    """Each history gives way to its forecast for the day. An InputError lists all faults.

    Steering may guess where the history is too short. A plan may not, because its trades bind.
    """
    tables, failures = _copy(source.tables), list[InputError]()
    before = [(kind, entry, dict(entry)) for kind, entry in _entries(tables)]
    with problems_in(source.place):
        found = list(subjects(tables, context))
    for each in found:
        place = f"{source.place}: {each.label}"
        try:
            each.put(
                each.subject.forecast(replace(context, warn=partial(_warn, context, place)), gate).values
            )
        except InputError as error:
            if may_guess and isinstance(error, TooLittleHistory):
                each.put(each.subject.first_guess(context, gate))
            else:
                failures.append(error.within(place))
    if failures:
        raise type(failures[0])(*(problem for error in failures for problem in error.problems))
    for kind, entry, was in before:
        if forecast := {key for key in entry if entry[key] is not was.get(key)}:
            ASSET_KINDS[kind].reconcile(entry, forecast, context)
    return replace(source, tables=tables)


def _warn(context: SeriesContext, place: str, text: str) -> None:
    context.warn(f"{place}: {text}")


def find_subjects(source: SiteSource, context: SeriesContext) -> list[Found]:
    with problems_in(source.place):
        return list(subjects(_copy(source.tables), context))
