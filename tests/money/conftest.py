import sys

import pytest
import structlog

from gridpact.cli import main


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
