"""The forecaster: the last fortnight's mean, corrected by a ridge regression on a few lagged means.

The past is a table with a row a day and a column a time of day, and NaN for what is unknown. The regression
learns from the series' own past what each feature adds to the mean, seeing every past day as it looked at
its own gate. With little history it adds nothing, and the mean remains.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.market.slots import Vector

BASE_DAYS = 14
HISTORY_DAYS = 112  # four weeks for the features of the first of twelve weeks to learn from
_SPREAD_DAYS = 28
_PENALTY_DAYS = 8.0  # a feature counts for half once it has this many days of evidence
_FADE_HOURS = 12.0  # how long the last hours before the gate say anything
_FIRST_SPREAD = 0.5  # of the value: what is assumed until there are errors to measure
_TINY = 1e-9


@dataclass(frozen=True)
class Past:
    table: Vector  # its last row is the day to forecast
    weekdays: NDArray[np.intp] | None  # of each row, for what follows people's week
    weather: Vector | None  # laid out like the table, and known for the last row too
    lead_days: int  # from the day of the gate to the day to forecast
    gate_column: int  # the first that is unknown on the day of the gate


@dataclass(frozen=True)
class Profile:
    """By time of day."""

    mean: Vector
    spread: Vector  # the standard deviation of the error
    base: Vector  # the fortnight's mean, to compare against


def predict(past: Past) -> Profile:
    table, known = past.table, _AsKnown(past)
    fortnight, ever = known.means(table, BASE_DAYS, HISTORY_DAYS)
    base = np.where(np.isfinite(fortnight), fortnight, ever)
    base[-1] = _bridged(base[-1])
    features = np.stack(_features(past, known, base), axis=-1)
    features[np.isnan(features)] = 0.0
    missed = table - base
    usable = np.isfinite(missed)
    correction = features @ _fit(features[usable], missed[usable], features[-1])
    mean = base[-1] + correction[-1]
    # What has never been below zero stays above it, and the sun does not rise at night.
    mean = np.clip(mean, 0.0 if np.nanmin(table) >= 0 else -np.inf, None)
    if past.weekdays is None:
        mean[(base[-1] == 0) & (np.nanmin(table) >= 0)] = 0.0
    return Profile(mean, _spread((missed - correction)[-_SPREAD_DAYS:], mean), base[-1])


class _AsKnown:
    """For each cell of the table, what had been recorded by its gate."""

    def __init__(self, past: Past) -> None:
        rows, columns = past.table.shape
        self._columns = np.arange(columns)
        self._gate_row = np.arange(rows)[:, None] - past.lead_days
        self._ends = np.maximum(self._gate_row + (self._columns < past.gate_column), 0)
        self._gate_column = past.gate_column

    def means(self, table: Vector, *spans: int) -> list[Vector]:
        """At the same time of day, over so many of the last days known."""
        running, columns = np.stack(_running(table)).reshape(2, -1), len(self._columns)
        ends = self._ends * columns + self._columns
        latest = running.take(ends, axis=1)
        return [
            _ratio(*(latest - running.take(np.maximum(ends - days * columns, self._columns), axis=1)))
            for days in spans
        ]

    def latest(self, table: Vector, slots: int) -> Vector:
        """Over the last slots before the gate; a column with a value a row."""
        ends = np.maximum(self._gate_row * len(self._columns) + self._gate_column, 0)
        total, count = (each[ends] - each[np.maximum(ends - slots, 0)] for each in _running(table.ravel()))
        return _ratio(total, count)


def _features(past: Past, known: _AsKnown, base: Vector) -> list[Vector]:
    table, columns = past.table, past.table.shape[1]
    hour = max(1, columns // 24)
    smooth = sum(np.roll(base, step, axis=1) for step in range(-hour, hour + 1)) / (2 * hour + 1)
    features = [mean - base for mean in known.means(table, 1, 3, 7, 28)] + [smooth - base]
    hours_ahead = (np.arange(columns) + past.lead_days * columns - past.gate_column) * 24 / columns
    for slots in (3 * hour, columns):
        surprise, usual = known.latest(table - base, slots), known.latest(np.abs(base), slots)
        features += [
            surprise * np.exp(-hours_ahead / _FADE_HOURS),
            np.clip(_ratio(surprise, usual), -1, 1) * base,
        ]
    features.append(surprise + 0 * base)  # the last day's, at every hour
    if past.weekdays is not None:
        weekend = (past.weekdays >= 5)[:, None]
        days_off, workdays = (
            known.means(np.where(rows, table, np.nan), BASE_DAYS)[0] for rows in (weekend, ~weekend)
        )
        features += [
            np.where(weekend, days_off, workdays) - base,
            *(each - base for each in _same_weekday(table, 4, 8)),
        ]
    if past.weather is not None:
        (usual,) = known.means(np.where(np.isfinite(table), past.weather, np.nan), BASE_DAYS)
        unusual = past.weather - usual
        whole_day = _ratio(
            np.nansum(unusual, axis=1, keepdims=True), np.isfinite(unusual).sum(axis=1, keepdims=True)
        )
        # A plant's output is in proportion to the sun, and a building's load follows the day's cold.
        features += [unusual, whole_day + 0 * base, np.clip(_ratio(unusual, np.abs(usual)), -1, 3) * base]
    return features


def _same_weekday(table: Vector, *spans: int) -> list[Vector]:
    """The mean on the same day of so many weeks before, all of which any gate has seen."""
    rows, columns = table.shape
    weeks = np.vstack([table, np.full((-rows % 7, columns), np.nan)]).reshape(-1, 7 * columns)
    total, count = (each[:-1] for each in _running(weeks))
    earlier = (np.maximum(np.arange(len(weeks)) - span, 0) for span in spans)
    return [
        _ratio(total - total[first], count - count[first]).reshape(-1, columns)[:rows] for first in earlier
    ]


def _fit(features: Vector, wanted: Vector, ahead: Vector) -> Vector:
    """Each feature is scaled to unit size, so that one penalty suits all.

    A feature that has been near zero all through a short history would get a huge weight, and use it on the
    first day that it is not. So its size on the day `ahead` counts too, and less as the evidence grows.
    """
    penalty = _PENALTY_DAYS * len(ahead)
    seen = (features**2).sum(axis=0) / max(len(features), 1)
    size = np.sqrt(np.maximum(seen, (ahead**2).mean(axis=0) * penalty / (penalty + len(features)))) + _TINY
    scaled = features / size
    weights: Vector = np.linalg.solve(scaled.T @ scaled + penalty * np.eye(len(size)), scaled.T @ wanted)
    return np.asarray(weights / size)


def _spread(errors: Vector, mean: Vector) -> Vector:
    """The first guess counts as one day's evidence."""
    squares, count = np.nansum(errors**2, axis=0), np.isfinite(errors).sum(axis=0)
    first = (_FIRST_SPREAD * np.minimum(np.abs(mean), 2 * mean.std() or np.inf)) ** 2
    return np.asarray(np.sqrt((squares + first * (count < 7)) / (count + (count < 7))))


def _running(values: Vector) -> tuple[Vector, Vector]:
    """Sums and counts of what is known, before each place along the first axis."""
    sound = np.isfinite(values)
    total, count = np.zeros((2, len(values) + 1, *values.shape[1:]))
    np.cumsum(np.where(sound, values, 0.0), axis=0, out=total[1:])
    np.cumsum(sound, axis=0, out=count[1:])
    return total, count


def _ratio(top: Vector, bottom: Vector) -> Vector:
    return np.asarray(np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > _TINY))


def _bridged(profile: Vector) -> Vector:
    """A time of day that was never recorded lies between its neighbours."""
    columns, sound = np.arange(len(profile)), np.isfinite(profile)
    return np.interp(columns, columns[sound], profile[sound], period=len(profile))
