"""`gridpact series`, and the options of every command that reads a series from a file.

Such a command declares its parameters with the aliases below, under the names that `series` gives them,
and hands them to `series_from_options`.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from common.errors import InputError

if TYPE_CHECKING:
    from agents.series import FileSeries


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, show_default=False, rich_help_panel="Reading the file"
    )


Column = Annotated[str | None, _option("--column", "NAME", "The column of values, by name or position.")]
Unit = Annotated[str | None, _option("--unit", "UNIT", "Such as W, kWh, EUR/MWh or p/kWh.")]
Scale = Annotated[float | None, _option("--scale", "NUMBER", "Multiply the converted values by this.")]
Add = Annotated[float | None, _option("--add", "NUMBER", "Then add this, in kW or price per kWh.")]
FileTimezone = Annotated[
    str | None,
    _option("--file-timezone", "ZONE", "The zone of times that have no offset, or one like +10:00."),
]
Stamp = Annotated[str | None, _option("--stamp", "start|end", "Which edge of its interval a time marks.")]
Where = Annotated[
    list[str] | None, _option("--where", "COLUMN=VALUE", "Keep only these rows. May be repeated.")
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The workbook's sheet, or the JSON file's list.")]
TimeColumn = Annotated[
    list[str] | None, _option("--time-column", "NAME", "The column of times. Repeat it for date and time.")
]
DateOrder = Annotated[str | None, _option("--date-order", "dmy|mdy|ymd", "How to read 01/02/2025.")]
Decimal = Annotated[str | None, _option("--decimal", ".|,", "The decimal mark, to read 1.234.")]
StepMinutes = Annotated[float | None, _option("--step-minutes", "NUMBER", "How long a row lasts at most.")]
Cumulative = Annotated[
    bool | None, _option("--cumulative/--no-cumulative", None, "Whether the values are a meter's counter.")
]
FillGapsMinutes = Annotated[
    float | None, _option("--fill-gaps-minutes", "NUMBER", "Fill gaps that are no longer than this.")
]
ExchangeRate = Annotated[
    float | None, _option("--exchange-rate", "NUMBER", "What one of the file's currency is worth in yours.")
]
TypicalYear = Annotated[bool, _option("--typical-year", None, "Lay the file's year on any other.")]


def series_from_options(
    file: Path, *, file_timezone: str | None = None, where: list[str] | None = None, **keys: object
) -> "FileSeries":
    """The series that the options describe. `keys` are the other options, named as in a site file."""
    from agents.series.spec import file_series

    conditions: dict[str, list[str]] = {}
    for condition in where or []:
        name, equals, value = condition.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--where {condition!r} is not COLUMN=VALUE")
        conditions.setdefault(name.strip(), []).append(value)
    keys |= {"file": str(file), "timezone": file_timezone, "where": conditions}
    try:
        return file_series({key: value for key, value in keys.items() if value is not None})
    except ValueError as error:
        raise InputError(with_flags(str(error))) from None


def with_flags(message: str) -> str:
    """A message about a series' keys, with the flags that stand for those it names."""
    import re

    from agents.series import FileSeries

    keys = [
        key
        for key in FileSeries.model_fields
        if re.search(
            rf"\b{key}\b" if "_" in key else rf"^{key}\b| {key} = |(set|check|and|use) {key}\b|`{key}`",
            message,
        )
    ]
    flags = [
        {"timezone": "--file-timezone", "where": "--where COLUMN=VALUE"}.get(key, f"--{key}") for key in keys
    ]
    named = ", ".join(flag.replace("_", "-") for flag in flags if flag != "--file")
    return f"{message} (here: {named})" if named else message


def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx, XML or JSON export.")],
    date: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The day to show.")],
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="The community's zone, such as Europe/Berlin.")
    ],
    slot_minutes: Annotated[int, typer.Option(metavar="N", help="The length of a slot.")] = 60,
    column: Column = None,
    unit: Unit = None,
    scale: Scale = None,
    add: Add = None,
    file_timezone: FileTimezone = None,
    stamp: Stamp = None,
    where: Where = None,
    sheet: Sheet = None,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    step_minutes: StepMinutes = None,
    cumulative: Cumulative = None,
    fill_gaps_minutes: FillGapsMinutes = None,
    exchange_rate: ExchangeRate = None,
    typical_year: TypicalYear = False,
) -> None:
    """Show how a file is read: one day as CSV, in kW or price per kWh."""
    from agents.series import SeriesContext, examine
    from common.slots import Day, parse_date

    day = Day(parse_date(date), timezone, slot_minutes)
    starts = day.starts
    wanted = series_from_options(
        file,
        column=column,
        unit=unit,
        scale=scale,
        add=add,
        file_timezone=file_timezone,
        stamp=stamp,
        where=where,
        sheet=sheet,
        time_column=time_column,
        date_order=date_order,
        decimal=decimal,
        step_minutes=step_minutes,
        cumulative=cumulative,
        fill_gaps_minutes=fill_gaps_minutes,
        exchange_rate=exchange_rate,
        typical_year=typical_year,
    )

    def warn(text: str) -> None:
        print(f"warning: {with_flags(text)}", file=sys.stderr)

    try:
        values, account = examine(wanted, SeriesContext(day, Path(), None, warn))
    except InputError as error:
        raise InputError(*map(with_flags, error.problems)) from None
    for what, taken in account.items():
        print(f"{what + ':':8}{taken}", file=sys.stderr)
    print("start,value")
    for start, value in zip(starts, values, strict=True):
        print(f"{start.isoformat()},{value + 0.0:.12g}")
