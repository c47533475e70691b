import sys

import pytest
import structlog

from gridpact.cli import main
from tests.gridpact.money.books import Books


@pytest.fixture
def command(capsys, monkeypatch):
    """The command's own entry point, in this process to save its start-up time."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments, expect=0):
        monkeypatch.setattr(sys, "argv", ["gridpact", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == expect, printed.err
        return printed

    logging = structlog.get_config()
    yield run
    structlog.configure(**logging)


@pytest.fixture
def books(tmp_path):
    return Books(tmp_path)


@pytest.fixture
def draw(command, tmp_path):
    def run(state, *more, month="2026-03", expect=0):
        arguments = "--state", state, "--month", month, "--out", tmp_path / "out"
        return command("statement", *arguments, *more, expect=expect), tmp_path / "out"

    return run
