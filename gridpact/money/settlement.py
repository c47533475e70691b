"""One member's day by its meter. Agreed trades are firm, so the grid takes up every deviation."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from agents.results import Document
from agents.series import FileSeries, SeriesContext
from agents.site import SiteSource
from common.errors import InputError
from gridpact.money.meter import doubts, read_inflow
from gridpact.money.plan import DayResult
from gridpact.money.tariff import bill, read_tariff
from gridpact.terminal import money, money_decimals, print_table

SETTLEMENT_FORMAT = 1


def settle_day(
    result: DayResult,
    site: SiteSource,
    meter: FileSeries,
    export: FileSeries | None = None,
    name: str | None = None,
    planned_prices: bool = False,
) -> Document:
    """docs/settlement.md describes the document."""
    day, notes = result.day, list[str]()
    tariff = None if planned_prices else read_tariff(site, result, notes.append)
    name = result.owner_of(site, tariff) if name is None else result.named(name)
    member = result.members[name]
    tariff = tariff or read_tariff(site, result, notes.append, member.inputs)
    try:
        inflow_kw = read_inflow(meter, export, SeriesContext(day, Path(), result.currency, notes.append))
    except InputError as error:
        raise InputError(
            *error.problems,
            f"{name!r} cannot settle {result.date} until its meter data can be read. Its agreed trades and "
            "payment stand, and no other member is affected",
        ) from None

    trade_kw = np.array(member.trade_kw)
    planned_grid_kw = np.subtract(member.schedule.import_kw, member.schedule.export_kw)
    hours, dues = day.slot_hours, (member.payment, member.network_fee)
    metered, no_trades = bill(tariff, inflow_kw - trade_kw, hours, *dues), bill(tariff, inflow_kw, hours)
    plan = bill(tariff, planned_grid_kw, hours, *dues)

    notes += doubts(inflow_kw, planned_grid_kw + trade_kw)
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
        "grid_kw": (inflow_kw - trade_kw + 0.0).tolist(),
        "notes": list(dict.fromkeys(notes)),
    }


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
    if any(settled["trade_kw"]) or settled["payment"]:
        print(
            f"On the metered flow the trades {either(settled['saving'], 'saved {}', 'lost {}')}; "
            f"on the planned flow they would have {either(plan['saving'], 'saved {}', 'lost {}')}."
        )
    else:
        print("There were no trades.")
