"""The `gridpact` command."""

import os
import signal
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from common.errors import EXIT_FAILURE, GridpactError, InputError, Interrupted
from common.system.logs import configure_logs, log
from gridpact.commands.series import OnceEach

app = typer.Typer(
    help="Day-ahead energy trading between microgrids that keep their data to themselves.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, keys among them
)
_COMMANDS = {
    "On one machine": ("demo", "init", "check", "series", "forecast", "run", "central", "study", "replay"),
    "In containers": ("live_demo", "compose"),
    "On separate machines": ("keygen", "house", "agent", "verify", "backup"),
    "Joining and leaving": ("invite", "join", "roster"),
    "Money": ("settle", "statement", "open", "audit", "shared", "allocation"),
}
_READ_SERIES = ("series", "settle", "audit")
for _panel, _names in _COMMANDS.items():
    for _name in _names:
        app.command(rich_help_panel=_panel, cls=OnceEach if _name in _READ_SERIES else None)(
            getattr(import_module(f"gridpact.commands.{_name}"), _name)
        )


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gridpact {version('gridpact')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _stop(number: int, _frame: object) -> NoReturn:
    name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
    raise Interrupted(f"interrupted by {name}")


def use_one_thread() -> None:
    """The matrices are small, and a pool of threads in each of many processes only gets in the way."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


def main() -> None:
    run_command(app)


def run_command(commands: typer.Typer) -> None:
    use_one_thread()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    configure_logs()
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    try:
        commands()
    except (GridpactError, Interrupted) as error:
        for problem in error.problems if isinstance(error, InputError) else (str(error),):
            log.error(problem)
        sys.exit(error.exit_status)
    except MemoryError:
        log.error("there is not enough memory; use smaller files or a shorter period")
        sys.exit(EXIT_FAILURE)
    except OSError as error:
        log.error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(EXIT_FAILURE)
