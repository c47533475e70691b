import pytest

from tests.agents.site.building import solve_agent, solve_reference


@pytest.fixture(params=[solve_agent, solve_reference], ids=["agent", "reference"])
def solve(request):
    """A site's audited cost and schedule alone, from each of the two programs in turn."""
    return request.param
