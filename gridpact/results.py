"""The community's result, put together from its members' own."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from agents.results import Document, schedule_csv
from common.files import folder_name, write_atomically, write_json

_IDENTITIES = {"trades": ("seller", "buyer"), "payments": ("payer", "payee"), "links": ("between",)}


def merge_results(results: Sequence[Document]) -> Document:
    """`results` has one a member, in roster order."""
    agreed = [result for result in results if result["status"] != "no_agreement"]
    members = {name: entry for result in results for name, entry in result["members"].items()}
    merged = {key: value for key, value in (agreed or results)[0].items() if key != "members"}
    if not agreed:
        merged["reason"] = _reasons(results)
    merged["left_out"] = {
        name: result["reason"]
        for result in results
        if agreed and result["status"] == "no_agreement"
        for name in result["members"]
    }
    totals = {
        key: math.fsum(entry[key] for entry in members.values()) for key in ("cost_alone", "cost_final")
    }
    merged["totals"] = totals | {
        "saving": totals["cost_alone"] - totals["cost_final"],
        "network_fees": math.fsum(entry["network_fee"] for entry in members.values()),
    }
    for key, identity in _IDENTITIES.items():
        if key in merged:
            merged[key] = _once_each((item for result in results for item in result[key]), identity)
    return merged | {"members": members}


def _reasons(results: Sequence[Document]) -> str:
    """One member's failure can be why the others gave up, so each distinct reason is told."""
    names: dict[str, list[str]] = {}
    for result in results:
        names.setdefault(result["reason"], []).extend(result["members"])
    if len(names) == 1:
        return next(iter(names))
    return "; ".join(f"{', '.join(who)}: {reason}" for reason, who in names.items())


def _once_each(items: Iterable[Document], identity: tuple[str, ...]) -> list[Document]:
    """Both ends report what passes between them."""
    found: dict[str, Document] = {}
    for item in items:
        found.setdefault(repr([item[key] for key in identity]), item)
    return list(found.values())


def write_result(result: Document, folder: Path) -> None:
    for name in result["members"]:
        write_atomically(
            folder / folder_name(name) / "schedule.csv", schedule_csv(result, name), durable=False
        )
    write_json(folder / "result.json", result)
