"""The report of one cleared day."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from agents.plan.overloads import overloads, planned_meter_kw
from gridpact.report import charts
from gridpact.report.axes import time_axis
from gridpact.report.charts import Series
from gridpact.report.heatmap import trade_map
from gridpact.report.market import convergence_chart, link_chart, price_chart, transformer_chart
from gridpact.report.page import environment
from gridpact.report.profiles import community_profile, member_profile, total_kw
from gridpact.report.savings import account, bears_a_deficit, changes, decimals_for
from gridpact.report.schedules import schedule_charts
from gridpact.report.styles import COMMUNITY, OTHERS, Style, member_styles, named

# Beyond these the page lists everyone but draws the largest, so that it stays quick to write and to open.
MAX_DRAWN_MEMBERS = 100
MAX_DRAWN_LINKS = 24
_DARK_GREY = Style("#3d4a59")  # the grey of a swatch is too pale for a line


def render_day(result: Mapping[str, Any]) -> str:
    return environment().get_template("day.html.j2").render(result=result, day=DayReport(result))


class DayReport:
    """What the template shows. `whole` is the community, or the one member in an agent's own result."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self._result = result
        self._entries: Mapping[str, Any] = result["members"]
        self._axis = time_axis(result["slots"])
        self._hours = result["slot_minutes"] / 60
        self._profiles = {name: member_profile(entry) for name, entry in self._entries.items()}

        self.names = list(self._entries)
        self.own = None if "totals" in result else self.names[0]
        self._whole = self._profiles[self.own] if self.own else community_profile([*self._profiles.values()])
        self.traders = [name for name, entry in self._entries.items() if entry["trading"]]
        self.bought_kwh = {name: self._hours * each.bought_kw.sum() for name, each in self._profiles.items()}
        self.sold_kwh = {name: self._hours * each.sold_kw.sum() for name, each in self._profiles.items()}
        volumes = {name: self.bought_kwh[name] + self.sold_kwh[name] for name in self.names}
        self.styles = member_styles(self.names, volumes)
        self.coloured = [name for name in self.names if self.styles[name] != OTHERS]
        self.others = [name for name in self.names if self.styles[name] == OTHERS]
        largest = set(sorted(self.names, key=lambda name: -volumes[name])[:MAX_DRAWN_MEMBERS])
        self.drawn = [] if self.own else [name for name in self.names if name in largest]
        self.numbers = {name: number for number, name in enumerate(self.drawn, 1)}

        entries = list(self._entries.values())
        tariffs = {(*entry["inputs"]["buy_price"], *entry["inputs"]["sell_price"]) for entry in entries}
        self._tariffs_differ = len(tariffs) > 1
        self.accounts = {name: account([entry]) for name, entry in self._entries.items()}
        self.total = account(entries)
        self.others_total = account([self._entries[name] for name in self.others]) if self.others else None
        self.decimals = decimals_for(entries)
        savings = [self.accounts[name].saving for name in self.traders or self.names]
        self.least_saving, self.most_saving = min(savings), max(savings)
        self.in_deficit, self.overloads = bears_a_deficit(result), list(map("".join, overloads(result)))
        self.changes = list(changes(self._whole, self._hours))

    @property
    def date(self) -> str:
        date = dt.date.fromisoformat(self._result["date"])
        return f"{date:%A} {date.day} {date:%B %Y}"

    @property
    def length_hours(self) -> float:
        return float(self._hours * len(self._axis.cells))

    @property
    def gap(self) -> float | None:
        """Rounded up to the four decimals that are shown, so that it stays a bound."""
        gap = self._result["optimality_gap"]
        return None if gap is None else max(math.ceil(round(gap * 1e4, 6)), 1) / 1e4

    def named(self, name: str) -> Markup:
        """An agent's partners are not in its result, and have no colour."""
        return named(name, self.styles[name]) if name in self.styles else Markup("<bdi>{}</bdi>").format(name)

    def saving_bar(self, name: str) -> Markup:
        span = min(self.least_saving, 0.0), max(self.most_saving, 0.0)
        return charts.bar(self.accounts[name].saving, span, self.styles[name])

    def conditions(self) -> Iterator[Markup]:
        slots = len(self._axis.cells)
        available = {
            name: total_kw(each.wanted, "renewables", slots) for name, each in self._profiles.items()
        }
        if available := {name: row for name, row in available.items() if row.any()}:
            series = charts.by_member(available, self.styles)
            yield charts.stacked_bar_chart(series, self._axis, title="Renewable output available", unit="kW")
        clearing, note = None, ""
        if self._result["price_per_kwh"] and self.traders:
            clearing = np.array(self._result["price_per_kwh"], dtype=float)
            # Where nothing changes hands, any price between the tariffs would have done.
            if (idle := self._whole.bought_kw + self._whole.sold_kw == 0).any():
                clearing[idle] = np.nan
                note = "The clearing price is drawn only in slots with a trade. "
            if self._result.get("links"):
                note += "Each link has its own price; this is their mean, weighted by flow."
        yield price_chart([*self._entries.values()], clearing, self._axis, self._result["currency"], note)

    def transformer_chart(self) -> Markup:
        entries = self._entries.values()
        planned_kw = np.sum([planned_meter_kw(entry) for entry in entries], axis=0)
        alone = [entry["schedule_alone"] for entry in entries]
        alone_kw = np.sum([np.subtract(each["import_kw"], each["export_kw"]) for each in alone], axis=0)
        return transformer_chart(self._result["transformer"], planned_kw, alone_kw, self._axis)

    def trade_charts(self) -> Iterator[Markup]:
        series = charts.by_member({name: self._profiles[name].trade_kw for name in self.traders}, self.styles)
        if others := [self._profiles[name] for name in self.traders if self.styles[name] == OTHERS]:
            # Their net would hide what they trade among themselves.
            together = community_profile(others)
            series[-1:] = [
                Series(series[-1].label, together.bought_kw, OTHERS),
                Series(series[-1].label, -together.sold_kw, OTHERS),
            ]
        title = "Bought from other members"
        yield charts.stacked_bar_chart(series, self._axis, title=title, unit="kW, sold below zero")
        if self.others:
            yield trade_map({name: each.trade_kw for name, each in self._profiles.items()}, self._axis)

    def pairs(self) -> list[tuple[str, str, float]]:
        """Seller, buyer and kWh sent, the largest first."""
        trades = self._result.get("trades", ())
        sent = [(each["seller"], each["buyer"], self._hours * sum(each["kw"])) for each in trades]
        return sorted(sent, key=lambda pair: -pair[2])

    def links(self) -> list[dict[str, Any]]:
        return [
            link
            | {
                "sent_kwh": self._hours * sum(map(abs, link["flow_kw"])),
                "peak_kw": max(map(abs, link["flow_kw"])),
                "congested": self._spans(link["congested_slots"]),
            }
            for link in self._result.get("links", ())
        ]

    def _spans(self, slots: list[str]) -> str:
        chosen = set(slots)
        marked = np.array([False, *(slot in chosen for slot in self._result["slots"]), False])
        clock = [*self._axis.cells, "24:00"]
        edges = np.flatnonzero(marked[1:] != marked[:-1]).reshape(-1, 2)
        return ", ".join(f"{clock[start]}\u2060–\u2060{clock[end]}" for start, end in edges)

    def link_charts(self) -> list[Markup]:
        used = [link for link in self.links() if link["sent_kwh"]]
        used.sort(key=lambda link: (-len(link["congested_slots"]), -link["sent_kwh"]))
        return [link_chart(link, self._axis) for link in used[:MAX_DRAWN_LINKS]]

    def whole_charts(self) -> Iterator[Markup]:
        style = self.styles[self.own] if self.own else COMMUNITY
        yield from schedule_charts(self._whole, style, self._axis, bool(self.traders))
        if self.own:
            yield from self._fixed_load(self.own, style)

    def member_charts(self, name: str) -> Iterator[Markup]:
        profile, entry = self._profiles[name], self._entries[name]
        style = _DARK_GREY if self.styles[name] == OTHERS else Style(self.styles[name].colour)
        if entry["trading"]:
            series = [Series("", profile.trade_kw, style, shaded=True)]
            yield charts.line_chart(
                series, self._axis, title="Bought", unit="kW, sold below zero", steps=True
            )
        yield from schedule_charts(profile, style, self._axis, entry["trading"])
        yield from self._fixed_load(name, style)
        if self._tariffs_differ:
            yield price_chart([entry], None, self._axis, self._result["currency"])

    def _fixed_load(self, name: str, style: Style) -> Iterator[Markup]:
        if any(load_kw := self._entries[name]["inputs"]["load_kw"]):
            series = [Series("", load_kw, style, shaded=True)]
            yield charts.line_chart(series, self._axis, title="Fixed load", unit="kW", steps=True)

    def convergence(self) -> Markup | None:
        convergence = self._result["convergence"]
        return convergence_chart(convergence, self._result["currency"]) if convergence["imbalance"] else None
