import re
import sys

import pytest

from tests.deploy.broker_image import build_broker_image
from tests.deploy.containers import docker


@pytest.mark.docker
def test_one_command_shows_a_day_being_planned_steered_and_settled_and_leaves_nothing(cluster):
    options = ["--out", cluster.folder.parent, "--broker-image", build_broker_image(), *cluster.image_options]
    cluster.environment["GRIDPACT_SECONDS_AN_HOUR"] = "0"
    cluster.start([sys.executable, "-m", "gridpact", "live-demo", *options])
    told = cluster.finish()
    assert re.findall(r"^\d\. (\w+)", told, re.MULTILINE) == ["RECORD", "PLAN", "STEER", "SETTLE"]
    prices = [float(price) for price in re.findall(r":00 +(0\.\d+) +[+-]", told)]
    assert len(prices) >= 20 and min(prices) < 0.15 and max(prices) > 0.28
    assert float(re.search(r"Sharing saved the street ([\d.]+) EUR", told)[1]) > 2
    assert "Traceback" not in (cluster.folder / "containers.log").read_text()
    project = (cluster.folder / ".env").read_text().strip().partition("=")[2]
    ours = f"--filter=label=com.docker.compose.project={project}"
    assert docker("ps", "--all", "--quiet", ours) + docker("volume", "ls", "--quiet", ours) == ""
