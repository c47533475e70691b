"""Months that are settled on meters. Unless a test says otherwise, all buy at 0.30 and sell at 0.10."""

import json
import re

import pytest

from tests.browser import browser, opened  # noqa: F401
from tests.gridpact.money.books import METERED, columns, rows
from tests.processes import errors

DEALS = {"farm": ([-40], -6.0), "mill": ([24], 4.0), "shop": ([16], 2.0)}
# Power is short, so it clears at 0.30, and the farm's 24 kWh go 18 to the mill and 6 to the shop.
METERS = {"farm": [-24], "mill": [36], "shop": [12]}
DATE = "2026-03-02"


def amounts(drawn, month="2026-03"):
    return dict(columns(rows(drawn[1], month=month), "party", "rounded"))


@pytest.fixture
def day(books):
    return books.agree(DATE, DEALS, more=METERED)


@pytest.mark.parametrize(("window", "peak_saving"), [([2] + [0] * 23, 2 * 18), ([0] + [2] * 23, 0)])
def test_a_bills_saving_counts_a_lower_peak_only_within_its_window(books, day, draw, window, peak_saving):
    # Sharing takes 18 of the mill's 36 kW in the first hour, and saves it 5.40 of energy for 2.20.
    books.settle(day, METERS, peak_price_per_kw=window)
    assert f"{3.2 + peak_saving:.2f} EUR" in draw(books.of("mill"))[0].out


def test_a_bill_has_the_amount_the_payee_the_energy_and_the_saving(books, day, draw):
    books.settle(day, METERS)
    assert amounts(draw(books.house)) == {"farm": "-1.20", "mill": "2.20", "shop": "-1.00"}
    bill = draw(books.of("mill"))[0].out
    assert "Pay 2.20 EUR to the community's account." in bill
    assert "Taken from members: 18.0 kWh" in bill and "Saved: 3.20 EUR, against the same meter" in bill
    assert "You get 1.00 EUR from the community's account." in draw(books.of("shop"))[0].out


def test_the_treasurers_bill_for_a_member_has_nobody_elses_name_or_figures(books, day, draw):
    books.settle(day, {"farm": [-24], "mill": [36]})
    bills = draw(books.house)[1] / "bills-2026-03"
    assert sorted(path.stem for path in bills.iterdir()) == list(DEALS)
    text = re.sub(r"<style.*?</style>", "", (bills / "mill.html").read_text(), flags=re.DOTALL)
    assert "4.00" in text and not re.search(r"farm|shop|1\.20|2\.80", text)


def test_an_absent_member_still_pays_and_its_contract_is_closed_at_the_others_price(books, day, draw):
    books.settle(day, {"farm": [-50], "mill": [24]})
    assert amounts(draw(books.house)) == {"farm": "-4.40", "mill": "4.00", "shop": "0.40"}
    printed, _ = draw(books.of("shop"))
    assert "Pay 0.40 EUR" in printed.out and "shared nothing on its meter" in printed.out


def test_with_one_meter_the_days_trades_stand(books, day, draw):
    books.settle(day, {"farm": [-1]})
    assert amounts(draw(books.house)) == {"farm": "-6.00", "mill": "4.00", "shop": "2.00"}


def test_a_day_that_is_not_settled_yet_holds_the_month_back(books, day, draw):
    printed, out = draw(books.house, expect=1)
    assert DATE in errors(printed.err) and rows(out, "-transfers") == []


def test_the_buyer_with_the_dearer_tariff_is_served_first(books, day, draw):
    books.settle(day, METERS, tariffs={"shop": (0.4, 0.1)})
    assert columns(rows(draw(books.house)[1]), "bought_kwh") == [("0",), ("12",), ("12",)]


