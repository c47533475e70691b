import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.agents.site.building", "tests.plan.market.bars", "tests.processes")

pytest_plugins = ["tests.pilot.pilot"]  # its fixture serves the tests of both services

# Speed belongs in the benchmarks: a busy machine must not fail a property.
settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")
