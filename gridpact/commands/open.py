from pathlib import Path
from typing import Annotated

import typer


def open(
    state: Annotated[Path, typer.Option("--state", metavar="DIR", help="The agent's state folder.")],
    month: Annotated[
        str | None, typer.Option("--month", metavar="YYYY-MM", help="Open this month's sums of money.")
    ] = None,
    date: Annotated[
        str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="Open this day's line, in a dispute.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write it here, to be handed over.")
    ] = None,
) -> None:
    """In a sealed pool, open this member's money for a month, or its line of one day."""
    from common.errors import InputError
    from common.market.slots import parse_date
    from gridpact.money.opening import open_own_line, open_own_month

    if month and not date:
        print(open_own_month(state, month, out))
    elif date and out and not month:
        print(open_own_line(state, parse_date(date), out))
    else:
        raise InputError("give either --month, or --date with --out")
