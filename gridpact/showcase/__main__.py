"""The demo's parties, each a process. The house and the agents are the real services on the demo's clock."""

from pathlib import Path
from typing import Annotated

import typer

from gridpact.cli import run_command
from gridpact.commands._options import CommunityFile, Key, State, until_stopped
from gridpact.showcase.clock import FileClock

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
_PORT = 1883


@app.callback()
def _clock(context: typer.Context, clock: Path) -> None:
    context.obj = FileClock(clock)


@app.command()
def house(
    context: typer.Context, community_file: CommunityFile, key: Key, state: State, status: str | None = None
) -> None:
    with until_stopped(service=True):
        from clearinghouse.service.daily import serve
        from clearinghouse.service.one_day import HouseOptions

        serve(HouseOptions(community_file, key, state, None, None, status), context.obj)


@app.command()
def agent(
    context: typer.Context,
    community_file: CommunityFile,
    key: Key,
    state: State,
    name: Annotated[str, typer.Option("--name")],
    site: Annotated[Path, typer.Option("--site")],
) -> None:
    with until_stopped(service=True):
        from agents.service.daily import AgentService
        from common.system.files import exclusive
        from common.system.service import Settings
        from gridpact.report import write_report

        service = AgentService(
            Settings(community_file, key), name, site, state, None, write_report, context.obj
        )
        with exclusive(state):
            service.run()


@app.command()
def homes(context: typer.Context, broker: str, port: int = _PORT) -> None:
    with until_stopped(service=True):
        from gridpact.showcase.homes import run_homes

        run_homes(broker, port, context.obj)


@app.command()
def narrator(
    context: typer.Context, broker: str, states: Path, port: int = _PORT, seconds_an_hour: float = 0.0
) -> None:
    from gridpact.showcase.conductor import Conductor
    from gridpact.showcase.narrator import Narrator

    with Conductor(broker, port, context.obj) as conductor:
        Narrator(conductor, states, seconds_an_hour).tell()


if __name__ == "__main__":
    run_command(app)
