"""The first release beside this one, as real services that are upgraded one side at a time."""

import csv
import os

import pytest

from tests.pilot.pilot import SUN, site_text
from tests.pilot.released import FIRST_RELEASE, ROOT, install
from tests.processes import gridpact

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout"),
]
AGENTS = ("farm", "mill", "shop")
UPGRADES = {
    "house first": [(), ("house",), ("mill",), ("farm", "shop")],
    "agents first": [(), ("mill",), ("farm", "shop"), ("house",)],
}
LINKS = '[[links]]\nbetween = ["farm", "mill"]\n[[links]]\nbetween = ["mill", "shop"]\n'
# The farm's surplus, up to the others' 27 kW, gains the 0.20 between the tariffs.
GAIN = 0.20 * sum(min(max(kw - 5, 0), 27) for kw in SUN)


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    return install(
        FIRST_RELEASE, (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / FIRST_RELEASE
    )


def statement(pilot, name):
    out = pilot.folder / name / "statement"
    gridpact("statement", "--state", pilot.state(name), "--month", "2026-06", "--out", out)
    with (out / "statement-2026-06.csv").open() as file:
        # The community's account has a row too, when rounding leaves it a cent.
        members = [row for row in csv.DictReader(file) if row["role"] == "member"]
    return {row["party"]: (row["days_traded"], row["amount"]) for row in members}


@pytest.mark.parametrize("order", UPGRADES)
@pytest.mark.parametrize("topology", ["pool", "mesh", "links"])
def test_days_clear_through_an_upgrade_on_the_same_state_folders(pilot, released, topology, order):
    pilot.add("shop", site_text(7))
    pilot.market += '\ntopology = "pool"' * (topology == "pool")
    pilot.links = LINKS * (topology == "links")
    pilot.hand_out()
    pilot.launchers = dict.fromkeys(pilot.keys, released.launcher)
    pilot.start_all()
    for eve, upgraded in enumerate(UPGRADES[order], 1):
        for name in upgraded:
            pilot.stop(name)
            del pilot.launchers[name]
            pilot.start(name)
            pilot.says(name, "waiting for the gate")
        date = f"2026-06-0{eve + 1}"
        pilot.set_time(f"2026-06-0{eve} 14:00")
        assert [pilot.outcome(name, date)["status"] for name in AGENTS] == ["agreed"] * 3
        for name in AGENTS:
            saving = pilot.read(name, date, "result.json")["members"][name]["saving"]
            assert saving == pytest.approx(GAIN / 3, abs=0.02)
        for name in ("house", "mill"):
            files = [pilot.state(name) / date / file for file in ("agreement.json", "community.toml")]
            assert released.gridpact("verify", *files) == gridpact("verify", *files).stdout

    books = statement(pilot, "house")
    assert {days for days, _ in books.values()} == {"4"}
    for name in AGENTS:
        assert statement(pilot, name) == {name: books[name]}
