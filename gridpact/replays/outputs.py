"""The files that a finished replay leaves. docs/how-to/replay.md describes them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from agents.plan.results import Document
from common.system.files import write_csv, write_json
from gridpact.batch.jobs import Period
from gridpact.batch.store import Store
from gridpact.replays.costs import COSTS, MEMBER_COSTS
from gridpact.replays.report import write_pages

SUMMARY_FORMAT = 1
OUTPUTS = ("summary.json", "slots.csv", "days.csv", "bad_days.csv", "report.html")
_SERIES = ("meter_kw", "trade_kw", "shared_kw", "battery_kw", "battery_kwh", "curtailed_kw")


def _sums(keys: Sequence[str]) -> str:
    return ", ".join(f"sum({key}) AS {key}" for key in keys)


def summarise(store: Store, period: Period) -> Document:
    community = period.community
    members = store.query(
        f"SELECT member, {_sums(MEMBER_COSTS)} FROM replay_members GROUP BY place ORDER BY place"
    )
    months = store.query(
        f"SELECT substr(date, 1, 7), {_sums(list(COSTS))} FROM replay_days GROUP BY 1 ORDER BY 1"
    )
    return {
        "format": SUMMARY_FORMAT,
        "community": community.name,
        "currency": community.currency,
        "timezone": community.timezone,
        "settlement": community.market.settlement,
        "from": period.first.isoformat(),
        "to": period.last.isoformat(),
        "days": store.query("SELECT count(*) FROM replay_days").fetchone()[0],
        "bad_days": store.query("SELECT count(*) FROM bad_days").fetchone()[0],
        "costs": dict(store.query(f"SELECT {_sums(list(COSTS))} FROM replay_days").fetchone()),
        "resale_saving": store.query(
            "SELECT total(resale) FROM starts JOIN replay_days USING (date)"
        ).fetchone()[0],
        "members": {name: dict(zip(MEMBER_COSTS, costs, strict=True)) for name, *costs in members},
        "months": {month: dict(zip(COSTS, costs, strict=True)) for month, *costs in months},
        "warnings": store.commonest_warnings(),
    }


def day_rows(store: Store) -> Iterator[Sequence[object]]:
    columns = ("date", "member", *MEMBER_COSTS, "payment")
    yield columns
    for date, name, *amounts in store.query(
        f"SELECT {', '.join(columns)} FROM replay_members ORDER BY date, place"
    ):
        yield date, name, *(round(amount, 6) + 0.0 for amount in amounts)


def slot_rows(store: Store) -> Iterator[Sequence[object]]:
    yield "start", "member", *_SERIES, "price_per_kwh"
    for date, starts in store.query(
        "SELECT date, slots FROM replay_days JOIN starts USING (date) ORDER BY date"
    ):
        day = store.result("community", date)
        for slot, start in enumerate(starts.split()):
            price = round(day["price_per_kwh"][slot], 9) + 0.0 if day["price_per_kwh"] else None
            for name, member in day["members"].items():
                yield start, name, *(member[key][slot] for key in _SERIES), price


def write_outputs(store: Store, summary: Document, out: Path) -> None:
    write_csv(out / "bad_days.csv", store.bad_day_rows())
    write_csv(out / "days.csv", day_rows(store))
    write_csv(out / "slots.csv", slot_rows(store))
    write_pages(store, summary, out)
    write_json(out / "summary.json", summary)
