"""A replay, with its results as data frames."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from common.errors import InputError
from gridpact.api.batches import batch, dated
from gridpact.api.calls import FilePath
from gridpact.api.community import Community
from gridpact.api.forecaster import WithPandas
from gridpact.batch.store import Store
from gridpact.replays.outputs import day_rows, slot_rows
from gridpact.replays.running import relive


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ReplayResult:
    """docs/how-to/replay.md defines the columns."""

    costs: "pd.Series[float]"  # of the community and its four baselines
    members: pd.DataFrame
    days: pd.DataFrame
    slots: pd.DataFrame
    bad_days: pd.DataFrame

    def __repr__(self) -> str:
        paid, factory = self.costs["community"], self.costs["factory"]
        return f"<ReplayResult: {paid:.2f} against {factory:.2f} on factory settings>"


def run_replay(
    community: Community,
    first: dt.date | str,
    last: dt.date | str,
    *,
    out: FilePath | None = None,
    forecaster: Callable[["pd.Series[float]", pd.DatetimeIndex], Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> ReplayResult:
    """Live through every day from `first` to `last` on forecasts, as `gridpact replay` does.

    `forecaster(history, slots)` stands in for gridpact's own, wherever a site names none. The other options
    are those of `run_study`.
    """
    if not (forecaster is None or callable(forecaster)):
        raise InputError(f"forecaster is a {type(forecaster).__name__}; give a function of history and slots")
    frames: list[pd.DataFrame] = []

    def fetch(store: Store) -> None:
        header, *rows = slot_rows(store)
        slots = pd.DataFrame(rows, columns=list(map(str, header))).astype({"price_per_kwh": float})
        slots["start"] = pd.to_datetime(slots["start"], utc=True).dt.tz_convert(community.timezone)
        frames.extend([dated(day_rows(store)), slots, dated(store.bad_day_rows())])

    with batch(community, first, last, out, workers, scheduler, progress) as (period, options):
        summary = relive(period, options, forecaster and WithPandas(forecaster), fetch)
    members = pd.DataFrame.from_dict(summary["members"], orient="index").rename_axis("member")
    return ReplayResult(
        costs=pd.Series(summary["costs"]).astype(float),
        members=members,
        days=frames[0],
        slots=frames[1],
        bad_days=frames[2],
    )
