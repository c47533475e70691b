"""A replay's report.html, and a page for each of its days."""

import calendar
import datetime as dt
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from markupsafe import Markup

from agents.plan.results import Document
from common.errors import trying_to
from common.system.files import DAY_FOLDERS, write_atomically
from gridpact.batch.store import Store
from gridpact.replays.costs import COSTS, MEMBER_COSTS, share_of_the_way
from gridpact.report import charts
from gridpact.report.axes import Axis, category_axis, time_axis
from gridpact.report.charts import Series
from gridpact.report.page import environment
from gridpact.report.styles import ALONE, COMMUNITY, GUIDE, PALETTE, Style, member_styles
from gridpact.report.terminal import money_decimals

_MOST_BAD_DAYS = 60  # on the page; bad_days.csv has all
_MOST_MEMBERS_DRAWN = 30  # on a day's page; slots.csv has all
_LOOKS = {
    "factory_shared": PALETTE[1],
    "alone": PALETTE[2],
    "community": Style(COMMUNITY.colour, width=3),
    "hindsight": GUIDE,
}


def write_pages(store: Store, summary: Document, out: Path) -> None:
    savings = dict(store.query("SELECT date, factory - community FROM replay_days ORDER BY date").fetchall())
    dates = list(savings)
    common = {"summary": summary, "words": COSTS, "way": share_of_the_way, "bar": charts.bar}
    common |= {"styles": member_styles(list(summary["members"])), "plain": COMMUNITY}
    for path in (out / "days").glob(f"{DAY_FOLDERS}.html"):
        if path.stem not in savings:
            with trying_to(f"remove {path}"):
                path.unlink()
    for before, date, after in zip([None, *dates], dates, [*dates[1:], None], strict=False):
        page = (
            environment()
            .get_template("replay_day.html.j2")
            .render(common | _day(store, summary, date), before=before, after=after)
        )
        write_atomically(out / "days" / f"{date}.html", page, durable=False)
    page = (
        environment()
        .get_template("replay.html.j2")
        .render(
            common,
            costs=summary["costs"],
            members=summary["members"],
            decimals=money_decimals(summary["costs"].values()),
            monthly=_monthly(summary) if len(summary["months"]) > 1 else None,
            calendars={month: list(_weeks(month, savings)) for month in summary["months"]},
            largest=max(map(abs, savings.values())) or 1.0,
            bad_days=store.query(f"SELECT * FROM bad_days ORDER BY date LIMIT {_MOST_BAD_DAYS}").fetchall(),
        )
    )
    write_atomically(out / "report.html", page)


def _monthly(summary: Document) -> Markup:
    months = summary["months"]
    series = [
        Series(COSTS[key], [each["factory"] - each[key] for each in months.values()], style)
        for key, style in _LOOKS.items()
    ]
    return charts.line_chart(
        series,
        category_axis(list(months)),
        title="Saved against factory settings",
        unit=summary["currency"],
        steps=True,
    )


def _weeks(month: str, savings: dict[str, float]) -> Iterator[list[tuple[int, str, float | None]]]:
    """Each cell's day of the month, or 0 outside it; its date; and its saving, if it was replayed."""
    for week in calendar.monthcalendar(*map(int, month.split("-"))):
        yield [(day, f"{month}-{day:02}", savings.get(f"{month}-{day:02}")) for day in week]


def _day(store: Store, summary: Document, date: str) -> Document:
    lived, baselines = store.result("community", date), store.result("baselines", date)
    axis = time_axis(store.query("SELECT slots FROM starts WHERE date = ?", date).fetchone()[0].split())
    members = {name: own | baselines["members"][name] for name, own in lived["members"].items()}
    whole = list(_charts(list(members.values()), axis))
    if any(traded := np.sum([np.abs(own["shared_kw"]) for own in members.values()], axis=0)):
        trades = charts.by_member(
            {name: own["shared_kw"] for name, own in members.items()}, member_styles(list(members))
        )
        prices = [Series("", np.where(traded > 0, lived["price_per_kwh"], np.nan))]
        whole.append(
            charts.stacked_bar_chart(
                trades, axis, title="Taken from other members", unit="kW, given below zero"
            )
        )
        whole.append(
            charts.line_chart(
                prices, axis, title="Clearing price", unit=f"{summary['currency']}/kWh", steps=True
            )
        )
    costs = dict(store.query(f"SELECT {', '.join(COSTS)} FROM replay_days WHERE date = ?", date).fetchone())
    return {
        "title": f"{(day := dt.date.fromisoformat(date)):%A} {day.day} {day:%B %Y}",
        "costs": costs,
        "members": {name: {key: own[key] for key in MEMBER_COSTS} for name, own in members.items()},
        "decimals": money_decimals(costs.values()),
        "whole": whole,
        "drawn": {
            name: list(_charts([own], axis)) for name, own in list(members.items())[:_MOST_MEMBERS_DRAWN]
        },
        "notes": lived["warnings"],
    }


def _charts(members: Sequence[Document], axis: Axis) -> Iterator[Markup]:
    def total(key: str) -> np.ndarray:
        return np.asarray(np.sum([own[key] or own["meter_kw"] for own in members], axis=0))

    meters = [
        Series("metered", total("meter_kw"), COMMUNITY, shaded=True),
        Series("planned", total("planned_kw"), ALONE),
        Series("on factory settings", total("factory_kw"), GUIDE),
    ]
    yield charts.line_chart(meters, axis, title="Meter", unit="kW, outflow below zero", steps=True)
    for key, title, unit in (("battery_kwh", "Battery level", "kWh"), ("curtailed_kw", "Curtailed", "kW")):
        if total(key).any():
            yield charts.line_chart(
                [Series("", total(key), COMMUNITY, shaded=True)],
                axis,
                title=title,
                unit=unit,
                steps=unit == "kW",
            )
