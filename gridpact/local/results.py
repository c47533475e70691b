"""The community's result, put together from its members' own."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from agents.plan.results import Document
from common.market.metering import as_meter_shows

_IDENTITIES = {"trades": ("seller", "buyer"), "payments": ("payer", "payee"), "links": ("between",)}
_TINY = 1e-300  # keeps a divisor from zero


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
        "resale_saving": resale_saving(list(members.values()), merged["slot_minutes"] / 60),
    }
    for key, identity in _IDENTITIES.items():
        if key in merged:
            merged[key] = _once_each((item for result in results for item in result[key]), identity)
    return merged | {"members": members}


def resale_saving(entries: Sequence[Document], hours: float) -> float:
    """What the same schedules would save less, at energy prices, if meters had to show each trade.

    Each trade is cut to its member's meter, and the other side of that slot pro rata.
    """
    if not entries:
        return 0.0
    trade_kw = np.array([entry["trade_kw"] for entry in entries])
    grid_kw = np.array(
        [np.subtract(entry["schedule"]["import_kw"], entry["schedule"]["export_kw"]) for entry in entries]
    )
    shown_kw = as_meter_shows(trade_kw, trade_kw + grid_kw)
    sides = [np.maximum(sign * shown_kw, 0) for sign in (1, -1)]
    # Shares of what was traded, since with lossy links less arrives than is sent.
    kept = [
        side.sum(axis=0) / np.maximum(np.maximum(sign * trade_kw, 0).sum(axis=0), _TINY)
        for side, sign in zip(sides, (1, -1), strict=True)
    ]
    bought_kw, sold_kw = (
        side * np.minimum(*kept) / np.maximum(share, _TINY) for side, share in zip(sides, kept, strict=True)
    )
    buy, sell = (np.array([entry["inputs"][key] for entry in entries]) for key in ("buy_price", "sell_price"))
    before, after = (
        hours * (np.where(kw > 0, buy, sell) * kw).sum()
        for kw in (grid_kw, grid_kw + trade_kw - bought_kw + sold_kw)
    )
    fees = sum(entry["network_fee"] for entry in entries) * (
        1 - (bought_kw + sold_kw).sum() / max(np.abs(trade_kw).sum(), _TINY)
    )
    return max(0.0, min(round(float(after - before - fees), 6), sum(entry["saving"] for entry in entries)))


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
