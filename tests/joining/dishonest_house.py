"""A house that enacts whatever is proposed, with nobody's consent. It is run as with_clock.py is."""

import runpy
from pathlib import Path

from clearinghouse.service.registrar import Registrar
from common.protocol.changes import Proposal

if __name__ == "__main__":
    Proposal.consents_needed = lambda *_: 0
    Registrar.awaited = lambda *_: []
    runpy.run_path(str(Path(__file__).parents[1] / "pilot" / "with_clock.py"), run_name="__main__")
