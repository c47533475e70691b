"""A replay from its first day to its files."""

import datetime as dt
from collections.abc import Callable, Iterator

from agents.forecast.series import Forecaster
from agents.plan.results import Document
from common.errors import InputError
from gridpact.batch.engine import Options, Step, Track, for_two_tracks, log_outcome, work_through
from gridpact.batch.jobs import BadDay, Job, Period
from gridpact.batch.store import Store, open_store
from gridpact.replays.hindsight import hindsight_steps
from gridpact.replays.inputs import Reader, RealDay
from gridpact.replays.living import BaselineDay, CommunityDay
from gridpact.replays.outputs import OUTPUTS, summarise, write_outputs

# A day counts in the views only if every track has it, so that all totals cover the same days.
_TABLES = (
    "TABLE lived (date TEXT, place, member, community, payment, PRIMARY KEY (date, place))",
    "TABLE baselines (date TEXT, place, factory, alone, PRIMARY KEY (date, place))",
    "TABLE shared (date TEXT PRIMARY KEY, factory_shared)",
    "TABLE best (date TEXT PRIMARY KEY, hindsight)",
    "TABLE starts (date TEXT PRIMARY KEY, slots, resale)",
    "VIEW replay_members AS SELECT * FROM lived JOIN baselines USING (date, place) JOIN best USING (date)",
    "VIEW replay_days AS SELECT date, sum(factory) AS factory, factory_shared, sum(alone) AS alone, "
    "sum(community) AS community, hindsight FROM replay_members JOIN shared USING (date) GROUP BY date",
)


def relive(
    period: Period,
    options: Options,
    forecaster: Forecaster | None = None,
    on_finish: Callable[[Store], None] | None = None,
) -> Document:
    """Replay what the folder does not yet hold, write the files, and return the summary."""
    with open_store(options.out) as store:
        for table in _TABLES:
            store.query(f"CREATE TEMP {table}")

        def lived(job: Job, day: Document) -> None:
            store.insert(
                "starts",
                job.date,
                " ".join(start.isoformat() for start in job.community.day(job.date).starts),
                day["resale_saving"],
            )
            for place, (name, each) in enumerate(day["members"].items()):
                store.insert("lived", job.date, place, name, each["community"], each["payment"])

        def baselines(job: Job, day: Document) -> None:
            store.insert("shared", job.date, day["factory_shared"])
            for place, each in enumerate(day["members"].values()):
                store.insert("baselines", job.date, place, each["factory"], each["alone"])

        def best(job: Job, window: Document) -> None:
            for number, cost in enumerate(window["costs"]):
                store.insert("best", job.date + dt.timedelta(days=number), cost)

        days, same_days = for_two_tracks(_steps(Reader(period, forecaster)))
        tracks = [
            Track("community", days, lived),
            Track(
                "baselines",
                (BaselineDay(**vars(each)) if isinstance(each, Job) else each for each in same_days),
                baselines,
            ),
            Track("hindsight", hindsight_steps(Reader(period)), best),
        ]
        tally = work_through(tracks, len(period.dates), store, options, OUTPUTS)
        summary = summarise(store, period)
        write_outputs(store, summary, options.out)
        if on_finish:
            on_finish(store)
    log_outcome(tally, summary["warnings"])
    return summary


def _steps(reader: Reader) -> Iterator[Step]:
    first = True
    for day in reader.real_days():
        if not isinstance(day, RealDay):
            yield day
            continue
        try:
            expected = reader.expected(day, first=first)
        except InputError as error:
            yield day.date, BadDay.of(error)
            continue
        first = False
        yield CommunityDay(
            community=reader.period.community,
            date=day.date,
            warnings=tuple(day.warnings),
            real=day.sites,
            expected=expected,
            next_tariffs=reader.next_tariffs(day.date),
        )
