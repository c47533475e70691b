import pytest

pytest.register_assert_rewrite("tests.site.building", "tests.market.bars", "tests.processes")
