"""The options of a command that reads a meter's file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from common.errors import InputError
from gridpact.commands.series import series_from_options, with_flags

if TYPE_CHECKING:
    from common.market.slots import Day, Vector


def _export_option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="If export is recorded apart")


MeterFile = Annotated[
    Path, typer.Option("--meter", metavar="FILE", help="The site's net inflow from grid and members.")
]
ExportColumn = Annotated[
    str | None, _export_option("--export-column", "NAME", "Its column; --column is then the import.")
]
ExportWhere = Annotated[
    list[str] | None, _export_option("--export-where", "COLUMN=VALUE", "Its rows, in place of --where.")
]
ExportMeter = Annotated[Path | None, _export_option("--export-meter", "FILE", "Its own file.")]


def meter_reader(
    meter: Path,
    export_meter: Path | None,
    export_column: str | None,
    export_where: list[str] | None,
    options: dict[str, Any],
) -> Callable[["Day", Callable[[str], None]], "Vector"]:
    """What reads a day's net inflow, and names the flags in its warnings and errors."""
    from agents.series import SeriesContext
    from agents.settle.meter import read_inflow

    inflow, export = series_from_options(meter, **options), None
    if export_meter or export_column or export_where:
        apart: dict[str, Any] = {
            "column": export_column or options["column"],
            "where": export_where or options["where"],
            "add": None,
        }
        export = series_from_options(export_meter or meter, **options | apart)

    def read(day: "Day", warn: Callable[[str], None]) -> "Vector":
        try:
            return read_inflow(
                inflow, export, SeriesContext(day, Path(), None, lambda text: warn(with_flags(text)))
            )
        except InputError as error:
            problems = (
                text.replace("leave out the export", "leave out the --export options")
                for text in error.problems
            )
            raise InputError(*map(with_flags, problems)) from None

    return read
