import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from agents.service.notices import note_outcome
from agents.service.state import DayFolder
from clearinghouse.plan.record import DayRecord
from common.system.files import exclusive
from tests.browser import browser, opened  # noqa: F401
from tests.gridpact.money.books import columns, rows
from tests.pilot.test_sample import SAMPLE
from tests.processes import errors

EXACT = ("party", "days_traded", "bought_kwh", "sold_kwh", "payment", "network_fee", "amount")
ACCOUNT = "the community's account"
PAIR = {"a": ([10], 2.0), "b": ([-10], -2.0)}


@pytest.fixture
def march(books):
    """Each end owes half of the fee of 0.011 a kWh. `b` changes its key, `c` joins, and `a` leaves."""
    books.agree("2026-02-28", PAIR)
    books.agree("2026-03-01", {"a": ([10, -3], 1.2345), "b": ([-10, 3], -1.2345)}, fee=0.011)
    books.store("2026-03-02", DayRecord(3, None, "no convergence"))
    books.result("a", "2026-03-02", "no_agreement", "no convergence")
    del books.keys["b"]
    books.agree("2026-03-03", {"a": ([], 0.0), "b": ([-4], -0.3333), "c": ([4], 0.3333)}, 0.011, absent=["d"])
    books.agree("2026-03-29", {"b": ([-4, -2], -0.1), "c": ([4, 2], 0.1)}, fee=0.011, slot_minutes=15)
    books.agree("2026-04-01", PAIR)
    return books


def test_a_month_worked_by_hand(march, draw):
    printed, out = draw(march.house)
    assert columns(rows(out), *EXACT, "rounded") == [
        ("a", "1", "10", "3", "1.2345", "0.0715", "1.306", "1.31"),
        ("b", "3", "3", "15.5", "-1.6678", "0.10175", "-1.56605", "-1.57"),
        ("c", "2", "5.5", "0", "0.4333", "0.03025", "0.46355", "0.46"),
        ("d", "0", "0", "0", "0", "0", "0", "0.00"),
        ("network operator", "0", "0", "0", "0", "-0.2035", "-0.2035", "-0.20"),
    ]
    assert columns(rows(out, "-transfers"), "payer", "payee", "amount") == [
        ("a", ACCOUNT, "1.31"),
        ("c", ACCOUNT, "0.46"),
        (ACCOUNT, "b", "1.57"),
        (ACCOUNT, "network operator", "0.20"),
    ]
    printed, out = draw(march.house, "--direct")
    assert columns(rows(out, "-transfers"), "payer", "payee", "amount") == [
        ("a", "b", "1.31"),
        ("c", "b", "0.26"),
        ("c", "network operator", "0.20"),
    ]
    assert "c pays network operator 0.20 EUR" in printed.out


def test_each_members_own_figures_are_the_houses_to_the_digit(march, draw):
    house = columns(rows(draw(march.house)[1]), *EXACT, "rounded")
    for place, name in enumerate("abc"):
        assert columns(rows(draw(march.of(name))[1]), *EXACT, "rounded") == [house[place]]


def test_every_day_is_listed_and_one_without_agreement_has_its_reason(march, draw):
    march.store("2026-03-04", DayRecord(1))
    printed, out = draw(march.house)
    days = columns(rows(out, "-days"), "date", "outcome", "member", "reason")
    assert len({day[0] for day in days}) == 31
    assert ("2026-03-02", "no_agreement", "", "no convergence") in days
    assert ("2026-03-03", "agreed", "d", "it never joined") in days
    assert ("2026-03-04", "no_agreement", "", "the clearing was begun but not finished") in days
    assert "2026-03-05 to 28, no record" in printed.out
    assert "2026-03-02, no agreement: no convergence" in draw(march.of("a"))[0].out


def test_a_day_that_a_member_sat_out_or_missed_has_its_reason(books, draw):
    for date, reason, missed in (("2026-03-01", "no forecast", False), ("2026-03-02", "it was off", True)):
        note_outcome(DayFolder(books.of("a") / date, "a", None), reason, final=True, missed=missed)
    assert columns(rows(draw(books.of("a"))[1], "-days"), "outcome", "reason")[:2] == [
        ("no_agreement", "this member sat out: no forecast"),
        ("no_agreement", "it was off"),
    ]


