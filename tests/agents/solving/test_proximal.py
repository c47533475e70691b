from dataclasses import replace

import numpy as np
import pytest

from agents.solving import proximal
from agents.solving.exact import interior_point, scale
from agents.solving.program import Program

SLOTS = 96


def trading_battery():
    program = Program(SLOTS, 0.25)
    bought, sold, charge, discharge = (program.variables(0.0, 1.0, cost=0.01) for _ in range(4))
    energy = program.variables(0.0, 2.0)
    program.equate(energy - energy.previous(1.0) - 0.25 * (0.95 * charge - discharge))
    program.equate(bought - sold - charge + discharge)
    return scale(program.problem(), 1.0, 1.0), bought.columns, sold.columns


def rounds_of(problem, scaled, bought, sold):
    """Each round's trade, and that of an interior-point solve."""
    rng, zeros = np.random.default_rng(0), np.zeros(SLOTS)
    for number in range(1, 9):
        price = 1 + np.sin(np.arange(SLOTS) / 8) / 2 + rng.normal(0, 0.1 / number, SLOTS)
        sensitivity = 10 ** rng.uniform(-1, 1, SLOTS)
        x = problem.solve(price, zeros, sensitivity, 1e-7, zeros)
        slope, curvature = scaled.slope.copy(), scaled.curvature.copy()
        slope[bought], slope[sold] = slope[bought] + price, slope[sold] - price
        curvature[bought] = curvature[sold] = 1 / sensitivity
        best = interior_point(replace(scaled, slope=slope, curvature=curvature), 0 * slope).x
        yield x[bought] - x[sold], best[bought] - best[sold]


def test_osqp_alone_finds_a_batterys_trade_round_after_round(monkeypatch):
    monkeypatch.setattr(proximal, "interior_point", lambda *_: pytest.fail("OSQP did not finish"))
    battery = trading_battery()
    for found, best in rounds_of(proximal.TradeProblem(*battery), *battery):
        assert found == pytest.approx(best, abs=1e-4)


def test_a_round_that_osqp_leaves_unfinished_is_finished_all_the_same(monkeypatch):
    monkeypatch.setattr(proximal, "PASS_ITERATIONS", 1)
    battery = trading_battery()
    for found, best in rounds_of(proximal.TradeProblem(*battery), *battery):
        assert found == pytest.approx(best, abs=1e-4)
