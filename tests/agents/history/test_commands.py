"""The commands that meet a "live" site away from its agent's service."""

import csv

import pytest
import tomlkit

from gridpact.backup import copy_state
from tests import processes
from tests.agents.history.home import DAY, TABLES, record

pytestmark = pytest.mark.slow


@pytest.fixture
def community(tmp_path):
    (tmp_path / "home.toml").write_text(tomlkit.dumps(TABLES))
    return processes.keyed_community(tmp_path, {"home": "home.toml"})


def test_a_new_site_can_be_checked(community):
    done = processes.gridpact("check", community, "--date", DAY.date)
    assert "checked with those powers at 0" in done.stderr


def test_its_forecast_is_shown_from_a_backup_of_its_history(community, tmp_path):
    record(tmp_path / "state", -58, -10)
    (tmp_path / "state/service.json").write_text("{}")
    copy_state(tmp_path / "state", tmp_path / "copy")
    options = ["forecast", community, "--date", DAY.date, "--name", "home", "--out", tmp_path / "out"]
    assert "--state" in processes.gridpact(*options, expect=2).stderr
    processes.gridpact(*options, "--state", tmp_path / "copy")
    with (tmp_path / "out/forecast.csv").open() as file:
        assert {round(float(row["forecast"]), 3) for row in csv.DictReader(file)} == {0.0, 0.5, 2.0, 3.0}
