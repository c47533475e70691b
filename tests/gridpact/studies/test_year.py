import json

import pytest

import gridpact
from tests.shared_material import SHARED, needs_shared

CASE = SHARED / "cases/three-microgrids"


@needs_shared
@pytest.mark.slow
def test_every_day_of_2016_clears_close_to_the_central_saving_with_nobody_worse_off():
    community = gridpact.load_community(CASE / "community.toml")
    studies = [
        gridpact.run_study(community, "2016-01-01", "2016-12-31", central=each) for each in (False, True)
    ]
    assert [study.bad_days.to_dict("records") for study in studies] == [[], []]
    saving, best = (study.days.groupby("date")["saving"].sum() for study in studies)
    assert len(saving) == 366
    assert list(best.index[(saving - best).abs() > (1e-3 * best).clip(lower=0.01)]) == []
    assert (studies[0].days["cost_final"] <= studies[0].days["cost_alone"]).all()
    for date, expected in json.loads((CASE / "expected.json").read_text()).items():
        assert saving[date] == pytest.approx(expected["saving"], rel=1e-3)
