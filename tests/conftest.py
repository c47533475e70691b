import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.site.building", "tests.market.bars", "tests.processes")

# Speed belongs in the benchmarks: a busy machine must not fail a property.
settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")
