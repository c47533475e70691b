import numpy as np
import pytest
from scipy import sparse

from agents.solving.exact import SNAP, Scaled, least_cost


def test_many_tiny_values_in_one_row_do_not_make_a_problem_infeasible():
    count, each = 200, SNAP / 2
    zeros, total = np.zeros(count), np.array([count * each])
    row = sparse.coo_matrix(np.ones((1, count)))
    scaled = Scaled(zeros + 1, 1.0, zeros + 1, zeros, 0.0, zeros, zeros + 1, row, total, total)
    assert least_cost(scaled, zeros).sum() == pytest.approx(total[0], rel=0.01)
