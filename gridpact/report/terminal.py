"""What the commands print on standard output."""

import math
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.site.model import SWITCHES_AS_GIVEN
from gridpact.report.savings import account, bears_a_deficit, plan_caveat

_COLUMNS = {
    "cost_alone": "cost alone",
    "cost_operating": "operating cost",
    "payment": "payment",
    "cost_final": "final cost",
    "saving": "saving",
}
USUAL_COLUMNS = 80
_LEAST_NAME, _GAP = 10, 3  # characters: a name may fold beyond the first; and between two columns


def money(amount: float, decimals: int = 2) -> str:
    return f"{amount:z,.{decimals}f}"


def money_decimals(amounts: Iterable[float]) -> int:
    """Cents, unless all the amounts are so small that cents would hide them."""
    return 4 if 0 < max(map(abs, amounts), default=0.0) < 1 else 2


def print_text(text: str) -> None:
    """In lines that fit, with no number broken. Another party's text must not steer the terminal."""
    width = shutil.get_terminal_size((USUAL_COLUMNS, 1)).columns
    body = text.strip("\n")
    plain = "".join(character if character.isprintable() else " " for character in body)
    indent = "    " * plain.startswith(" ")
    lines = textwrap.fill(
        plain, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    print("\n" * text.startswith("\n") + lines + "\n" * text.endswith("\n"))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], footer: Sequence[str] = (), piped_columns: int = 240
) -> None:
    """The first column is text, and the rest are numbers. If they do not fit abreast, each gets a line."""
    console, body = Console(width=None if sys.stdout.isatty() else piped_columns), list(rows)
    every = [*body, footer] if footer else body
    widths = [
        max(map(cell_len, [*title.split(), *(row[at] for row in every), ""]))
        for at, title in enumerate(header)
    ]
    if min(widths[0], _LEAST_NAME) + sum(widths[1:]) + _GAP * len(widths) > console.width:
        for name, *cells in every:
            console.print(Text(name))
            for title, cell in zip(header[1:], cells, strict=True):
                console.print(Text(f"  {title}: {cell}" * bool(cell)), end="\n" * bool(cell), soft_wrap=True)
        return
    # Spare room goes to the names first, and then to titles that would take two lines.
    spare = console.width - sum(widths) - _GAP * len(widths)
    widths[0], spare = widths[0] + min(spare, 0), max(spare, 0)
    table = Table(box=box.SIMPLE, show_footer=bool(footer), show_edge=False)
    for place, (title, width) in enumerate(zip(header, widths, strict=True)):
        more = lacking if 0 < (lacking := cell_len(title) - width) <= spare else 0
        foot, spare = Text(footer[place] if footer else ""), spare - more
        table.add_column(
            Text(title), foot, justify="right" if place else "left", overflow="fold", width=width + more
        )
    for row in body:
        table.add_row(*map(Text, row))
    console.print(table)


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
        share = f" ({of_cost})" if (of_cost := account(list(members.values())).share) else ""
        saving = money(totals["saving"], decimals)
        if bears_a_deficit(result):
            cost = money(-totals["saving"], decimals)
            print_text(
                f"Keeping to the transformer's limit costs {cost} {currency} more than standing alone, which "
                "ignores it. A negative payment is received."
            )
        else:
            print(f"Trading saves {saving} {currency}{share}. A negative payment is received.")
        if fees := sum(entry["network_fee"] for entry in members.values()):
            print(
                f"Operating costs include {money(fees, decimals)} {currency} of fees "
                "and taxes on shared energy."
            )
        if caveat := plan_caveat(result, decimals):
            print_text(caveat)
    if result["status"] == "agreed":
        rounds = result["rounds"]
        gap = max(math.ceil(result["optimality_gap"] * 1e4), 1) / 1e4  # rounded up, so that it stays a bound
        notes = (note for entry in members.values() for note in entry["notes"])
        scope = " with these on/off decisions" * any(SWITCHES_AS_GIVEN in note for note in notes)
        print(
            f"Agreed in {rounds['trading']} trading and {rounds['payment']} payment rounds, "
            f"proved within {gap:.4f} {currency} of the best schedule{scope}."
        )
