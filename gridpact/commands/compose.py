import shlex
from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Settle, is_service

Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The cluster's folder.")]
OneDay = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="Clear this day and stop. By default, every day.")
]
BaseImage = Annotated[
    str | None, typer.Option(metavar="IMAGE", help="Build on this. By default, the official Python image.")
]
Wheels = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Install the libraries from these wheels, with no index.")
]


def compose(
    community_file: CommunityFile,
    out: Folder,
    date: OneDay = None,
    base_image: BaseImage = None,
    wheels: Wheels = None,
    settle: Settle = False,
) -> None:
    """Write a Docker Compose cluster: a container for the house and one for each member."""
    from common.market.slots import parse_date
    from gridpact.compose.cluster import write_cluster

    day = None if is_service(date, settle) else parse_date(str(date))
    write_cluster(community_file, out, day, base_image, wheels, settle=settle)
    purpose = f"{'settle' if settle else 'clear'} {day}" if day else "start the daily services"
    print(f"Wrote the cluster to {out}. To {purpose}:\n\n  {shlex.quote(str(out.absolute() / 'run'))}")
