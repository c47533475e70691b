from pathlib import Path
from typing import Annotated

import typer


def statement(
    state: Annotated[
        Path, typer.Option("--state", metavar="DIR", help="The state folder of the house or of an agent.")
    ],
    month: Annotated[str, typer.Option("--month", metavar="YYYY-MM", help="The month of the traded days.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Also write it here, as CSV and HTML.")
    ] = None,
    decimals: Annotated[
        int | None,
        typer.Option(min=0, max=9, metavar="N", help="Round to this, and not to the minor unit."),
    ] = None,
    direct: Annotated[
        bool, typer.Option("--direct", help="Members pay each other, and not the community's account.")
    ] = False,
    opening: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="A sealed member's month, from `gridpact open`. Repeat it for each."
        ),
    ] = None,
    pay_opened: Annotated[
        bool, typer.Option("--pay-opened", help="List the transfers of those who have opened a sealed month.")
    ] = False,
) -> None:
    """Add up a month: a member's bill, or for the house every bill and the list of transfers."""
    from common.errors import GridpactError
    from common.system.logs import log
    from gridpact.money.books import is_house, read_month
    from gridpact.money.documents import write_statement
    from gridpact.money.statement import draw_up
    from gridpact.money.terminal import print_statement
    from gridpact.money.unsealing import unseal

    days = read_month(state, month)
    drawn = draw_up(
        month, days, is_house(state), decimals, direct, unseal(state, month, days, opening or ()), pay_opened
    )
    for note in drawn.notes:
        log.warning(note)
    if out:
        log.info(f"wrote {', '.join(write_statement(drawn, out))} to {out}")
    print_statement(drawn)
    if dates := ", ".join(day.date for day in drawn.in_doubt):
        raise GridpactError(
            f"the statement is incomplete: money may be owed for {dates}. "
            "Mend what it lists, from a backup if need be, and do not pay from it until then"
        )
    if drawn.waits_for:
        raise GridpactError(
            f"the statement is incomplete: it lacks the amounts of {len(drawn.waits_for)} of the members. "
            "An agent's service opens a month once it is over and settled, and `gridpact open` writes "
            "a file for --opening. To go on without them, give --pay-opened"
        )
