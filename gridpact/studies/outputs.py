"""The files that a finished study leaves."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from agents.results import Document
from common.errors import GridpactError
from common.files import csv_text, write_atomically, write_json
from gridpact.studies.figures import COLUMNS
from gridpact.studies.report import study_page
from gridpact.studies.store import Store

_NAMES = ("days.csv", "bad_days.csv", "summary.json", "report.html")


def day_rows(store: Store, contributions: bool) -> Iterator[Sequence[object]]:
    """The header, then a row for each member on each day."""
    columns = ("date", "member", *(key for key in COLUMNS if contributions or key != "contribution"))
    yield columns
    for date, member, *numbers in store.query(
        f"SELECT {', '.join(columns)} FROM study_figures ORDER BY date, place"
    ):
        yield date, member, *(round(number, 6) + 0.0 for number in numbers)


def bad_day_rows(store: Store) -> Iterator[Sequence[object]]:
    yield "date", "reason"
    for date, reason in store.query("SELECT date, reason FROM bad_days ORDER BY date"):
        yield date, " | ".join(reason.splitlines())


def has_contributions(summary: Document) -> bool:
    return all(member["contribution"] is not None for member in summary["members"].values())


def write_outputs(store: Store, summary: Document, out: Path) -> None:
    _write_rows(out / "bad_days.csv", bad_day_rows(store))
    _write_rows(out / "days.csv", day_rows(store, has_contributions(summary)))
    write_json(out / "summary.json", summary)
    write_atomically(out / "report.html", study_page(store, summary))


def remove_outputs(out: Path) -> None:
    for path in (out / name for name in _NAMES):
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise GridpactError(f"cannot replace {path}: {error.strerror}") from None


def _write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_atomically(path, (csv_text([row]) for row in rows))
