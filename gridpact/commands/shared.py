from pathlib import Path
from typing import Annotated

import typer


def shared(
    state: Annotated[Path, typer.Option("--state", metavar="DIR", help="This member's state folder.")],
    month: Annotated[str, typer.Option("--month", metavar="YYYY-MM", help="The month of the shared days.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The JSON file to write.")],
    meter_id: Annotated[
        str | None, typer.Option(metavar="ID", help="The meter's number at the network operator.")
    ] = None,
) -> None:
    """Export a member's shared energy, slot by slot, for `allocation`."""
    from common.system.files import write_json
    from common.system.logs import log
    from gridpact.money.allocation import export_shared
    from gridpact.report.terminal import print_text

    export = export_shared(state, month, meter_id, log.warning)
    write_json(out, export.model_dump())
    print_text(
        f"Wrote {len(export.days)} of the days of {month} to {out}. Whoever gets it learns "
        f"what {export.member} took, gave and "
        "fed in, in every slot, which is much of its meter. Give it only to the "
        "person who makes the allocation keys."
    )
