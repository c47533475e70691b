"""What the calls that work through a range of days share."""

import contextlib
import datetime as dt
import tempfile
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

import pandas as pd

from common.errors import InputError
from gridpact.api.calls import FilePath, as_date, as_path, logging_to_host
from gridpact.api.community import Community, parts_of
from gridpact.batch.engine import Options, Tally
from gridpact.batch.jobs import Period


@contextlib.contextmanager
def batch(
    community: Community,
    first: dt.date | str,
    last: dt.date | str,
    out: FilePath | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], object] | None,
) -> Iterator[tuple[Period, Options]]:
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers is {workers!r}; give a whole number from 1")
    if not isinstance(scheduler, str | None):
        raise InputError(
            f"scheduler is a {type(scheduler).__name__}; give its address, as in tcp://host:8786"
        )
    period = Period(*parts_of(community), as_date(first, "first"), as_date(last, "last"))

    def report(tally: Tally) -> None:
        if progress:
            progress(tally.done, tally.total)

    scratch = tempfile.TemporaryDirectory(prefix="gridpact-") if out is None else contextlib.nullcontext(out)
    with scratch as folder, logging_to_host():
        yield period, Options(as_path(folder, "out"), report, workers, scheduler)


def dated(rows: Iterator[Sequence[object]]) -> pd.DataFrame:
    header = next(rows)
    frame = pd.DataFrame(list(rows), columns=list(map(str, header)))
    return frame.assign(date=pd.to_datetime(frame["date"]))
