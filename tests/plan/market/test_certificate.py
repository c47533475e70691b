"""The proved gap never understates the distance from the optimum."""

import numpy as np
import pytest

from agents.plan import pace
from agents.solving.exact import scale
from clearinghouse.plan import trading
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community


@pytest.mark.parametrize("seed", range(4))
def test_a_clearing_stopped_far_too_early_still_owns_up_to_its_distance(seed, monkeypatch):
    monkeypatch.setattr(trading, "TOLERANCES", [0.3 / 4**tries for tries in range(6)])
    for side in (trading, pace):
        monkeypatch.setattr(side, "MAX_TRIES", 1)
    case = Case.of(**ordinary_community(seed, members=4), topology=["pool", "bilateral"][seed % 2])
    result, central = case.clear(), case.central()
    distance = case.objective(result) - case.objective(central)
    assert 1e-3 * central["totals"]["saving"] < distance <= result["optimality_gap"]


def test_the_bound_holds_for_any_multipliers_at_all():
    prepared = Case.of(**ordinary_community(1, members=2)).sites["site0"]
    closed = prepared.solver.trading([])
    rng = np.random.default_rng(0)
    best = prepared.solver.bound([], np.zeros((0, 24)))
    assert best == pytest.approx(prepared.alone.cost, rel=1e-7)
    for size in (0.01, 1, 100):
        multipliers = size * rng.normal(size=len(closed.floor))
        assert closed.dual_bound(multipliers) * closed.cost_unit <= prepared.alone.cost


def test_scaling_keeps_the_cost():
    prepared = Case.of(**ordinary_community(1, members=2)).sites["site1"]
    scaled = scale(prepared.model.problem, 17.0, 3.0)
    assert 3.0 * scaled.objective(prepared.alone.x / scaled.unit) == pytest.approx(prepared.alone.cost)
