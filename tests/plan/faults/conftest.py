import contextlib

import pytest

from tests.plan.faults.pilot import Pilot


@pytest.fixture
def new_pilot(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **market: stack.enter_context(
            contextlib.closing(Pilot(tmp_path, *arguments, **market))
        )
