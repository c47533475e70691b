"""The real command, with services that read the time from a file: with_clock.py FILE SKEW ARGUMENTS..."""

import functools
import importlib
import sys
from pathlib import Path

from gridpact.cli import main

if __name__ == "__main__":
    file, skew = Path(sys.argv.pop(1)), float(sys.argv.pop(1))
    if sys.argv[1] == "house":
        module, name = importlib.import_module("clearinghouse.service.daily"), "serve"
    else:
        module, name = importlib.import_module("agents.service.daily"), "AgentService"
    setattr(
        module, name, functools.partial(getattr(module, name), clock=lambda: float(file.read_text()) + skew)
    )
    main()
