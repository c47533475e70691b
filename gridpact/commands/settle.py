from pathlib import Path
from typing import Annotated, Any

import typer

from gridpact.commands import series as reading
from gridpact.commands._meter import ExportColumn, ExportMeter, ExportWhere, MeterFile, meter_reader


@reading.reads_a_series
def settle(
    result_file: Annotated[Path, typer.Argument(metavar="RESULT", help="The day's result.json.")],
    site: Annotated[Path, typer.Option("--site", metavar="FILE", help="The site file, for its tariff.")],
    meter: MeterFile,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The member, if the result has several.")
    ] = None,
    agreement: Annotated[
        Path | None,
        typer.Option(
            "--agreement", metavar="FILE", help="The day's agreement.json, if it is not beside the result."
        ),
    ] = None,
    planned_prices: Annotated[
        bool, typer.Option("--planned-prices", help="Take buy and sell prices from the result.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    export_column: ExportColumn = None,
    export_where: ExportWhere = None,
    export_meter: ExportMeter = None,
    **options: Any,
) -> None:
    """Work out what a day cost one member, from its meter."""
    from agents.site.file import SiteSource
    from common.system.files import json_text
    from common.system.logs import log
    from gridpact.money.plan import load_result
    from gridpact.money.settlement import print_settlement, settle_day

    read_meter = meter_reader(meter, export_meter, export_column, export_where, options)
    result = load_result(result_file, agreement, log.warning)
    folder = (agreement or result_file.resolve()).parent
    settled = settle_day(result, SiteSource.read(site), read_meter, folder, name, planned_prices)
    for note in settled["notes"]:
        log.warning(note)
    if as_json:
        print(json_text(settled))
    else:
        print_settlement(settled)
