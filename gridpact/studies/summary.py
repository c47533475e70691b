"""A study's totals, as summary.json holds them. docs/how-to/study.md describes the keys."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.plan.results import Document
from common.market.community import Community
from gridpact.batch.store import Store
from gridpact.studies.figures import COLUMNS, PEAKS

SUMMARY_FORMAT = 1
_SPREAD = {"min": 0, "p10": 10, "p25": 25, "median": 50, "p75": 75, "p90": 90, "max": 100}
_PEAKS = ", ".join(f"max({key}) AS {key}" for key in PEAKS)
_TOTALS = ", ".join(
    ["count(DISTINCT date) AS days", *(f"sum({key}) AS {key}" for key in COLUMNS if key not in PEAKS), _PEAKS]
)


def summarise(store: Store, community: Community, first: dt.date, last: dt.date, method: str) -> Document:
    months = store.query("SELECT DISTINCT substr(date, 1, 7) FROM study_days ORDER BY 1").fetchall()
    members = store.query(f"SELECT member, {_TOTALS} FROM study_figures GROUP BY place ORDER BY place")
    return {
        "format": SUMMARY_FORMAT,
        "community": community.name,
        "currency": community.currency,
        "timezone": community.timezone,
        "sharing": community.market.sharing,
        "method": method,
        "from": first.isoformat(),
        "to": last.isoformat(),
        "bad_days": store.query("SELECT count(*) FROM bad_days").fetchone()[0],
        "totals": _of_community(store, "") | {"daily_saving": _spread(store, None)},
        "members": {
            row["member"]: _derived(row) | {"daily_saving": _spread(store, row["member"])} for row in members
        },
        "months": {month: _of_community(store, month) for (month,) in months},
        "warnings": store.commonest_warnings(),
    }


def _of_community(store: Store, month: str) -> Document:
    """Members do not all peak at once, so the community's peak is its own figure."""
    within = "WHERE date BETWEEN ?1 AND ?1 || '~'"
    totals = _derived(store.query(f"SELECT {_TOTALS} FROM study_figures {within}", month).fetchone())
    del totals["contribution"]  # they overlap, and their sum means nothing
    return totals | dict(
        store.query(
            f"SELECT {_PEAKS}, total(resale_saving) AS resale_saving FROM study_days {within}", month
        ).fetchone()
    )


def _derived(row: Mapping[str, Any]) -> Document:
    totals = {key: value for key, value in dict(row).items() if key != "member"}
    for case in ("_alone", ""):
        used_kwh, import_kwh = totals[f"consumption{case}_kwh"], totals[f"import{case}_kwh"]
        import_kwh += 0.0 if case else totals["import_via_members_kwh"]
        totals[f"self_sufficiency{case}"] = max(1 - import_kwh / used_kwh, 0.0) if used_kwh > 1e-6 else None
    return totals | {"curtailment_avoided_kwh": totals["curtailed_alone_kwh"] - totals["curtailed_kwh"]}


def _spread(store: Store, member: str | None) -> dict[str, float]:
    rows = store.query(
        "SELECT sum(saving) FROM study_figures WHERE member = ?1 OR ?1 IS NULL GROUP BY date", member
    )
    savings = np.fromiter((saving for (saving,) in rows), float)
    return dict(zip(_SPREAD, np.percentile(savings, list(_SPREAD.values())).tolist(), strict=True))
