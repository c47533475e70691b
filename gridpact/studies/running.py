"""A study from its first day to its files."""

from collections.abc import Callable

from agents.plan.results import Document
from gridpact.batch.engine import Options, Track, log_outcome, work_through
from gridpact.batch.jobs import Job
from gridpact.batch.store import Store, open_store
from gridpact.studies.figures import COLUMNS, PEAKS
from gridpact.studies.jobs import Study, study_steps
from gridpact.studies.outputs import OUTPUTS, write_outputs
from gridpact.studies.summary import summarise


def conduct(study: Study, options: Options, on_finish: Callable[[Store], None] | None = None) -> Document:
    """Clear what the folder does not yet hold, write the files, and return the summary."""
    with open_store(options.out) as store:
        store.query(
            f"CREATE TEMP TABLE study_days (date TEXT PRIMARY KEY, {', '.join(PEAKS)}, resale_saving)"
        )
        store.query(
            f"CREATE TEMP TABLE study_figures (date TEXT, place, member, {', '.join(COLUMNS)}, "
            "PRIMARY KEY (date, place))"
        )

        def take(job: Job, day: Document) -> None:
            store.insert("study_days", job.date, *day["peaks"], day["resale_saving"])
            for place, (name, figures) in enumerate(day["members"].items()):
                store.insert("study_figures", job.date, place, name, *(figures[key] for key in COLUMNS))

        tally = work_through(
            [Track("study", study_steps(study), take)], len(study.dates), store, options, OUTPUTS
        )
        summary = summarise(store, study.community, study.first, study.last, study.method)
        write_outputs(store, summary, options.out)
        if on_finish:
            on_finish(store)
    log_outcome(tally, summary["warnings"])
    return summary
