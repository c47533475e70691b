"""A member's result.json and schedule.csv. docs/reference/results.md describes both."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from agents.plan.overloads import limits_entry, overloads
from agents.site.assets.grid import Grid
from agents.site.model import NEXT_DAY_COST
from agents.site.prepare import PreparedSite
from agents.site.solver import Plan
from common.market.community import Community
from common.market.slots import Day
from common.protocol.agreement import Agreement, Line
from common.protocol.messages import Round
from common.system.files import csv_text

RESULT_FORMAT = 1
_CONGESTED = 0.99  # of a link's limit; trimming leaves a full link a little short of it

Document: TypeAlias = dict[str, Any]
Status: TypeAlias = Literal["agreed", "no_agreement", "central"]


@dataclass
class Progress:
    """How the rounds went, as one member saw them."""

    trading: int = 0
    payment: int = 0
    residuals: list[list[float]] = field(default_factory=list)

    def note(self, request: Round) -> None:
        # A request carries the residuals of the last trading round before it.
        if len(request.residuals) == 2 and len(self.residuals) < self.trading:
            self.residuals.append(request.residuals)
        if request.phase == "trading":
            self.trading = request.round
        elif request.phase == "payment":
            self.payment = request.round


def member_entry(
    site: PreparedSite,
    line: Line | None,
    costs: tuple[float, float],
    schedules: tuple[Document, Document],
) -> Document:
    """`costs` and `schedules` are alone, then with the line's trade."""
    grid, payment = site.site.grid, line.payment if line else 0.0
    # Both costs count from what the stand-alone schedule leaves to the next day.
    (left_alone,), (left,) = (schedule.get(NEXT_DAY_COST, [0.0]) for schedule in schedules)
    costs = costs[0] - left_alone, costs[1] - left_alone
    alone, trading = (
        {key: value for key, value in each.items() if key != NEXT_DAY_COST} for each in schedules
    )
    ahead = {NEXT_DAY_COST: left - left_alone, "peak_so_far_kw": _peaks_so_far_kw(grid)}
    trade_kw = line.trade_kw if line else [0.0] * len(grid.buy_price)
    doubts = site.model.doubts(trading, np.array(trade_kw))
    # Rounding in the last digit must not show a member at its ceiling as worse off than alone.
    cost_final = min(costs[1] + payment, costs[0]) if payment <= costs[0] - costs[1] else costs[1] + payment
    return {
        "trading": line is not None,
        "cost_alone": costs[0],
        "cost_operating": costs[1],
        "payment": payment,
        "cost_final": cost_final,
        "saving": costs[0] - cost_final,
        "network_fee": line.network_fee if line else 0.0,
        "trade_kw": trade_kw,
        "schedule": trading,
        "schedule_alone": alone,
        "inputs": {
            "buy_price": grid.buy_price.tolist(),
            "sell_price": grid.sell_price.tolist(),
            "load_kw": sum(
                (load.power_kw for load in site.site.loads), np.zeros_like(grid.buy_price)
            ).tolist(),
            "available_kw": {plant.name: plant.available_kw.tolist() for plant in site.site.renewables},
            "preferred_kw": {load.name: load.preferred_kw.tolist() for load in site.site.flexible_loads},
        },
        "notes": site.model.notes(trading) + [f"{each['text']}{each['detail']}." for each in doubts],
        **({"warnings": doubts} if doubts else {}),
    } | (ahead if site.site.planning.look_ahead else {})


def _peaks_so_far_kw(grid: Grid) -> float | list[float]:
    """By slot, if the day has several windows."""
    windows = grid.peak_windows
    if len(windows) > 1:
        return [float(kw) for kw in np.sum([each.so_far_kw * each.slots for each in windows], axis=0)]
    return windows[0].so_far_kw if windows else float(grid.peak_so_far_kw.max())


def plan_warnings(result: Mapping[str, Any], *, detailed: bool = True) -> list[str]:
    """What only the finished plan shows. Without the day's figures, a period can count like days together."""
    own = [
        (f"{name}: {each['text']}", each["detail"])
        for name, entry in result["members"].items()
        for each in entry.get("warnings", ())
    ]
    return [text + detail * detailed for text, detail in (*own, *overloads(result))]


def planned_entry(site: PreparedSite, plan: Plan, line: Line | None) -> Document:
    schedules = site.model.schedule(site.alone.x), site.model.schedule(plan.x)
    entry = member_entry(site, line, (site.alone.cost, plan.cost), schedules)
    return entry if plan.tolls is None else entry | {"toll_per_kwh": (plan.tolls + 0.0).tolist()}


