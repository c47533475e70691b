from pathlib import Path
from typing import Annotated, Any

import typer

from gridpact.commands import series as reading


def _export_option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="If export is recorded apart")


def settle(
    result_file: Annotated[Path, typer.Argument(metavar="RESULT", help="The day's result.json.")],
    site: Annotated[Path, typer.Option("--site", metavar="FILE", help="The site file, for its tariff.")],
    meter: Annotated[
        Path, typer.Option("--meter", metavar="FILE", help="The site's net inflow from grid and members.")
    ],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The member, if the result has several.")
    ] = None,
    planned_prices: Annotated[
        bool, typer.Option("--planned-prices", help="Take buy and sell prices from the result.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    export_column: Annotated[
        str | None, _export_option("--export-column", "NAME", "Its column; --column is then the import.")
    ] = None,
    export_where: Annotated[
        list[str] | None, _export_option("--export-where", "COLUMN=VALUE", "Its rows, in place of --where.")
    ] = None,
    export_meter: Annotated[Path | None, _export_option("--export-meter", "FILE", "Its own file.")] = None,
    column: reading.Column = None,
    unit: reading.Unit = None,
    scale: reading.Scale = None,
    add: reading.Add = None,
    file_timezone: reading.FileTimezone = None,
    stamp: reading.Stamp = None,
    where: reading.Where = None,
    sheet: reading.Sheet = None,
    time_column: reading.TimeColumn = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    step_minutes: reading.StepMinutes = None,
    cumulative: reading.Cumulative = None,
    fill_gaps_minutes: reading.FillGapsMinutes = None,
    exchange_rate: reading.ExchangeRate = None,
    typical_year: reading.TypicalYear = False,
) -> None:
    """Work out what a day cost one member, from its meter."""
    from agents.site import SiteSource
    from common.files import json_text
    from common.logs import log
    from gridpact.money.plan import load_result
    from gridpact.money.settlement import print_settlement, settle_day

    shared: dict[str, Any] = {
        "unit": unit,
        "scale": scale,
        "file_timezone": file_timezone,
        "stamp": stamp,
        "sheet": sheet,
        "time_column": time_column,
        "date_order": date_order,
        "decimal": decimal,
        "step_minutes": step_minutes,
        "cumulative": cumulative,
        "fill_gaps_minutes": fill_gaps_minutes,
        "exchange_rate": exchange_rate,
        "typical_year": typical_year,
    }
    inflow = reading.series_from_options(meter, column=column, where=where, add=add, **shared)
    export = None
    if export_meter or export_column or export_where:
        export = reading.series_from_options(
            export_meter or meter, column=export_column or column, where=export_where or where, **shared
        )
    settled = settle_day(
        load_result(result_file), SiteSource.read(site), inflow, export, name, planned_prices
    )
    for note in settled["notes"]:
        log.warning(note)
    if as_json:
        print(json_text(settled))
    else:
        print_settlement(settled)
