from pathlib import Path
from typing import Annotated

import typer


def backup(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The state folder of a house or an agent.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="A new folder for the copy.")],
) -> None:
    """Copy a state folder, even while its service runs. To restore, use the copy as --state."""
    from gridpact.backup import copy_state

    days = copy_state(state, out)
    last = f", up to {days[-1]}" if days else ""
    print(f"{out} holds {len(days)} day{'s' * (len(days) != 1)}{last}. Keys are not part of a backup.")
