import pytest

from tests.joining.street import Street
from tests.pilot.pilot import piloting, site_text


@pytest.fixture
def street(tmp_path):
    """A sealed pool of farm, mill and shop, not yet started."""
    with piloting(tmp_path) as pilot:
        pilot.add("shop", site_text(7))
        pilot.market += '\ntopology = "pool"\ncontracts = "sealed"'
        pilot.hand_out()
        yield Street(pilot)
