from gridpact.commands._batch import First, Last, Scheduler, WorkerCount, batch
from gridpact.commands._options import CommunityFile, Out


def replay(
    community_file: CommunityFile,
    first: First,
    last: Last,
    out: Out,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Live through past days on forecasts, to see what members would really have paid. It can resume."""
    from common.system.logs import log
    from gridpact.replays.running import relive
    from gridpact.replays.terminal import print_replay

    with batch(community_file, first, last, out, workers, scheduler) as (period, options):
        summary = relive(period, options)
    log.info(f"wrote report.html, summary.json, slots.csv, days.csv and bad_days.csv to {out}")
    print_replay(summary)
