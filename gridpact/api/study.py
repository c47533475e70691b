"""A study, with its results as data frames."""

import contextlib
import datetime as dt
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import pandas as pd

from agents.results import Document
from common.errors import InputError
from gridpact.api.calls import FilePath, as_date, as_path, logging_to_host
from gridpact.api.community import Community, parts_of
from gridpact.studies.outputs import bad_day_rows, day_rows
from gridpact.studies.running import Study, Tally, conduct
from gridpact.studies.store import Store


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult:
    """docs/study.md defines the columns."""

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
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers is {workers!r}; give a whole number from 1")
    if not isinstance(scheduler, str | None):
        raise InputError(
            f"scheduler is a {type(scheduler).__name__}; give its address, as in tcp://host:8786"
        )
    dates = as_date(first, "first"), as_date(last, "last")
    study = Study(*parts_of(community), *dates, "central" if central else "protocol", bool(contributions))
    frames: list[pd.DataFrame] = []

    def report(tally: Tally) -> None:
        if progress:
            progress(tally.done, tally.total)

    def fetch(store: Store) -> None:
        frames.extend(map(_dated, (day_rows(store, study.contributions), bad_day_rows(store))))

    scratch = tempfile.TemporaryDirectory(prefix="gridpact-") if out is None else contextlib.nullcontext(out)
    with scratch as folder, logging_to_host():
        summary = conduct(study, as_path(folder, "out"), report, workers, scheduler, fetch)
    members = _totals(summary["members"]).rename_axis("member")
    months = _totals(summary["months"])
    return StudyResult(
        days=frames[0],
        members=members if contributions else members.drop(columns="contribution"),
        months=months.set_axis(pd.PeriodIndex(months.index, freq="M", name="month")),
        totals=_totals({"total": summary["totals"]}).iloc[0].astype(float),
        bad_days=frames[1],
    )


def _dated(rows: Iterator[Sequence[object]]) -> pd.DataFrame:
    header = next(rows)
    frame = pd.DataFrame(list(rows), columns=list(map(str, header)))
    return frame.assign(date=pd.to_datetime(frame["date"]))


def _totals(groups: Mapping[str, Document]) -> pd.DataFrame:
    frame = pd.json_normalize(list(groups.values()), sep="_").set_axis(list(groups))
    return frame.astype(float).astype({"days": int})
