from typing import Annotated

import typer

from gridpact.commands._batch import First, Last, Scheduler, WorkerCount, batch
from gridpact.commands._options import CommunityFile, Out

Central = Annotated[bool, typer.Option("--central", help="Use the reference solve instead of the protocol.")]
Contributions = Annotated[
    bool,
    typer.Option(
        "--contributions",
        help="Also find what the community would lose without each member: one more clearing a member a day.",
    ),
]


def study(
    community_file: CommunityFile,
    first: First,
    last: Last,
    out: Out,
    central: Central = False,
    contributions: Contributions = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Estimate with hindsight what trading is worth over a range of days. Run it again to resume."""
    from common.system.logs import log
    from gridpact.studies.jobs import Study
    from gridpact.studies.running import conduct
    from gridpact.studies.terminal import print_summary

    with batch(community_file, first, last, out, workers, scheduler) as (period, options):
        study = Study(
            **vars(period), method="central" if central else "protocol", contributions=contributions
        )
        summary = conduct(study, options)
    log.info(f"wrote days.csv, bad_days.csv, summary.json and report.html to {out}")
    print_summary(summary)
