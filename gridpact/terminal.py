"""What the commands print on standard output."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_COLUMNS = {
    "cost_alone": "cost alone",
    "cost_operating": "operating cost",
    "payment": "payment",
    "cost_final": "final cost",
    "saving": "saving",
}


def money_decimals(amounts: Iterable[float]) -> int:
    """Cents, unless all the amounts are so small that cents would hide them."""
    return 4 if 0 < max(map(abs, amounts), default=0.0) < 1 else 2


def money(amount: float, decimals: int = 2) -> str:
    return f"{round(amount, decimals) + 0.0:,.{decimals}f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], footer: Sequence[str] = ()) -> None:
    """The first column is text, and the rest are numbers, which are never cut to fit."""
    table = Table(box=box.SIMPLE, show_footer=bool(footer), show_edge=False)
    for place, title in enumerate(header):
        foot = Text(footer[place] if footer else "")
        table.add_column(Text(title), foot, justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 240).print(table)


def print_result(result: Mapping[str, Any]) -> None:
    members, currency = result["members"], result["currency"]
    decimals = money_decimals(entry[key] for entry in members.values() for key in _COLUMNS)
    totals = {key: sum(entry[key] for entry in members.values()) for key in _COLUMNS}
    print(f"{result['community']}, {result['date']}, in {currency}\n")
    print_table(
        ["member", *_COLUMNS.values()],
        ([name, *(money(entry[key], decimals) for key in _COLUMNS)] for name, entry in members.items()),
        ["total", *(money(totals[key], decimals) for key in _COLUMNS)] if len(members) > 1 else (),
    )
    print()
    if result["status"] == "no_agreement":
        print("No agreement: the schedules are the stand-alone ones.")
    elif not any(entry["trading"] for entry in members.values()):
        print("Nothing is worth trading on this day: the schedules are the stand-alone ones.")
    else:
        # A share of a cost that is zero, negative or a mix of signs would mean nothing.
        costs = [entry["cost_alone"] for entry in members.values()]
        share = f" ({totals['saving'] / sum(costs):.1%})" if min(costs) >= 0 and sum(costs) > 0.01 else ""
        saving = money(totals["saving"], decimals)
        print(f"Trading saves {saving} {currency}{share}. A negative payment is received.")
        if fees := sum(entry["network_fee"] for entry in members.values()):
            print(f"Operating costs include {money(fees, decimals)} {currency} owed to the network operator.")
    if result["status"] == "agreed":
        rounds = result["rounds"]
        gap = max(math.ceil(result["optimality_gap"] * 1e4), 1) / 1e4  # rounded up, so that it stays a bound
        print(
            f"Agreed in {rounds['trading']} trading and {rounds['payment']} payment rounds, "
            f"proved within {gap:.4f} {currency} of the best schedule."
        )
