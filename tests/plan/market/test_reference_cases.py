"""Every case day whose answer was computed independently, in both topologies."""

import json

import numpy as np
import pytest

from tests.plan.market.bars import Case
from tests.shared_material import SHARED, needs_shared

pytestmark = needs_shared

LARGE = ("homes-17", "pool-30", "quarter-hours-10")
DAYS = [
    pytest.param(
        path,
        date,
        expected,
        id=f"{path.parent.name}-{date}",
        marks=[pytest.mark.slow] * (path.parent.name in LARGE),
    )
    for path in sorted(SHARED.glob("cases/*/expected.json"))
    for date, expected in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize("topology", ["bilateral", "pool"])
@pytest.mark.parametrize(("path", "date", "expected"), DAYS)
def test_the_clearing_finds_the_known_costs_and_saving(path, date, expected, topology):
    case = Case.read(path.with_name("community.toml"), date, topology=topology)
    result = case.clear()
    assert len(result["slots"]) == expected["slots"]
    tolerance = 2e-4 + 1e-5 * np.mean(np.abs(list(expected["cost_alone"].values())))
    costs = {name: entry["cost_alone"] for name, entry in result["members"].items()}
    assert costs == pytest.approx(expected["cost_alone"], abs=tolerance)
    assert result["totals"]["saving"] == pytest.approx(expected["saving"], rel=1e-3)
    if "bystander" in costs:
        assert (result["members"]["bystander"]["trading"], result["members"]["bystander"]["payment"]) == (
            False,
            0,
        )
    case.check_against_central(result)