def member_result(
    community: Community,
    day: Day,
    name: str,
    entry: Document,
    status: Status,
    *,
    line: Line | None = None,
    progress: Progress | None = None,
    **known: object,
) -> Document:
    """`known` fills the keys that are otherwise empty, such as the prices."""
    progress = progress or Progress()
    result = {
        "format": RESULT_FORMAT,
        "community": community.name,
        "date": day.date.isoformat(),
        "timezone": community.timezone,
        "slot_minutes": community.slot_minutes,
        "currency": community.currency,
        "topology": community.market.topology,
        "sharing": community.market.sharing,
        "settlement": community.market.settlement,
        "status": status,
        "reason": None,
        "agreement_root": None,
        "slots": [start.isoformat() for start in day.starts],
        "rounds": {"trading": progress.trading, "payment": progress.payment},
        "convergence": {
            "imbalance": [pair[0] for pair in progress.residuals],
            "price_error": [pair[1] for pair in progress.residuals],
        },
        "optimality_gap": None,
        "price_per_kwh": [],
        "members": {name: entry},
    }
    if not community.is_pool:
        result |= {"trades": list(_trades(line)), "payments": list(_payments(line))}
    if limits := community.transformer_limits(day):
        result["transformer"] = limits_entry(limits)
    if community.links:
        result["links"] = list(_links(community, day, name, line))
    return result | known


def _trades(line: Line | None) -> Iterator[Document]:
    if line is None:
        return
    for partner, kw in line.trades.items():
        for seller, buyer, sign in ((partner, line.member, 1.0), (line.member, partner, -1.0)):
            sent_kw = np.maximum(sign * np.array(kw), 0.0) + 0.0
            if sent_kw.any():
                yield {"seller": seller, "buyer": buyer, "kw": sent_kw.tolist()}


def _payments(line: Line | None) -> Iterator[Document]:
    if line is None:
        return
    for partner, amount in line.payments.items():
        payer, payee = (line.member, partner) if amount > 0 else (partner, line.member)
        yield {"payer": payer, "payee": payee, "amount": abs(amount)}


def _links(community: Community, day: Day, name: str, line: Line | None) -> Iterator[Document]:
    for link in community.links:
        if name in link.between:
            start, end = link.between
            inward_kw = (line.trades if line else {}).get(start if name == end else end, [0.0] * day.slots)
            flow_kw = np.array(inward_kw) * (1 if name == end else -1) + 0.0
            sent_kwh = day.slot_hours * float(np.abs(flow_kw).sum())
            full = np.abs(flow_kw) >= _CONGESTED * (link.limit_kw or np.inf)
            yield {
                "between": [start, end],
                "limit_kw": link.limit_kw,
                "flow_kw": flow_kw.tolist(),
                "loss_kwh": link.loss * sent_kwh,
                "fee": link.fee_per_kwh * sent_kwh,
                "congested_slots": [day.starts[slot].isoformat() for slot in np.flatnonzero(full)],
            }


def schedule_columns(entry: Mapping[str, Any]) -> dict[str, list[float]]:
    """`trade_kw`, the grid's two, then `kind.name.quantity` for each asset."""
    columns = {"trade_kw": entry["trade_kw"]}
    for key, node in entry["schedule"].items():
        if isinstance(node, list):
            columns[key] = node
            continue
        for asset, shown in node.items():
            quantities = {"power_kw": shown} if isinstance(shown, list) else shown
            columns |= {f"{key}.{asset}.{quantity}": values for quantity, values in quantities.items()}
    return columns


def schedule_csv(result: Mapping[str, Any], name: str) -> str:
    columns = schedule_columns(result["members"][name])
    rounded = ([round(value, 9) + 0.0 for value in values] for values in columns.values())
    return csv_text([("start", *columns), *zip(result["slots"], *rounded, strict=True)])


def contradictions(result: Mapping[str, Any], agreement: Agreement) -> list[str]:
    """Where a result says other than the agreement of its day, which rules."""
    terms = agreement.terms
    signed: Document = {
        "community": terms.community,
        "date": terms.date,
        "currency": terms.currency,
        "slots": terms.slots,
    }
    signed |= {"status": "agreed", "agreement_root": agreement.root}
    found = [f"its {key} is not the agreement's" for key, value in signed.items() if result.get(key) != value]
    for name, entry in result["members"].items():
        line = agreement.lines.get(name)
        if (
            name not in terms.members
            or agreement.lacks_line_of(name)
            or (agreement.holder == "trader" and not line)
        ):
            found.append(f"the agreement is not that of {name!r}")
            continue
        for key in ("payment", "network_fee"):
            if entry.get(key) != (due := getattr(line, key, 0.0)):
                found.append(f"the {key} of {name!r} is {entry.get(key)}, but {due} was agreed")
        if entry.get("trade_kw") != (line.trade_kw if line else [0.0] * len(terms.slots)):
            found.append(f"the trade_kw of {name!r} is not what was agreed")
    return found
