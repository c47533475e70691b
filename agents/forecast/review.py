"""How a series' forecasts have done lately, each made again from what was known at its own gate."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from agents.forecast.series import BAND_SPREADS, Subject, TooLittleHistory
from agents.series import SeriesContext
from common.market.community import Community
from common.market.gates import gate
from common.market.slots import Vector


@dataclass(frozen=True)
class Review:
    """The errors are root mean squares, in the series' unit."""

    dates: list[str]
    daily_errors: Vector
    daily_errors_of_mean: Vector  # had the last 14 days' mean been the forecast
    error: float
    error_of_mean: float
    inside_band: float  # the share of the values that it claimed any spread for


def review(subject: Subject, community: Community, context: SeriesContext, days: int) -> Review | None:
    """Of the last days that were over by the gate. None if none of them can be scored."""
    dates, rows = [], []
    for day in (context.day.shifted(-back) for back in range(days + 1, 1, -1)):
        then = replace(context, day=day, warn=lambda _: None)
        actual = subject.recorded(then, day.edges)
        if (known := np.isfinite(actual)).any():
            with contextlib.suppress(TooLittleHistory):
                made = subject.forecast(then, gate(community, day.date))
                rows.append(
                    np.array([actual - made.values, actual - made.fortnight_mean, made.spread])[:, known]
                )
                dates.append(day.date.isoformat())
    if not rows:
        return None
    misses, misses_of_mean, spread = np.hstack(rows)
    daily, daily_of_mean = np.array([np.sqrt((row[:2] ** 2).mean(axis=1)) for row in rows]).T
    inside = (np.abs(misses) <= BAND_SPREADS * spread)[spread > 0]
    errors = (float(np.sqrt((each**2).mean())) for each in (misses, misses_of_mean))
    return Review(
        dates, daily, daily_of_mean, next(errors), next(errors), float(inside.mean()) if inside.size else 1.0
    )
