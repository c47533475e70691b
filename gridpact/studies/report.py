"""A study's report.html."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from agents.plan.results import Document
from gridpact.batch.store import Store
from gridpact.report import charts
from gridpact.report.axes import Axis, Tick, category_axis, linear_scale
from gridpact.report.charts import Series
from gridpact.report.page import environment
from gridpact.report.styles import ALONE, COMMUNITY, Style, member_styles
from gridpact.report.terminal import money_decimals
from gridpact.report.wording import money

_MOST_BAD_DAYS = 60  # on the page; bad_days.csv has all
_MOST_DAYS_DRAWN = 1100  # beyond this a day is narrower than a pixel
_FEWEST_DAYS_BINNED = 10
_WHOLE_UNITS_FROM = 1000  # of saving a member; cents would only crowd the tables
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_BEFORE, _AFTER = replace(ALONE, width=2.0), COMMUNITY


def study_page(store: Store, summary: Document) -> str:
    members = summary["members"]
    styles = member_styles(
        list(members), {name: entry["bought_kwh"] + entry["sold_kwh"] for name, entry in members.items()}
    )
    first, last = (dt.date.fromisoformat(summary[key]) for key in ("from", "to"))
    months = _months(first, last)
    axis = category_axis(list(months.values()))
    widest = max(entry["daily_saving"]["max"] for entry in members.values())
    amounts = (entry[key] for entry in members.values() for key in ("cost_alone", "saving"))
    mean_saving = summary["totals"]["saving"] / len(members)
    template = environment().get_template("study.html.j2")
    return template.render(
        study=summary,
        styles=styles,
        month_names=months,
        decimals=0 if mean_saving >= _WHOLE_UNITS_FROM else money_decimals(amounts),
        daily_decimals=money_decimals([widest]),
        monthly_saving=_monthly_saving(store, summary, months, axis, styles) if len(months) > 1 else None,
        monthly_energy=list(_monthly_energy(summary, months, axis)) if len(months) > 1 else [],
        daily=list(_daily_charts(store, summary, first, last)),
        bar=charts.bar,
        spread=lambda name: _spread_bar(members[name]["daily_saving"], widest, styles[name]),
        bad_days=store.query(f"SELECT * FROM bad_days ORDER BY date LIMIT {_MOST_BAD_DAYS}").fetchall(),
    )


def _months(first: dt.date, last: dt.date) -> dict[str, str]:
    """Each month's label, by its key in the summary."""
    numbers = range(12 * first.year + first.month - 1, 12 * last.year + last.month)
    return {
        f"{year}-{month + 1:02}": _MONTHS[month] + (f" {year}" if first.year != last.year else "")
        for year, month in (divmod(number, 12) for number in numbers)
    }


def _monthly_saving(
    store: Store, summary: Document, months: Mapping[str, str], axis: Axis, styles: Mapping[str, Style]
) -> Markup:
    savings = {name: dict.fromkeys(months, 0.0) for name in summary["members"]}
    for name, month, saving in store.query(
        "SELECT member, substr(date, 1, 7), sum(saving) FROM study_figures GROUP BY 1, 2"
    ):
        savings[name][month] = saving
    series = charts.by_member({name: list(row.values()) for name, row in savings.items()}, styles)
    return charts.stacked_bar_chart(series, axis, title="Saving by month", unit=summary["currency"])


def _monthly_energy(summary: Document, months: Mapping[str, str], axis: Axis) -> Iterator[Markup]:
    def values(key: str) -> np.ndarray:
        return np.array([summary["months"].get(month, {}).get(key) for month in months], dtype=float)

    for title, unit, key, scale in (
        ("Self-sufficiency", "%", "self_sufficiency{}", 100),
        ("Renewable energy curtailed", "kWh", "curtailed{}_kwh", 1),
        ("The community's peak import", "kW", "peak_import{}_kw", 1),
    ):
        series = [
            Series("alone", scale * values(key.format("_alone")), _BEFORE),
            Series("with trading", scale * values(key.format("")), _AFTER),
        ]
        yield charts.line_chart(series, axis, title=title, unit=unit, steps=True)


def _daily_charts(store: Store, summary: Document, first: dt.date, last: dt.date) -> Iterator[Markup]:
    currency, count = summary["currency"], (last - first).days + 1
    savings = np.full(count, np.nan)
    for date, saving in store.query("SELECT date, sum(saving) FROM study_figures GROUP BY date"):
        savings[(dt.date.fromisoformat(date) - first).days] = saving
    if 1 < count <= _MOST_DAYS_DRAWN:
        axis = _date_axis([first + dt.timedelta(days=number) for number in range(count)])
        yield charts.stacked_bar_chart(
            [Series("", savings)], axis, title="The community's saving on each day", unit=currency
        )
    known = savings[np.isfinite(savings)]
    if len(known) >= _FEWEST_DAYS_BINNED:
        scale = linear_scale(0.0, float(known.max()))
        bins = 4 * (len(scale.ticks) - 1)
        counts, edges = np.histogram(known.clip(0, scale.high), bins, (0.0, scale.high))
        decimals = max(0, 2 - math.floor(math.log10(edges[1])))
        axis = Axis(
            [f"{money(edges[at], decimals)} to {money(edges[at + 1], decimals)}" for at in range(bins)],
            [Tick(4 * at, label) for at, (_, label) in enumerate(scale.ticks)],
            f"saving in a day, {currency}",
            continuous=True,
        )
        yield charts.stacked_bar_chart(
            [Series("", counts.astype(float))], axis, title="How often each saving occurs", unit="days"
        )


def _date_axis(dates: list[dt.date]) -> Axis:
    if len(dates) <= 92:
        marks = {at + 0.5: f"{date.day} {_MONTHS[date.month - 1]}" for at, date in enumerate(dates)}
    else:
        years = dates[0].year != dates[-1].year
        marks = {
            at + 0.5: _MONTHS[date.month - 1] + (f" {date.year}" if years else "")
            for at, date in enumerate(dates)
            if date.day == 1
        }
    places = list(marks)
    ticks = category_axis(list(marks.values())).ticks
    return Axis([str(date) for date in dates], [replace(tick, at=places[int(tick.at)]) for tick in ticks])


def _spread_bar(spread: Mapping[str, float], widest: float, style: Style) -> Markup:
    """A box plot for a table's cell: the range, the middle half and the median."""
    at = {key: 100 * max(value, 0.0) / (widest or 1.0) for key, value in spread.items()}
    return Markup(
        '<svg class="bar" aria-hidden="true">'
        f'<line x1="{at["min"]:.1f}%" x2="{at["max"]:.1f}%" y1="50%" y2="50%" stroke="{ALONE.colour}"/>'
        f'<rect x="{at["p25"]:.1f}%" width="{at["p75"] - at["p25"]:.1f}%" height="100%" fill="{style.fill}"/>'
        f'<line x1="{at["median"]:.1f}%" x2="{at["median"]:.1f}%" y2="100%" stroke="{COMMUNITY.colour}" '
        'stroke-width="2"/></svg>'
    )
