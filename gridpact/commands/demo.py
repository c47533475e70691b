from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import Out
from gridpact.commands.run import run
from gridpact.examples import DEMO_DATES, Example


def demo(
    example: Annotated[Example, typer.Option(help="Which bundled community.")] = Example.THREE_MICROGRIDS,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Another day of its series.")] = None,
    out: Out = Path("gridpact-demo"),
) -> None:
    """Clear a day for three bundled microgrids on real series."""
    run(example.folder / "community.toml", date or DEMO_DATES[example], out)
