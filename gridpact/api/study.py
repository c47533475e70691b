"""A study, with its results as data frames."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pandas as pd

from agents.plan.results import Document
from gridpact.api.batches import batch, dated
from gridpact.api.calls import FilePath
from gridpact.api.community import Community
from gridpact.batch.store import Store
from gridpact.studies.jobs import Study
from gridpact.studies.outputs import day_rows
from gridpact.studies.running import conduct


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult:
    """docs/how-to/study.md defines the columns."""

    days: pd.DataFrame  # a row for each member on each day, as in days.csv
    members: pd.DataFrame
    months: pd.DataFrame
    totals: "pd.Series[float]"
    bad_days: pd.DataFrame  # date and reason; they count in nothing else

    def __repr__(self) -> str:
        days, saving = self.totals["days"], self.totals["saving"]
        return f"<StudyResult of {days:.0f} days and {len(self.bad_days)} bad ones, saving {saving:.2f}>"


def run_study(
    community: Community,
    first: dt.date | str,
    last: dt.date | str,
    *,
    out: FilePath | None = None,
    central: bool = False,
    contributions: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> StudyResult:
    """Clear every day from `first` to `last`, both included, as `gridpact study` does.

    With `out`, the study's files go there and a second call resumes. `progress` is called with the
    number of days done and the number in all.
    """
    frames: list[pd.DataFrame] = []

    def fetch(store: Store) -> None:
        frames.extend(map(dated, (day_rows(store, bool(contributions)), store.bad_day_rows())))

    with batch(community, first, last, out, workers, scheduler, progress) as (period, options):
        study = Study(
            **vars(period), method="central" if central else "protocol", contributions=bool(contributions)
        )
        summary = conduct(study, options, fetch)
    members = _totals(summary["members"]).rename_axis("member")
    months = _totals(summary["months"])
    return StudyResult(
        days=frames[0],
        members=members if contributions else members.drop(columns="contribution"),
        months=months.set_axis(pd.PeriodIndex(months.index, freq="M", name="month")),
        totals=_totals({"total": summary["totals"]}).iloc[0].astype(float),
        bad_days=frames[1],
    )


def _totals(groups: Mapping[str, Document]) -> pd.DataFrame:
    frame = pd.json_normalize(list(groups.values()), sep="_").set_axis(list(groups))
    return frame.astype(float).astype({"days": int})
