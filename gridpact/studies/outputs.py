"""The files that a finished study leaves."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from agents.plan.results import Document
from common.system.files import write_atomically, write_csv, write_json
from gridpact.batch.store import Store
from gridpact.studies.figures import COLUMNS
from gridpact.studies.report import study_page

OUTPUTS = ("days.csv", "bad_days.csv", "summary.json", "report.html")


def day_rows(store: Store, contributions: bool) -> Iterator[Sequence[object]]:
    """The header, then a row for each member on each day."""
    columns = ("date", "member", *(key for key in COLUMNS if contributions or key != "contribution"))
    yield columns
    for date, member, *numbers in store.query(
        f"SELECT {', '.join(columns)} FROM study_figures ORDER BY date, place"
    ):
        yield date, member, *(round(number, 6) + 0.0 for number in numbers)


def has_contributions(summary: Document) -> bool:
    return all(member["contribution"] is not None for member in summary["members"].values())


def write_outputs(store: Store, summary: Document, out: Path) -> None:
    write_csv(out / "bad_days.csv", store.bad_day_rows())
    write_csv(out / "days.csv", day_rows(store, has_contributions(summary)))
    write_json(out / "summary.json", summary)
    write_atomically(out / "report.html", study_page(store, summary))