def test_charges_and_vat_go_to_their_own_parties(books, draw):
    charges = "[charges]\nbuyer_per_kwh = 0.05\nseller_per_kwh = -0.02\nvat_percent = 20"
    billing = '[billing]\naccount = "Sunny e.V."\ndetails = "IBAN DE00 1234"'
    idle = dict.fromkeys(DEALS, ([], 0.0))
    books.settle(books.agree(DATE, idle, more=f"{METERED}\n{charges}\n{billing}"), METERS)
    # A buyer pays (0.20 + 0.05) × 1.2 = 0.30, and the farm gets 0.20 + 0.02.
    due = {
        "farm": "-5.28",
        "mill": "5.40",
        "shop": "1.80",
        "network operator": "-0.72",
        "tax office": "-1.20",
    }
    assert amounts(draw(books.house)) == due
    bill = draw(books.of("mill"))[0].out
    assert (
        "Pay 5.40 EUR to Sunny e.V." in bill and "IBAN DE00 1234" in bill and re.search(r"VAT +0\.90", bill)
    )


def test_a_correction_in_the_month_replaces_the_day_and_a_later_one_adds_the_difference(books, day, draw):
    books.settle(day, METERS | {"farm": [-8]})
    books.settle(day, METERS)
    march = amounts(draw(books.house))
    assert march["mill"] == "2.20"
    books.settle(day, METERS | {"farm": [-28]}, month="2026-04")
    assert amounts(draw(books.house)) == march
    april = {"farm": "-1.20", "mill": "0.90", "shop": "0.30"}
    assert amounts(draw(books.house, month="2026-04"), "2026-04") == april
    assert amounts(draw(books.of("mill"), month="2026-04"), "2026-04") == {"mill": "0.90"}


def test_nobody_takes_shared_energy_back_by_staying_away_from_a_correction(books, day, draw):
    books.settle(day, METERS)
    history = books.settle(day, {"farm": [-30], "mill": [36]})
    assert any("needs everyone who shared before" in getattr(each, "reason", "") for _, each in history)
    assert amounts(draw(books.house))["shop"] == "-1.00"


@pytest.mark.parametrize("party", ["house", "mill"])
@pytest.mark.parametrize("damage", ["edited", "gone"])
def test_a_settlement_that_was_edited_or_is_gone_fails_the_statement(books, day, draw, party, damage):
    books.settle(day, METERS | {"farm": [-8]})
    books.settle(day, METERS)
    state = books.house if party == "house" else books.of(party)
    file = state / DATE / "settlement-2.json"
    data = json.loads(file.read_text())
    data["lines"]["mill"]["payment"] = 0.01
    file.write_text(json.dumps(data)) if damage == "edited" else file.unlink()
    assert DATE in errors(draw(state, expect=1)[0].err)


@pytest.fixture
def outsized(books):
    long = "W" * 64
    deals = {long: ([900], 1234567.0), "<b>x</b>": ([-900], -1234567.0)}
    billing = f'[billing]\ndetails = "<i>{"9" * 60}</i>"'
    books.settle(
        books.agree(DATE, deals, 0.01, more=f"{METERED}\n{billing}"), {long: [900], "<b>x</b>": [-900]}
    )
    return books.of(long)


def test_no_number_wraps_in_80_columns(books, outsized, draw, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for state in (books.house, outsized):
        printed = draw(state)[0].out
        assert max(map(len, printed.splitlines())) <= 80
        assert printed.count("1,234,571.50") == 2


@pytest.mark.browser
def test_no_number_wraps_on_a_phone(books, outsized, draw, browser):  # noqa: F811
    lines_of_each_number = """() => {
        const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), counts = [];
        while (walker.nextNode()) for (const found of walker.currentNode.data.matchAll(/[0-9,]+\\.[0-9]+/g)) {
            const range = new Range();
            range.setStart(walker.currentNode, found.index);
            range.setEnd(walker.currentNode, found.index + found[0].length);
            counts.push(range.getClientRects().length);
        }
        return counts;
    }"""
    for state in (books.house, outsized):
        with opened(browser, draw(state)[1] / "statement-2026-03.html", 320) as page:
            assert max(page.evaluate(lines_of_each_number)) == 1
            assert page.evaluate("document.documentElement.scrollWidth") <= 320
            assert page.locator("b, i").count() == 0