def test_a_day_with_nothing_worth_trading_is_agreed_and_costs_nothing(books, draw):
    books.agree("2026-03-01", {"a": ([], 0.0), "b": ([], 0.0)})
    assert columns(rows(draw(books.of("a"))[1]), "party", "amount") == [("a", "0")]
    printed, out = draw(books.house)
    assert "verified: 1 of 31" in printed.out and rows(out, "-transfers") == []


def test_each_currency_is_an_account_of_its_own_with_its_own_minor_unit(books, draw):
    for day, currency in enumerate(["JPY", "KWD", "credits"], 1):
        books.agree(f"2026-03-0{day}", {"a": ([1], 12.6789), "b": ([-1], -12.6789)}, currency=currency)
    printed, out = draw(books.house, "--direct")
    expected = [("13", "JPY"), ("12.679", "KWD"), ("12.68", "credits")]
    assert columns(rows(out, "-transfers"), "amount", "currency") == expected
    assert "no minor unit for 'credits'" in printed.err and "nothing is converted" in printed.err
    assert columns(rows(draw(books.house, "--decimals", 1)[1], "-transfers"), "amount") == [("12.7",)] * 6


def test_a_member_named_like_the_operator_stays_a_party_of_its_own(books, draw):
    books.agree("2026-03-01", {"Network Operator": ([10], 2.0), "b": ([-10], -2.0)}, fee=0.1)
    assert columns(rows(draw(books.house)[1]), "party", "role", "rounded") == [
        ("Network Operator", "member", "2.50"),
        ("b", "member", "-1.50"),
        ("network operator (not a member)", "operator", "-1.00"),
    ]


def test_a_tiny_fee_is_written_without_an_exponent(books, draw):
    books.agree("2026-03-01", {"a": ([0.001], 100.0), "b": ([-0.001], -100.0)}, fee=0.00002)
    assert columns(rows(draw(books.of("a"))[1]), "payment", "network_fee") == [("100", "0.00000001")]


def _edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def _unheard(day):
    for name in ("agreement.json", "result.json"):
        (day / name).unlink()
    (day / "signed.json").write_text("{}")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda day: _edit(day / "agreement.json", lambda a: a["lines"]["a"].update(payment=1.0)), "hash"),
        (lambda day: _edit(day / "agreement.json", lambda a: a.update(holder="other", lines={})), "lacks"),
        (lambda day: (day / "agreement.json").write_text("{"), "not valid JSON"),
        (lambda day: (day / "agreement.json").unlink(), "agreement.json is missing"),
        (lambda day: (day / "community.toml").unlink(), "community.toml"),
        (lambda day: shutil.copy(day / "../2026-03-01/agreement.json", day), "it is for '2026-03-01'"),
        (_unheard, "may be binding"),
    ],
)
def test_a_members_doubtful_day_is_named_and_fails_the_command(books, draw, damage, words):
    books.agree("2026-03-01", PAIR)
    books.agree("2026-03-02", PAIR)
    damage(books.of("a") / "2026-03-02")
    printed, out = draw(books.of("a"), expect=1)
    assert "2026-03-02" in errors(printed.err) and "INCOMPLETE" in printed.out
    assert words in rows(out, "-days")[1]["reason"]
    assert columns(rows(out), "amount", "days_in_doubt") == [("2", "1")]
    assert "Do not pay" in (out / "statement-2026-03.html").read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("UPDATE days SET agreement = replace(agreement, '-2.0', '-3.0')", "does not match its hash"),
        ("UPDATE days SET agreement = substr(agreement, 9)", "damaged"),
        ("UPDATE days SET community_file = replace(community_file, '1000', '999')", "different community"),
        ("DELETE FROM days", "older backup"),
    ],
)
def test_a_doubtful_day_in_the_ledger_withdraws_the_transfers(books, draw, change, words):
    books.agree("2026-03-01", PAIR)
    books.agree("2026-03-02", PAIR)
    assert columns(rows(draw(books.house)[1], "-transfers"), "amount") == [("4.00",)] * 2
    with closing(sqlite3.connect(books.house / "ledger.sqlite3")) as ledger:
        ledger.executescript(f"DROP TRIGGER cleared_once; {change} WHERE date = '2026-03-02'")
    printed, out = draw(books.house, expect=1)
    assert words in " ".join(printed.out.split())
    assert rows(out, "-transfers") == [] and columns(rows(out), "rounded") == [("",), ("",)]


