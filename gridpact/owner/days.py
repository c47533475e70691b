"""One day of a member: how it stands, its plan against its meter, and its prices."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from markupsafe import Markup

from agents.plan.results import Document
from agents.service.notices import Notice, read_notice
from agents.service.state import DayFolder
from common.market.community import Community
from common.market.slots import Day, Vector
from common.system.live_prices import load_live_prices
from gridpact.owner.concerns import Concern
from gridpact.report.axes import Axis, time_axis
from gridpact.report.charts import Series, line_chart
from gridpact.report.market import SELLING
from gridpact.report.styles import COMMUNITY, GUIDE, PALETTE
from gridpact.report.wording import figure

_PLANNED = PALETTE[1]  # dashed, and far from the colour of what happened


@dataclass(frozen=True)
class MemberDay:
    day: Day
    notice: Notice | None = None
    result: Document | None = None

    @staticmethod
    def read(state: Path, name: str, community: Community, date: dt.date) -> "MemberDay":
        folder = DayFolder(state / date.isoformat(), name, None)
        if (result := folder.result()) is None:
            return MemberDay(community.day(date), read_notice(folder))
        # The community's slots may have changed since.
        day = Day.recorded(result["date"], result["timezone"], result["slot_minutes"], result["slots"])
        return MemberDay(day, read_notice(folder), result)

    @property
    def entry(self) -> Document | None:
        return next(iter(self.result["members"].values())) if self.result else None

    @property
    def status(self) -> str | None:
        """A day that was cleared with --date has a result, and may have no notice."""
        return str(self.result["status"]) if self.result else self.notice.status if self.notice else None

    @property
    def planned_saving(self) -> float | None:
        return float(self.entry["saving"]) if self.entry and self.status == "agreed" else None

    @property
    def prices(self) -> dict[str, Vector]:
        """`buy_price` and `sell_price` of the grid, and the community's `planned` one, as far as known."""
        if not (self.result and self.entry):
            return {}
        found = {key: self.entry["inputs"][key] for key in ("buy_price", "sell_price")}
        found["planned"] = self.result["price_per_kwh"]
        return {key: np.array(values, float) for key, values in found.items() if values}

    @property
    def summary(self) -> str:
        if self.status == "agreed" and self.entry:
            trade_kwh = self.day.slot_hours * np.array(self.entry["trade_kw"])
            deals = [
                f"{verb} {figure(kwh)} kWh {whom} your neighbours"
                for verb, whom, sign in (("buy", "from", 1), ("sell", "to", -1))
                if (kwh := float(np.maximum(sign * trade_kwh, 0).sum()))
            ]
            return f"Agreed: you {' and '.join(deals)}." if deals else "Agreed, with no trade for you."
        return {
            "no_agreement": "No trade was agreed, so the plan is that of your site alone.",
            "sat_out": "Your site sits this day out, so it has no plan.",
            "missed": "Your agent missed the planning, so there is no plan.",
            "unknown": "It is not known yet whether your trade stands.",
        }.get(self.status or "", "No plan was made for this day.")

    def concerns(self, when: str, is_ahead: bool) -> Iterator[Concern]:
        """`when` is "today" or "tomorrow"."""
        reason = str((self.notice.reason if self.notice else self.result and self.result["reason"]) or "")
        is_trying = is_ahead and not (self.notice and self.notice.final)
        if self.status == "sat_out":
            advice = "Mend what is named below." + " The agent tries again until midnight." * is_trying
            yield Concern(f"Your site sits out {when}'s plan", advice, reason)
        elif self.status == "missed":
            yield Concern(f"Your agent missed {when}'s plan", "Keep it running day and night.", reason)
        elif self.status == "no_agreement":
            advice = "Your agent is still trying." if is_trying else "Your site follows its own plan."
            yield Concern(f"No trade is agreed for {when}", advice, reason)
        elif self.status == "unknown":
            advice = "You signed it, so it may bind you. Keep the agent running: it asks until it is told."
            yield Concern(f"It is not known whether {when}'s trade stands", advice, reason)
        for warning in (self.entry or {}).get("warnings", ()):
            advice = "Check that the site file describes your site."
            yield Concern(
                f"Something in {when}'s plan looks odd", advice, warning["text"] + warning["detail"]
            )

    def meter_chart(self, measured_kw: Vector | None) -> Markup | None:
        series = []
        if entry := self.entry:
            schedule = entry["schedule"]
            planned_kw = np.add(entry["trade_kw"], schedule["import_kw"]) - schedule["export_kw"]
            series.append(Series("planned", planned_kw, _PLANNED))
        if measured_kw is not None:
            series.append(Series("measured", measured_kw, COMMUNITY, shaded=True))
        if not series:
            return None
        note = "Above zero your site takes power, and below zero it gives."
        return line_chart(series, self._axis, title="At your meter", unit="kW", steps=True, note=note)

    def price_chart(self, state: Path, currency: str) -> Markup | None:
        prices = self.prices
        if heard := load_live_prices(state, self.day.date.isoformat()):
            prices["live"] = heard.by_slot(self.day)[1]
        looks = {
            "buy_price": ("your supplier charges", GUIDE),
            "sell_price": ("your supplier pays", SELLING),
            "planned": ("community, as planned", _PLANNED),
            "live": ("community, live", COMMUNITY),
        }
        series = [Series(label, prices[key], style) for key, (label, style) in looks.items() if key in prices]
        if not series:
            return None
        return line_chart(series, self._axis, title="Prices", unit=f"{currency} a kWh", steps=True)

    @property
    def _axis(self) -> Axis:
        return time_axis([start.isoformat() for start in self.day.starts])
