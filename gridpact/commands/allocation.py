from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Layout(StrEnum):
    CSV = "csv"
    ENEDIS = "enedis"


def allocation(
    files: Annotated[
        list[Path], typer.Argument(metavar="EXPORT...", help="The files that `shared` wrote, one a member.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The file of keys to write.")],
    layout: Annotated[
        Layout, typer.Option(help="enedis: the French dynamic keys, unverified against Enedis.")
    ] = Layout.CSV,
) -> None:
    """Join members' exports into allocation keys by slot, for a network operator."""
    from common.errors import InputError
    from common.system.files import write_atomically, write_csv
    from common.system.logs import log
    from common.system.settlements import load_record
    from gridpact.money.allocation import Export, enedis_lines, join, plain_rows
    from gridpact.report.terminal import print_text

    if out.resolve() in [file.resolve() for file in files]:
        raise InputError(f"--out {out} is one of the exports; choose another name")
    exports = [load_record(Export, file, InputError) for file in files]
    days = join(exports, log.warning)
    if layout is Layout.ENEDIS:
        write_atomically(out, "".join(enedis_lines(exports, days)))
        log.warning(
            "this layout follows a public sample, and is unverified against Enedis; "
            "check it before you rely on it"
        )
    else:
        write_csv(out, plain_rows(exports, days))
    print_text(
        f"Wrote the keys of {len(exports)} members for {len(days)} of the days of "
        f"{exports[0].month} to {out}. "
        "They show each member's share in every slot, so give them only to the network operator."
    )
