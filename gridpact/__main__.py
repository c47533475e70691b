"""`python -m gridpact`."""

import sys
from pathlib import Path

# `-m` puts the working folder first, where a user's own common.py would hide ours.
if sys.path and Path(sys.path[0]).resolve() == Path.cwd() != Path(__file__).resolve().parents[1]:
    del sys.path[0]

if __name__ == "__main__":
    from gridpact.cli import main

    main()
