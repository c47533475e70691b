import pytest

from tests.excerpts.pools import DAYS, EXCERPTS
from tests.sealed.pool import CHARGES, METERED, Pool


@pytest.fixture(scope="session", params=["open", "sealed"])
def pool(request, tmp_path_factory):
    """Five members, so three witnesses. It is only to be read."""
    pool = Pool(tmp_path_factory.mktemp("excerpts"), request.param, EXCERPTS + METERED + CHARGES)
    pool.clear(DAYS[0])
    pool.settle(DAYS[0])
    assert pool.refusals == []
    return pool
