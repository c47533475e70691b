"""One day, cleared in the caller's process."""

import copy
import datetime as dt
from typing import Any, Literal

import pandas as pd

from agents.plan.results import Document, plan_warnings, schedule_columns
from common.errors import InputError
from common.system.files import make_folder
from common.system.logs import log
from common.system.tomlfile import nearest
from gridpact.api.calls import FilePath, as_date, as_path, logging_to_host
from gridpact.api.community import Community, parts_of
from gridpact.local.publishing import write_result
from gridpact.local.sites import prepare_sites
from gridpact.studies.figures import MONEY
from gridpact.studies.jobs import clear_by


class DayResult:
    """A cleared day. After `run_agent` it holds only that agent's member."""

    def __init__(self, document: Document) -> None:
        self._document = document

    @property
    def date(self) -> dt.date:
        return dt.date.fromisoformat(self._document["date"])

    @property
    def status(self) -> Literal["agreed", "central", "no_agreement"]:
        """With `no_agreement` the schedules are the stand-alone ones, and `reason` says why."""
        status: Literal["agreed", "central", "no_agreement"] = self._document["status"]
        return status

    @property
    def reason(self) -> str | None:
        reason: str | None = self._document["reason"]
        return reason

    @property
    def saving(self) -> float:
        return float(sum(entry["saving"] for entry in self._document["members"].values()))

    @property
    def members(self) -> pd.DataFrame:
        """Costs and payments, a row a member."""
        rows = {
            name: {key: entry[key] for key in (*MONEY, "trading")}
            for name, entry in self._document["members"].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("member")

    @property
    def trades_kw(self) -> pd.DataFrame:
        """A row a slot and a column a member. Positive is bought."""
        columns = {name: entry["trade_kw"] for name, entry in self._document["members"].items()}
        return pd.DataFrame(columns, index=self._slots()).rename_axis(columns="member")

    @property
    def price_per_kwh(self) -> "pd.Series[float]":
        """The clearing price of each slot, or NaN on a day that has none."""
        prices = self._document["price_per_kwh"] or float("nan")
        return pd.Series(prices, index=self._slots(), name="price_per_kwh", dtype=float)

    def schedule(self, member: str, *, alone: bool = False) -> pd.DataFrame:
        """The columns of the member's schedule.csv; with `alone`, what it would do without trading."""
        members = self._document["members"]
        if member not in members:
            raise InputError(f"{member!r} is not in this result; {nearest(str(member), members)}")
        entry = members[member]
        if alone:
            entry = {"trade_kw": [0.0] * len(entry["trade_kw"]), "schedule": entry["schedule_alone"]}
        return pd.DataFrame(schedule_columns(entry), index=self._slots())

    def to_dict(self) -> dict[str, Any]:
        """All that result.json holds."""
        return copy.deepcopy(self._document)

    def write(self, folder: FilePath) -> None:
        """Write result.json, report.html and each member's schedule.csv, as `gridpact run` does."""
        out = as_path(folder, "folder")
        make_folder(out)
        write_result(self._document, out)

    def _slots(self) -> pd.DatetimeIndex:
        starts = pd.to_datetime(list(self._document["slots"]), utc=True).rename("start")
        return starts.tz_convert(self._document["timezone"])

    def __repr__(self) -> str:
        return (
            f"<DayResult {self.date}: {self.status}, saving {self.saving:.2f} {self._document['currency']}>"
        )


def clear_day(community: Community, date: dt.date | str, *, central: bool = False) -> DayResult:
    """Clear a day with the real protocol in memory, or with the central reference solve."""
    terms, sources = parts_of(community)
    day = terms.day(as_date(date, "date"))
    with logging_to_host():
        sites = prepare_sites(sources, terms, day, log.warning)
        result = clear_by("central" if central else "protocol", terms, day, sites)
        if result["status"] == "no_agreement":
            log.warning(f"no agreement on {day.date}: {result['reason']}")
        for name, reason in result["left_out"].items():
            log.warning(f"{name} took no part on {day.date}: {reason}")
        for text in plan_warnings(result):
            log.warning(text)
    return DayResult(result)
