"""The real command, with services that read the time from a file: with_clock.py FILE SKEW ARGUMENTS..."""

import functools
import importlib
import sys
from pathlib import Path

from gridpact.cli import main

if __name__ == "__main__":
    file, skew = Path(sys.argv.pop(1)), float(sys.argv.pop(1))
    service = importlib.import_module(f"gridpact.remote.{sys.argv[1]}_service")
    service.serve = functools.partial(service.serve, clock=lambda: float(file.read_text()) + skew)
    main()
