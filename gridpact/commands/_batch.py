"""What the commands that work through a range of days share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gridpact.batch.engine import Options
    from gridpact.batch.jobs import Period

First = Annotated[str, typer.Option("--from", metavar="YYYY-MM-DD", help="The first day.")]
Last = Annotated[str, typer.Option("--to", metavar="YYYY-MM-DD", help="The last day, which is included.")]
WorkerCount = Annotated[
    int | None, typer.Option(min=1, help="Processes to use on this machine. By default one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster at this address instead.")
]


@contextlib.contextmanager
def batch(
    community_file: Path, first: str, last: str, out: Path, workers: int | None, scheduler: str | None
) -> Iterator[tuple["Period", "Options"]]:
    from common.errors import Interrupted
    from common.market.community import cautions, load_community
    from common.market.slots import parse_date
    from common.system.logs import log
    from gridpact.batch.engine import Options
    from gridpact.batch.jobs import Period
    from gridpact.batch.progress import ProgressLine, quieten_dask
    from gridpact.local.sites import read_sources, site_paths

    community = load_community(community_file)
    period = Period(
        community, read_sources(site_paths(community, community_file)), parse_date(first), parse_date(last)
    )
    for caution in cautions(community):
        log.warning(caution)
    if scheduler:
        quieten_dask()
    try:
        yield period, Options(out, ProgressLine(), workers, scheduler)
    except Interrupted as signal:
        raise Interrupted(f"{signal}; the same command goes on from the days that are done") from None
