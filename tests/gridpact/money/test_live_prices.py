"""Days that are paid at the live market's prices. All buy at 0.30 and sell at 0.10."""

import json
import math

import pytest

from tests.gridpact.money.books import LIVE, METERED, columns, rows
from tests.processes import errors
from tests.settle.trio import DATE, meter_text

DEALS = {"farm": ([-40], -6.0), "mill": ([24], 4.0), "shop": ([16], 2.0)}
# Power is short, so the meters clear at 0.30, and the farm's 24 kWh go 18 to the mill and 6 to the shop.
METERS = {"farm": [-24], "mill": [36], "shop": [12]}


@pytest.fixture
def day(books):
    return books.agree(DATE, DEALS, more=LIVE)


def stored(books, revision=1):
    return json.loads((books.house / DATE / f"settlement-{revision}.json").read_text())


def payments(books):
    return {name: line["payment"] for name, line in stored(books)["lines"].items()}


def test_the_meters_say_how_much_is_shared_and_the_live_price_what_it_costs(books, day, draw):
    books.settle(day, METERS, live_prices=[0.25])
    assert payments(books) == {"farm": -6 + 0.25 * 16, "mill": 4 - 0.25 * 6, "shop": 2 - 0.25 * 10}
    table = rows(draw(books.house, month="2026-06")[1], month="2026-06")
    assert columns(table, "bought_kwh", "rounded") == [("0", "-2.00"), ("18", "2.50"), ("6", "-0.50")]
    # Without sharing, the mill's 18 kWh would have cost 5.40.
    assert "Saved: 2.90 EUR" in draw(books.of("mill"), month="2026-06")[0].out


@pytest.mark.parametrize("live_prices", [None, [math.nan]])
def test_a_slot_without_a_live_price_is_paid_at_the_meters_own(books, day, live_prices):
    books.settle(day, METERS, live_prices=live_prices)
    assert payments(books) == {"farm": -1.2, "mill": 2.2, "shop": -1.0}


def test_an_absent_members_contract_is_closed_at_the_live_price(books, day, draw):
    books.settle(day, {"farm": [-50], "mill": [24]}, live_prices=[0.15])
    assert payments(books)["shop"] == pytest.approx(2 - 0.15 * 16)
    assert "You get 0.40 EUR" in draw(books.of("shop"), month="2026-06")[0].out


def test_an_audit_confirms_amounts_at_live_prices(books, day, command, tmp_path):
    books.settle(day, METERS, live_prices=[0.25])
    (tmp_path / "operator.csv").write_text(meter_text([36, *[0] * 23]))
    readings = next((books.of("mill") / DATE).glob("readings-*"))
    files = books.house / DATE / "settlement-1.json", "--readings", readings
    assert "Confirmed: mill" in command("audit", *files, "--meter", tmp_path / "operator.csv").out


def test_both_prices_are_signed(books, day, command):
    books.settle(day, METERS, live_prices=[0.25])
    path, data = books.house / DATE / "settlement-1.json", stored(books)
    terms = data["terms"]
    assert (data["format"], terms["price_per_kwh"][0], terms["meter_price_per_kwh"][0]) == (2, 0.25, 0.3)
    assert "Valid" in command("verify", path, path.with_suffix(".toml")).out
    terms["meter_price_per_kwh"][0] = 0.25
    path.write_text(json.dumps(data))
    assert "do not match its root" in errors(command("verify", path, path.with_suffix(".toml"), expect=1).err)


def test_without_a_live_market_a_settlement_keeps_its_first_format(books):
    books.settle(books.agree(DATE, DEALS, more=METERED), METERS)
    assert stored(books)["format"] == 1 and "meter_price_per_kwh" not in stored(books)["terms"]
