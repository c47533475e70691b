"""Sites with no data files, through the real services and a real broker."""

import json

import pytest

from gridpact.showcase.narrator import Narrator
from gridpact.showcase.street import CAR_DEPARTURE_KWH, PLANNED_DAY
from tests.gridpact.showcase.street import NAMES, running_street

pytestmark = pytest.mark.slow
DATE = PLANNED_DAY.date().isoformat()


def test_new_homes_are_planned_steered_and_settled_on_what_their_meters_said(tmp_path, capsys):
    with running_street(tmp_path) as street:
        onlooker = street.broker.client()
        Narrator(street.conductor, tmp_path, 0.0).tell()
        onlooker.sync()
    told = capsys.readouterr().out
    assert "The signatures are valid" in told

    def reports(name):
        """By the tick at which the agent saw them."""
        heard = (message.json for message in onlooker.on(f"homes/{name}"))
        return {(each["seconds"] - PLANNED_DAY.timestamp()) / 900: each for each in heard}

    for name in NAMES:
        assert street.read(name, DATE, "outcome.json")["status"] == "agreed"
        (file,) = (tmp_path / name / DATE).glob("readings-*.json")
        meter_w = [reports(name)[tick]["meter_w"] for tick in range(1, 97)]
        means_kw = [sum(meter_w[4 * hour : 4 * hour + 4]) / 4000 for hour in range(24)]
        assert json.loads(file.read_text())["meter_kw"] == pytest.approx(means_kw, abs=1e-3)
        assert "Traceback" not in street.log(name) and '"level": "error"' not in street.log(name)
    assert street.read("house", DATE, "settlement-1.json")["lines"] == {}  # they are sealed
    lines = {name: street.read(name, DATE, "settlement-1.json")["lines"][name] for name in NAMES}
    assert sum(line["payment"] for line in lines.values()) == pytest.approx(0, abs=1e-9)
    assert lines["ben"]["given_kwh"] > 5 and lines["dev"]["taken_kwh"] > 5
    # Cleo has no roof, so only the live price can have filled her battery. The car leaves charged.
    assert max(each["store_percent"] for tick, each in reports("cleo").items() if tick > 0) > 50
    assert reports("dev")[28]["store_percent"] >= 100 * CAR_DEPARTURE_KWH / 50 - 0.5
    assert json.loads(onlooker.on("gridpact/ben/plan")[1].text)["starts"][0] == PLANNED_DAY.isoformat()


def test_each_failure_leaves_the_devices_with_the_next_best_master(tmp_path):
    with running_street(tmp_path) as street:
        conductor = street.conductor
        assert conductor.wait(lambda: conductor.all_are_there, 120)
        street.tick_until(lambda: street.courses == dict.fromkeys(NAMES, "community"), most=12)

        street.kill("house")
        street.tick_until(lambda: street.courses == dict.fromkeys(NAMES, "alone"), most=2)
        street.start("house")
        assert conductor.wait(lambda: street.log("house").count("waiting for the gate") == 2, 120)
        street.tick_until(lambda: street.courses == dict.fromkeys(NAMES, "community"), most=60)

        conductor.tick()
        assert conductor.readings["anna"]["store_mode"] != "auto"
        street.kill("anna")
        assert conductor.wait(lambda: "anna" not in conductor.online, 120)
        street.tick_until(lambda: street.courses == dict.fromkeys(NAMES[1:], "community"), most=3)
        street.tick_until(lambda: conductor.readings["anna"]["store_mode"] == "auto", most=3)
        assert conductor.readings["cleo"]["store_mode"] != "auto"
