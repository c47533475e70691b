from pathlib import Path
from typing import Annotated, Any

import typer

from gridpact.commands import series as reading
from gridpact.commands._meter import ExportColumn, ExportMeter, ExportWhere, MeterFile, meter_reader


@reading.reads_a_series
def audit(
    settlement_file: Annotated[
        Path, typer.Argument(metavar="SETTLEMENT", help="A settlement-N.json, in its day's folder.")
    ],
    readings: Annotated[
        Path,
        typer.Option("--readings", metavar="FILE", help="The readings-….json that the member hands over."),
    ],
    meter: MeterFile,
    tolerance_kwh: Annotated[
        float, typer.Option(min=0, metavar="KWH", help="How far a slot's readings may differ.")
    ] = 0.01,
    export_column: ExportColumn = None,
    export_where: ExportWhere = None,
    export_meter: ExportMeter = None,
    **options: Any,
) -> None:
    """Check the readings that a member was settled on against the network operator's."""
    from gridpact.money.audit import audit_readings
    from gridpact.report.terminal import print_text

    read_meter = meter_reader(meter, export_meter, export_column, export_where, options)
    print_text(audit_readings(settlement_file, readings, read_meter, tolerance_kwh))
