"""On/off decisions in the rounds. Members buy at 0.30 and sell at 0.10."""

import numpy as np
import pytest

from tests.agents.site.building import hourly, site
from tests.agents.site.random_sites import random_equipment
from tests.plan.market.bars import Case

DRYER = {"preferred_kw": hourly(0, h19_21=2), "max_kw": 2, "discomfort": 0, "in_one_run": True}
CAR = {"capacity_kwh": 60, "charge_kw": 11, "min_charge_kw": 4}
CAR["stays"] = [{"arrive": "08:00", "depart": "18:00", "arrival_kwh": 40, "departure_kwh": 48}]


@pytest.mark.parametrize("topology", ["pool", pytest.param("bilateral", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("assets", "sun", "saving"),
    [
        ({"flexible_loads": DRYER}, hourly(0, h11_13=5), 4 * 0.2),
        ({"flexible_loads": DRYER | {"discomfort": 0.01}}, hourly(0, h11_13=5), 4 * 0.2 - 4 * 4 * 0.01),
        ({"flexible_loads": DRYER}, hourly(0, h8_16=0.5), 2 * 0.5 * 0.2),
        ({"flexible_loads": DRYER}, hourly(0, h9=2, h14=2), 2 * 0.2),
        ({"vehicles": CAR}, hourly(0, h13_15=5), 8 * 0.2),
        ({"vehicles": CAR}, hourly(0, h10_18=1), 2 * 0.2),
    ],
)
def test_a_run_moves_whole_to_a_neighbours_sun(assets, sun, saving, topology):
    case = Case.of({"home": site(**assets), "roof": site(sun=sun)}, topology=topology)
    for result in (case.clear(), case.central()):
        case.check(result)
        assert result["totals"]["saving"] == pytest.approx(saving, abs=1e-3)


def test_a_run_stays_where_moving_would_cost_more_than_a_thin_surplus_brings():
    # In parts it could take all 4 kWh of the sun. Whole it takes 1, worth 0.20, and minds that by 0.48.
    home = site(load=hourly(0, h6=1), flexible_loads=DRYER | {"discomfort": 0.03})
    case = Case.of({"home": home, "roof": site(sun=hourly(0, h6=1, h8_16=0.5))})
    for result in (case.clear(), case.central()):
        assert result["members"]["home"]["schedule"]["flexible_loads"]["it"] == pytest.approx(
            DRYER["preferred_kw"], abs=1e-4
        )
        assert result["totals"]["saving"] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_communities_with_all_equipment_clear_and_never_beat_the_central_search(seed):
    rng = np.random.default_rng(seed)
    case = Case.of({name: random_equipment(rng) for name in "abc"}, topology="pool")
    result, central = case.clear(), case.central()
    case.check(central)
    turnover = sum(abs(entry["cost_alone"]) for entry in central["members"].values())
    assert result["totals"]["saving"] <= central["totals"]["saving"] + 0.005 * turnover
