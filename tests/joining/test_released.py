"""The first release knows nothing of the roster's connection."""

import pytest

from tests.joining.street import Street
from tests.pilot.pilot import site_text
from tests.pilot.released import ROOT
from tests.pilot.test_released import released  # noqa: F401

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout"),
]


def test_its_house_still_clears_and_its_agent_follows_a_change_by_a_copied_file(pilot, released):  # noqa: F811
    street, founders = Street(pilot), ["farm", "mill", "shop"]
    pilot.add("shop", site_text(7))
    pilot.market += '\ntopology = "pool"'
    pilot.hand_out()
    pilot.launchers = dict.fromkeys(("house", "shop"), released.launcher)
    pilot.start_all()
    assert "of an earlier release" in street.run("farm", "roster", expect=1)
    assert street.clear(1, *founders) == founders

    pilot.stop("house")
    del pilot.launchers["house"]
    pilot.start("house")
    street.approve(street.join(street.invite("inn"), "inn"), "farm", "mill")
    pilot.says("house", "shop have never asked for changes")
    pilot.start("inn")
    pilot.set_time("2026-06-02 09:00")
    pilot.write("shop", "community.toml", (pilot.state("house") / "roster" / "community.toml").read_text())
    assert street.clear(2, *founders, "inn") == [*founders, "inn"]
