"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CommunityFile = Annotated[Path, typer.Argument(metavar="COMMUNITY", help="The community.toml file.")]
Date = Annotated[
    str, typer.Option("--date", metavar="YYYY-MM-DD", help="The day, in the community's time zone.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write the results.")]
Key = Annotated[Path, typer.Option("--key", metavar="FILE", help="The secret key that keygen wrote.")]
State = Annotated[Path, typer.Option("--state", metavar="DIR", help="Where to keep each day's records.")]
TranscriptFile = Annotated[
    Path | None, typer.Option("--transcript", metavar="FILE", help="Record all that the house receives.")
]
