import csv
import json

import pytest

from tests.gridpact.money.books import LIVE, METERED, columns
from tests.processes import errors

IDLE = dict.fromkeys(("farm", "=mill", "shop"), ([], 0.0))
# In the second hour a quarter of what is fed in finds no taker.
METERS = {"farm": [-24, -16, -3], "=mill": [36, 8, 2], "shop": [12, 4, 1]}


@pytest.fixture
def export(books, command, tmp_path):
    def run(name, month="2026-03"):
        file, number = tmp_path / f"{name}.json", f"{list(IDLE).index(name):014}"
        command("shared", "--state", books.of(name), "--month", month, "--out", file, "--meter-id", number)
        return file

    return run


@pytest.fixture
def join(command, tmp_path):
    def run(*arguments, expect=0):
        out = tmp_path / "keys.csv"
        printed = command("allocation", *arguments, "--out", out, expect=expect)
        return printed.err, out.read_text().splitlines() if out.exists() else None

    return run


@pytest.fixture
def day(books):
    metered = books.agree("2026-03-02", IDLE, more=METERED)
    books.settle(metered, METERS)
    return metered


def test_keys_are_shares_of_all_that_was_fed_in(day, export, join):
    table = list(csv.DictReader(join(*map(export, IDLE))[1]))
    assert len(table) == 3 * 24
    assert columns(table[3:6], "start", "member", "taken_kwh", "given_kwh", "key") == [
        ("2026-03-02T01:00:00+01:00", "farm", "0.000000", "12.000000", "0.000000"),
        ("2026-03-02T01:00:00+01:00", "'=mill", "8.000000", "0.000000", "0.500000"),
        ("2026-03-02T01:00:00+01:00", "shop", "4.000000", "0.000000", "0.250000"),
    ]


@pytest.mark.parametrize(("date", "quarters"), [("2026-03-29", 92), ("2026-10-25", 100)])
def test_the_french_layout_has_each_quarter_hour_of_the_clock(books, export, join, date, quarters):
    books.settle(books.agree(date, IDLE, more=METERED), METERS)
    warned, lines = join(*(export(name, date[:7]) for name in IDLE), "--layout", "enedis")
    written = "/".join(reversed(date.split("-")))
    assert lines[:2] == ["Horodate;00000000000001;00000000000002", f"{written} 00:00;75,00;25,00"]
    assert lines[9].endswith(";66,66;33,33") and len(lines) == 1 + quarters
    assert "unverified against Enedis" in warned


def test_a_missing_seller_is_an_error_and_a_missing_buyer_a_warning(day, export, join):
    refusal, written = join(export("=mill"), export("shop"), expect=2)
    assert "the exports of farm are needed" in errors(refusal) and written is None
    assert "no export of shop" in join(export("farm"), export("=mill"))[0]


def test_an_export_from_before_a_correction_is_refused(books, day, export, join):
    stale = export("shop")
    books.settle(day, METERS | {"farm": [-30]})
    assert "different settlements of 2026-03-02" in errors(join(export("farm"), stale, expect=2)[0])


def test_an_export_given_twice_or_cut_short_is_refused(day, export, join):
    farm = export("farm")
    assert "two of the exports" in errors(join(farm, farm, expect=2)[0])
    data = json.loads(farm.read_text())
    data["days"]["2026-03-02"]["shared_kw"].pop()
    farm.write_text(json.dumps(data))
    assert "one value a slot" in errors(join(farm, expect=2)[0])


def test_the_house_has_nothing_to_export(books, day, command, tmp_path):
    arguments = "--state", books.house, "--month", "2026-03", "--out", tmp_path / "all.json"
    assert "each member exports its own" in errors(command("shared", *arguments, expect=2).err)


def test_keys_follow_the_meters_whatever_the_live_price(books, export, join):
    books.settle(books.agree("2026-03-02", IDLE, more=LIVE), METERS, live_prices=[0.2] * 24)
    table = list(csv.DictReader(join(*map(export, IDLE))[1]))
    assert columns(table[3:6], "key") == [("0.000000",), ("0.500000",), ("0.250000",)]