def test_the_ledger_is_read_under_the_houses_lock_and_left_as_it_was(march, draw, tmp_path):
    state = march.house.rename(tmp_path / "a house?#%20")

    def contents():
        return {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}

    with exclusive(state):
        before = contents()
        draw(state)
        assert contents() == before


def test_a_house_whose_ledger_is_gone_is_told_so_and_gets_no_new_one(march, draw):
    (march.house / "ledger.sqlite3").unlink()
    assert "ledger.sqlite3 is missing" in draw(march.house, expect=1)[0].out
    assert not (march.house / "ledger.sqlite3").exists()


def test_a_wrong_month_folder_or_ledger_is_refused_with_the_way_out(march, command, tmp_path):
    def refusal(state, month="2026-03"):
        return errors(command("statement", "--state", state, "--month", month, expect=2).err)

    assert "YYYY-MM" in refusal(march.house, "2026-13")
    assert "it has days in 2026-02, 2026-03, 2026-04" in refusal(march.house, "2025-03")
    assert "no house or agent has used it" in refusal(tmp_path)
    assert "cannot read" in refusal(tmp_path / "nowhere") and not (tmp_path / "nowhere").exists()
    with closing(sqlite3.connect(march.house / "ledger.sqlite3")) as ledger:
        ledger.execute("PRAGMA user_version = 999")
    assert "newer gridpact" in refusal(march.house)
    (march.house / "ledger.sqlite3").write_text("not a database")
    assert "backup" in refusal(march.house)


MARKUP, FORMULA = "<b>Müller & Söhne</b>", "=1+1"


def test_names_stay_text_and_negative_amounts_stay_numbers(books, draw):
    books.agree("2026-03-01", {MARKUP: ([10], 2.0), FORMULA: ([-10], -2.0)})
    printed, out = draw(books.house)
    assert columns(rows(out), "party", "amount") == [(MARKUP, "2"), ("'=1+1", "-2")]
    assert columns(rows(out, "-transfers"), "payee") == [(ACCOUNT,), ("'=1+1",)]
    assert MARKUP in printed.out and "<b>" not in (out / "statement-2026-03.html").read_text()


@pytest.mark.browser
def test_the_page_shows_the_transfers_and_fits_paper_and_a_phone(books, draw, browser):  # noqa: F811
    long = "W" * 64
    books.agree("2026-03-01", {MARKUP: ([10], 1234567.0), long: ([-10], -1234567.0)}, absent=["X" * 64])
    path = draw(books.house, "--direct")[1] / "statement-2026-03.html"
    for media, width in (("print", 700), ("screen", 375)):
        with opened(browser, path, width) as page:
            page.emulate_media(media=media)
            assert page.locator(".transfers td").all_inner_texts() == [MARKUP, long, "1,234,567.00"]
            assert page.evaluate("document.documentElement.scrollWidth") <= width


def remove_day(state, date):
    shutil.rmtree(state / date)
    if (state / "ledger.sqlite3").exists():
        with closing(sqlite3.connect(state / "ledger.sqlite3")) as ledger, ledger:
            for table in ("days", "informed"):
                ledger.execute(f"DELETE FROM {table} WHERE date = ?", (date,))


@pytest.mark.parametrize("from_the_chain_too", [False, True])
@pytest.mark.parametrize("date", ["2026-03-01", "2026-03-02", "2026-03-03"])
@pytest.mark.parametrize("party", ["house", "a"])
def test_a_day_that_is_gone_without_a_trace_in_the_folder_shows(books, draw, party, date, from_the_chain_too):
    for day in (1, 2, 3):
        books.agree(f"2026-03-0{day}", PAIR)
    state = books.house if party == "house" else books.of("a")
    remove_day(state, date)
    if from_the_chain_too:
        _edit(
            state / "chain.json",
            lambda chain: chain.update(days=[day for day in chain["days"] if day["date"] != date]),
        )
    printed, _ = draw(state, expect=1)
    assert date in errors(printed.err) and " pays " not in printed.out


def test_so_does_a_hole_in_a_services_days_from_before_there_was_a_chain(command, tmp_path):
    state = shutil.copytree(SAMPLE / "house", tmp_path / "old")
    assert (
        "mill pays farm 74.00" in command("statement", "--state", state, "--month", "2026-06", "--direct").out
    )
    remove_day(state, "2026-06-02")
    assert "2026-06-02" in errors(command("statement", "--state", state, "--month", "2026-06", expect=1).err)
