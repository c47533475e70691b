"""The schedule for a trade that is already agreed."""

import numpy as np
import pytest

from tests.agents.site.building import site
from tests.plan.market.bars import Case


def test_a_trade_within_rounding_of_the_whole_load_is_delivered():
    bought_kw = [0.0] * 7 + [6.999999995854338, 16.978005928879416, 20.0, 19.999992480329503]
    bought_kw += [19.99999953522108, 19.999998991096533, 19.999999720811275, 20.000000000000004]
    bought_kw += [19.99999736101303, 14.99999999980836, 6.000000000098367] + [0.0] * 6
    mill = site(load=20, grid={"import_limit_kw": 200, "export_limit_kw": 200})
    mill["renewables"] = [{"name": "roof", "available_kw": 0}]
    solver = Case.of({"farm": site(), "mill": mill}, trade_limit_kw=100).sites["mill"].solver
    assert solver.deliver(np.array([bought_kw])).cost == pytest.approx(0.3 * (24 * 20 - sum(bought_kw)))
