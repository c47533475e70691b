"""`gridpact series`, and the options of every command that reads a series from a file."""

import inspect
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from common.errors import InputError

if TYPE_CHECKING:
    from agents.series import FileSeries
    from common.market.slots import Day, Vector


# The type, metavar and help of each. Its flag is its name, with dashes.
_OPTIONS: dict[str, tuple[type, str | None, str]] = {
    "column": (list[str], "NAME", "The column of values, by name or position. Repeat it to add up."),
    "unit": (str, "UNIT", "Such as W, kWh, EUR/MWh or p/kWh."),
    "scale": (float, "NUMBER", "Multiply the converted values by this."),
    "add": (float, "NUMBER", "Then add this, in kW or price per kWh."),
    "file_timezone": (str, "ZONE", "The zone of times that have no offset, or one like +10:00."),
    "stamp": (str, "start|end", "Which edge of its interval a time marks."),
    "where": (list[str], "COLUMN=VALUE", "Keep only these rows. May be repeated."),
    "sheet": (str, "NAME", "The workbook's sheet, or the JSON file's list."),
    "table": (str, "N", "Of tables one under another, by position or title."),
    "time_column": (list[str], "NAME", "The column of times. Repeat it for date and time."),
    "date_order": (str, "dmy|mdy|ymd", "How to read 01/02/2025."),
    "decimal": (str, ".|,", "The decimal mark, to read 1.234."),
    "step_minutes": (float, "NUMBER", "How long a row lasts at most."),
    "cumulative": (bool, None, "Whether the values are a meter's counter."),
    "fill_gaps_minutes": (float, "NUMBER", "Fill gaps that are no longer than this."),
    "gaps": (str, "zero", "Blank cells and missing rows mean that nothing flowed."),
    "exchange_rate": (float, "NUMBER", "What one of the file's currency is worth in yours."),
    "typical_year": (bool, None, "Lay the file's year on any other."),
}


class OnceEach(TyperCommand):
    """Refuses an option that is given twice, where Typer would keep the last in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            if given.count(option) > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} is given {given.count(option)} times; give it once")
        return super().parse_args(ctx, args)


def reads_a_series(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the command's `**options` as those above. They go to `series_from_options`."""
    *parameters, _ = inspect.signature(command).parameters.values()
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = f"--{name.replace('_', '-')}" + "/--no-cumulative" * (name == "cumulative")
        option = typer.Option(
            flag, metavar=metavar, help=text, show_default=False, rich_help_panel="Reading the file"
        )
        typed = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=typed)
        )
    vars(command)["__signature__"] = inspect.Signature(parameters)
    return command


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


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _written_out(text: str, day: "Day", options: dict[str, Any]) -> "Vector":
    from agents.series import SeriesContext, resolve
    from agents.series.spec import as_series
    from common.system.tomlfile import parse_toml

    if given := [key for key, value in options.items() if value is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} is for a file; write it as a key of the series")
    try:
        wanted = as_series(parse_toml(f"series = {text}", "the series")["series"])
    except ValueError as error:
        raise InputError(str(error)) from None
    return resolve(wanted, None, SeriesContext(day, Path(), None, _warn))


@reads_a_series
def series(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A CSV, TSV, xlsx, XML or JSON export, or a feed or timetable as in a site file.",
        ),
    ],
    date: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The day to show.")],
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="The community's zone, such as Europe/Berlin.")
    ],
    slot_minutes: Annotated[int, typer.Option(metavar="N", help="The length of a slot.")] = 60,
    **options: Any,
) -> None:
    """Show how a file is read: one day as CSV, in kW or price per kWh."""
    from agents.series import SeriesContext, examine
    from common.market.slots import Day, parse_date

    day = Day(parse_date(date), timezone, slot_minutes)
    starts = day.starts
    if re.match(r"\s*[\[{].*=", file, re.DOTALL) and not os.path.exists(file):  # noqa: PTH110 (it may be too long)
        values, account = _written_out(file, day, options), dict[str, str]()
    else:
        wanted = series_from_options(Path(file), **options)
        try:
            context = SeriesContext(day, Path(), None, lambda text: _warn(with_flags(text)))
            values, account = examine(wanted, context)
        except InputError as error:
            raise InputError(*map(with_flags, error.problems)) from None
    for what, taken in account.items():
        print(f"{what + ':':8}{taken}", file=sys.stderr)
    print("start,value")
    for start, value in zip(starts, values, strict=True):
        print(f"{start.isoformat()},{value + 0.0:.12g}")
