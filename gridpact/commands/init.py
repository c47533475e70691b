import shlex
from pathlib import Path
from typing import Annotated

import typer

from gridpact.examples import DEMO_DATES, Example


def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it.")],
    example: Annotated[
        Example, typer.Option(help="Which bundled community to start from.")
    ] = Example.STARTER,
) -> None:
    """Write a commented, runnable community to edit."""
    from common.errors import InputError
    from common.system.files import make_folder, write_atomically

    sources = [path for path in sorted(example.folder.rglob("*")) if path.is_file()]
    copies = {folder / source.relative_to(example.folder): source for source in sources}
    if taken := [str(path) for path in copies if path.exists()]:
        raise InputError(f"{', '.join(taken)} would be overwritten; choose a new folder")
    make_folder(folder)
    for path, source in copies.items():
        write_atomically(path, source.read_text(encoding="utf-8"))
    community = shlex.quote(str(folder / "community.toml"))
    print(f"Wrote {len(copies)} files to {folder}.")
    if example is Example.STARTER:
        print(
            "The market is a pool, because there the clearing house sees only masked sums of the proposals."
        )
    print(f"\n  gridpact check {community} --date {DEMO_DATES[example]}")
    print(f"  gridpact run {community} --date {DEMO_DATES[example]} --out {shlex.quote(str(folder / 'out'))}")
