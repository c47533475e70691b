"""One member's day by its meter. The grid takes up all that it is not settled as sharing."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from agents.plan.results import Document
from agents.service.meter_folder import MeterFolder
from agents.settle.meter import Words, doubts
from agents.settle.readings import shared_kw
from agents.site.file import SiteSource
from common.errors import InputError
from common.market.slots import Day, Vector
from common.system.settlements import Settlements
from gridpact.money.metered import verified_history
from gridpact.money.plan import DayResult
from gridpact.money.tariff import bill, read_tariff
from gridpact.report.terminal import money, money_decimals, print_table

SETTLEMENT_FORMAT = 1
_FLAGS = Words("--unit", "--scale", "--scale -1", "--export-column, --export-where or --export-meter")
_OTHER_KW = 1e-3  # a reading that differs more is another one


def settle_day(
    result: DayResult,
    site: SiteSource,
    read_meter: Callable[[Day, Callable[[str], None]], Vector],
    folder: Path,  # that holds the day's settlement, if it is on meters
    name: str | None = None,
    planned_prices: bool = False,
) -> Document:
    """docs/how-to/day-cost.md describes the document."""
    day, notes = result.day, list[str]()
    tariff = None if planned_prices else read_tariff(site, result, notes.append)
    name = result.owner_of(site, tariff) if name is None else result.named(name)
    member = result.members[name]
    tariff = tariff or read_tariff(site, result, notes.append, member.inputs)
    tariff = tariff.model_copy(
        update={"peak_so_far_kw": np.maximum(tariff.peak_so_far_kw, member.peak_so_far_kw)}
    )
    try:
        inflow_kw = read_meter(day, notes.append)
    except InputError as error:
        raise InputError(
            *error.problems,
            f"{name!r} cannot settle {result.date} until its meter data can be read. Its agreed trades and "
            "payment stand, and no other member is affected",
        ) from None

    trade_kw = np.array(member.trade_kw)
    planned_grid_kw = np.subtract(member.schedule.import_kw, member.schedule.export_kw)
    hours, dues = day.slot_hours, (member.payment, member.network_fee)
    taken_kw, owed = (
        _as_settled(folder, result, name, inflow_kw, notes)
        if result.settlement == "metered"
        else (trade_kw, dues)
    )
    metered, no_trades = bill(tariff, inflow_kw - taken_kw, hours, *owed), bill(tariff, inflow_kw, hours)
    plan = bill(tariff, planned_grid_kw, hours, *dues)

    notes += doubts(inflow_kw, planned_grid_kw + trade_kw, day, _FLAGS)
    if not member.has_prices_of(tariff):
        notes.append(
            f"the prices in {site.place} are not those that {name!r} planned with; the plan is priced "
            "at the file's too, and --planned-prices takes the earlier ones"
        )
    if result.status == "central":
        notes.append("this result is a reference solve, which binds nobody")
    return {
        "format": SETTLEMENT_FORMAT,
        "community": result.community,
        "member": name,
        "date": result.date,
        "currency": result.currency,
        **asdict(metered),
        "saving": no_trades.total - metered.total,
        "no_trades": asdict(no_trades),
        "plan": asdict(plan) | {"saving": bill(tariff, planned_grid_kw + trade_kw, hours).total - plan.total},
        "slots": result.slots,
        "meter_kw": (inflow_kw + 0.0).tolist(),
        "trade_kw": member.trade_kw,
        "shared_kw": (taken_kw + 0.0).tolist(),
        "grid_kw": (inflow_kw - taken_kw + 0.0).tolist(),
        "notes": list(dict.fromkeys(notes)),
    }


def _as_settled(
    folder: Path, result: DayResult, name: str, inflow_kw: Vector, notes: list[str]
) -> tuple[Vector, tuple[float, float]]:
    """What the member took by the signed settlement, and its payment and charges."""
    own, settlements = MeterFolder(folder, name), Settlements(folder.parent)
    if folder.name != result.date or not (community := own.community()) or not settlements.paths(result.date):
        raise InputError(
            f"{result.date} is settled on all members' meters together, and {folder} "
            "holds no settlement yet. The "
            "services make it after the day, as do `house` and `agent` with --date and "
            "--settle; on one machine, use `replay`"
        )
    metered = own.metered_day(community, community)
    settlement = verified_history(metered, settlements)[-1]
    line, readings = settlement.lines[name], own.committed(settlement)
    if readings is None or np.abs(readings.known_kw - inflow_kw).max() > _OTHER_KW:
        notes.append(
            "the day was not settled on these readings; put them in the site file's [meter] for a correction"
        )
    return shared_kw(metered, settlement.terms, name, readings), (line.payment, line.network_fee + line.vat)


def print_settlement(settled: Document) -> None:
    plan, currency = settled["plan"], settled["currency"]
    bills = (settled, plan, settled["no_trades"])
    decimals = money_decimals(each[key] for each in bills for key in ("grid_cost", "payment", "total"))

    def row(title: str, key: str) -> list[str]:
        return [title, *(money(each[key], 1 if key.endswith("kwh") else decimals) for each in bills)]

    def either(amount: float, above: str, below: str) -> str:
        return (above if round(amount, decimals) >= 0 else below).format(
            f"{money(abs(amount), decimals)} {currency}"
        )

    rows = [row("from the grid, kWh", "import_kwh"), row("to the grid, kWh", "export_kwh")]
    rows.append(row("grid cost", "grid_cost"))
    if any(each["peak_cost"] for each in bills):
        rows.append(row("  of which peak charge", "peak_cost"))
    rows.append(row("payment to members", "payment"))
    if settled["network_fee"]:
        rows.append(row("network fee", "network_fee"))
    print(f"{settled['member']} in {settled['community']}, {settled['date']}, in {currency}\n")
    print_table(["", "metered", "plan", "metered, no trades"], rows, row("total", "total"))
    miss = either(settled["total"] - plan["total"], "{} more", "{} less")
    print(f"\nThe day cost {miss} than planned. A negative amount is received.")
    if any(settled["trade_kw"]) or any(settled["shared_kw"]) or settled["payment"]:
        print(
            f"On the metered flow the trades {either(settled['saving'], 'saved {}', 'lost {}')}; "
            f"on the planned flow they would have {either(plan['saving'], 'saved {}', 'lost {}')}."
        )
    else:
        print("There were no trades.")
