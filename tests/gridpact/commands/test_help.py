import pytest
from typer.testing import CliRunner

from gridpact.cli import app

COMMANDS = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_command_explains_itself(command):
    shown = CliRunner().invoke(app, [*command.split(), "--help"], catch_exceptions=False)
    assert shown.exit_code == 0
    assert all(word in shown.output for word in (["Usage", command] if command else COMMANDS))
