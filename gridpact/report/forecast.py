"""A day's forecasts with their recent errors: on the terminal, as CSV and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from markupsafe import Markup

from agents.forecast.review import Review, review
from agents.forecast.series import BAND_SPREADS, Forecast
from agents.forecast.sites import find_subjects, with_all_forecast
from agents.series import Quantity, SeriesContext
from agents.site.file import SiteSource
from common.errors import gather, problems_in
from common.market.community import Community
from common.market.gates import gate, local_time
from common.market.slots import Day, Vector
from common.system.files import write_atomically, write_csv
from common.system.logs import log
from gridpact.report import charts
from gridpact.report.axes import category_axis, time_axis
from gridpact.report.charts import Series
from gridpact.report.page import environment
from gridpact.report.styles import ALONE, COMMUNITY, GUIDE
from gridpact.report.terminal import money, print_table

_UNITS = {
    Quantity.POWER: "kW",
    Quantity.SPEED: "kW",
    Quantity.TEMPERATURE: "°C",
}  # a wind's is its turbine's power


@dataclass(frozen=True)
class Outlook:
    member: str
    label: str
    unit: str
    forecast: Forecast
    review: Review | None

    @property
    def band(self) -> tuple[Vector, Vector]:
        values, width = self.forecast.values, BAND_SPREADS * self.forecast.spread
        floor = 0.0 if self.unit != "°C" and values.min() >= 0 else -np.inf
        return np.maximum(values - width, floor), values + width


def outlooks(community: Community, name: str, source: SiteSource, day: Day, past_days: int) -> list[Outlook]:
    """Of every load, plant and temperature that the site reads from a file."""
    context = SeriesContext(day, source.folder, community.currency, lambda text: None)
    subjects = {found.label: found.subject for found in find_subjects(with_all_forecast(source), context)}

    def outlook(label: str) -> Outlook:
        subject, place = subjects[label], f"{source.place}: {label}"
        told = replace(context, warn=lambda text: log.warning(f"{place}: {text}"))
        with problems_in(place):
            made = subject.forecast(told, gate(community, day.date))
            return Outlook(
                name,
                label,
                _UNITS.get(subject.quantity, ""),
                made,
                review(subject, community, context, past_days),
            )

    return list(gather(subjects, outlook).values())


def _gate_text(community: Community, day: Day) -> str:
    return f"{local_time(community, gate(community, day.date)):%Y-%m-%d %H:%M}"


def print_outlooks(found: Sequence[Outlook], community: Community, day: Day) -> None:
    print(f"{community.name}, {day.date}, from what was recorded by {_gate_text(community, day)}")
    for each in found:
        print(f"\n{each.member}: {each.label}" + f", in {each.unit}" * bool(each.unit) + "\n")
        hours = np.array([start.hour for start in day.starts])
        rows = (
            [
                f"{hour:02}:00",
                *(money(values[hours == hour].mean()) for values in (each.forecast.values, *each.band)),
            ]
            for hour in np.unique(hours)
        )
        print_table(["hour", "forecast", "low", "high"], rows)
        print(f"\n{_verdict(each)}")


def _verdict(each: Outlook) -> str:
    if (past := each.review) is None:
        return "There is too little history to say how well it has done."
    return (
        f"Over the last {len(past.dates)} days it missed by {past.error:.3g} {each.unit} (RMSE), "
        f"and the 14-day mean by {past.error_of_mean:.3g}.\n"
        f"{past.inside_band:.0%} of the values were between low and high."
    )


def write_outlooks(found: Sequence[Outlook], community: Community, day: Day, out: Path) -> None:
    rows = (
        (
            start.isoformat(),
            each.member,
            each.label,
            each.unit,
            *(round(float(value), 6) + 0.0 for value in values),
        )
        for each in found
        for start, *values in zip(
            day.starts, each.forecast.values, each.forecast.spread, *each.band, strict=True
        )
    )
    write_csv(
        out / "forecast.csv",
        [("start", "member", "series", "unit", "forecast", "spread", "low", "high"), *rows],
    )
    sections = [(each, _verdict(each), list(_charts(each, day))) for each in found]
    page = environment().get_template("forecast.html.j2")
    write_atomically(
        out / "forecast.html",
        page.render(community=community, day=day, gate=_gate_text(community, day), sections=sections),
    )


def _charts(each: Outlook, day: Day) -> Iterator[Markup]:
    low, high = each.band
    series = [
        Series("forecast", each.forecast.values),
        Series("low and high", low, GUIDE),
        Series("", high, GUIDE),
    ]
    axis = time_axis([start.isoformat() for start in day.starts])
    yield charts.line_chart(
        series, axis, title=str(day.date), unit=each.unit, steps=True, zero=each.unit != "°C"
    )
    if past := each.review:
        series = [
            Series("this forecaster", past.daily_errors, COMMUNITY),
            Series("14-day mean", past.daily_errors_of_mean, ALONE),
        ]
        yield charts.line_chart(
            series,
            category_axis([date[5:] for date in past.dates]),
            title="Each day's error",
            unit=f"{each.unit}, RMSE",
        )
