import json

import pytest

from agents.settle.readings import Readings
from tests.gridpact.money.books import METERED
from tests.processes import errors
from tests.settle.trio import DATE, meter_text

METERS = {"farm": [-24], "mill": [36], "shop": [12]}


@pytest.fixture
def day(books):
    return books.agree(DATE, {"farm": ([-40], -6.0), "mill": ([24], 4.0), "shop": ([16], 2.0)}, more=METERED)


@pytest.fixture
def audit(books, command, tmp_path):
    def run(true_kw, expect):
        (tmp_path / "operator.csv").write_text(meter_text([true_kw, *[0] * 23]))
        readings = next((books.of("mill") / DATE).glob("readings-*"))
        files = books.house / DATE / "settlement-1.json", "--readings", readings
        printed = command("audit", *files, "--meter", tmp_path / "operator.csv", expect=expect)
        return errors(printed.err) if expect else printed.out

    return run


def test_true_readings_are_confirmed_and_false_ones_named(books, day, audit):
    books.settle(day, METERS)
    assert "Confirmed: mill" in audit(36.005, 0)
    assert "00:00: 36.000 against 20.000 kWh" in audit(20, 1)


def test_readings_cannot_be_changed_afterwards_to_fit_the_meter(books, day, audit):
    books.settle(day, METERS)
    file = next((books.of("mill") / DATE).glob("readings-*"))
    data = json.loads(file.read_text())
    data["meter_kw"][0] = 20.0
    file.write_text(json.dumps(data))
    assert "is not what 'mill' committed to" in audit(20, 1)


def test_a_member_that_commits_to_true_readings_and_bids_others_is_found_out(books, day, audit, monkeypatch):
    honest = Readings.bid

    def doubled(self, metered):
        lies = self.member == "mill"
        return honest(self.model_copy(update={"meter_kw": [72.0, *[0.0] * 23]}) if lies else self, metered)

    with monkeypatch.context() as patch:
        patch.setattr(Readings, "bid", doubled)
        books.settle(day, METERS)
    assert "do not follow from the readings" in audit(36, 1)
