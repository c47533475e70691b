"""Months of the same days under open and under sealed contracts."""

import json
import shutil
from decimal import Decimal

import pytest
from typer.testing import CliRunner

from agents import sealer
from common.errors import GridpactError, InputError
from gridpact.cli import app
from tests.gridpact.money.books import columns, rows
from tests.sealed.pool import CHARGES, METERED, NAMES, Pool

MONEY = "party", "role", "payment", "network_fee", "vat", "amount", "rounded"
DAYS = "2026-03-02", "2026-03-03", "2026-03-04"


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    if result.exception and not isinstance(result.exception, GridpactError):
        raise result.exception
    return result


def statement(pool, party="house", *options, month="2026-03"):
    out = pool.folder / "out" / party
    result = command("statement", "--state", pool.of(party), "--month", month, "--out", out, *options)
    return result, {
        ending: rows(out, ending, month) for ending in ("", "-days", *["-transfers"] * (party == "house"))
    }


def both(tmp_path, more, story):
    pools = [Pool(tmp_path / contracts, contracts, more) for contracts in ("open", "sealed")]
    for pool in pools:
        story(pool)
    return pools


def assert_alike(open_pool, sealed, options, month="2026-03"):
    (_, expected), (result, found) = (
        statement(open_pool, month=month),
        statement(sealed, "house", *options, month=month),
    )
    assert result.exception is None
    assert columns(found[""], *MONEY) == columns(expected[""], *MONEY)
    assert found["-transfers"] == expected["-transfers"] != []
    for name in sealed.names:
        (own, expected), (sealed_own, found) = (
            statement(pool, name, month=month) for pool in (open_pool, sealed)
        )
        assert found[""] == expected[""]
        assert sealed_own.stdout.partition(" in pilot, ")[2] == own.stdout.partition(" in pilot, ")[2] != ""


def three_days(pool):
    for date in DAYS:
        pool.clear(date)


@pytest.fixture(scope="module")
def firm(tmp_path_factory):
    return both(tmp_path_factory.mktemp("firm"), CHARGES, three_days)


def test_firm_bills_are_those_of_open_contracts_to_the_digit(firm):
    assert_alike(*firm, firm[1].hand_in("2026-03"))


def test_the_houses_statement_has_no_members_energy_or_day_but_the_same_totals(firm):
    (_, expected), (_, found) = statement(firm[0]), statement(firm[1], "house", *firm[1].hand_in("2026-03"))
    assert set(columns(found[""], "days_traded", "bought_kwh", "sold_kwh")) == {("", "", "")}
    assert {row["member"] for row in found["-days"]} == {""}
    for key in ("sold_kwh", "network_fee", "vat"):
        sums = (sum(Decimal(row[key] or 0) for row in each["-days"]) for each in (found, expected))
        assert next(sums) == next(sums) > 0
    bill = (firm[1].folder / "out/house/bills-2026-03/mill.html").read_text()
    assert "your own agent has the figures" in bill and "kWh</small>" not in bill


def test_metered_bills_are_alike_with_an_absent_member_a_firm_day_and_a_later_correction(tmp_path):
    def story(pool):
        three_days(pool)
        pool.settle(DAYS[0])
        pool.settle(DAYS[1], absent=["shop"])
        assert pool.settle(DAYS[2], absent=NAMES[1:]).terms.members == []
        assert pool.settle(DAYS[0], errors={"mill": 2}).terms.revision == 2
        pool.clear("2026-04-01")
        pool.settle("2026-04-01", absent=["farm"])
        for date in DAYS[1:]:
            assert len(pool.settle(date, month="2026-04").terms.members) == len(NAMES)

    pools = both(tmp_path, METERED + CHARGES, story)
    for month in ("2026-03", "2026-04"):
        assert_alike(*pools, pools[1].hand_in(month), month)


@pytest.mark.slow
def test_with_several_absent_a_payment_is_within_a_tick_and_the_month_still_sums_to_zero(tmp_path):
    def story(pool):
        three_days(pool)
        for date in DAYS:
            pool.settle(date, absent=["shop", "school"])

    open_pool, sealed = both(tmp_path, METERED + CHARGES, story)
    expected = dict(columns(statement(open_pool)[1][""], "party", "payment"))
    for direct in ([], ["--direct"]):
        result, found = statement(sealed, "house", *sealed.hand_in("2026-03"), *direct)
        assert result.exception is None
        assert (
            sum(Decimal(row["amount"]) for row in found[""])
            == 0
            == sum(Decimal(row["rounded"]) for row in found[""])
        )
        for name, payment in columns(found[""], "party", "payment")[: len(NAMES)]:
            assert abs(Decimal(payment) - Decimal(expected[name])) <= Decimal("0.0001") * len(DAYS)


@pytest.mark.slow
def test_a_month_that_turns_sealed_half_way_adds_up_both_parts(tmp_path):
    def story(pool):
        contracts, pool.contracts = pool.contracts, "open"
        pool.clear("2026-03-01")
        pool.contracts = contracts
        three_days(pool)

    pools = both(tmp_path, CHARGES, story)
    assert_alike(*pools, pools[1].hand_in("2026-03"))


def test_one_member_that_will_not_open_is_billed_all_the_same(firm):
    assert_alike(*firm, firm[1].hand_in("2026-03", set(NAMES) - {"mill"}))


def test_a_false_opening_counts_as_none(firm, tmp_path):
    options = firm[1].hand_in("2026-03")
    opening = json.loads(options[3].read_text())
    opening["sums"]["EUR"]["payment"] -= 1
    options[3] = tmp_path / "false.json"
    options[3].write_text(json.dumps(opening))
    assert_alike(*firm, options)
    assert (
        "its opening is not the sum of its seals"
        in (firm[1].folder / "out/house/statement-2026-03.html").read_text()
    )


def test_two_that_will_not_open_hold_up_the_statement_unless_it_pays_out_only_what_is_collected(firm):
    options = firm[1].hand_in("2026-03", ["farm", "school", "hermit"])
    result, found = statement(firm[1], "house", *options)
    assert "lacks the amounts of 2 of the members" in str(result.exception)
    assert "INCOMPLETE" in result.stdout and found["-transfers"] == []
    expected = {row["party"]: Decimal(row["amount"]) for row in statement(firm[0])[1][""]}
    (unopened,) = (Decimal(row["amount"]) for row in found[""] if row["role"] == "unopened")
    assert unopened == expected["mill"] + expected["shop"]

    result, found = statement(
        firm[1], "house", *firm[1].hand_in("2026-03", ["farm", "mill", "hermit"]), "--pay-opened"
    )
    assert result.exception is None
    paid_in, paid_out = (
        sum(Decimal(row["amount"]) for row in found["-transfers"] if row[side] == "the community's account")
        for side in ("payee", "payer")
    )
    assert paid_in == round(expected["mill"], 2)
    assert paid_in - Decimal("0.03") <= paid_out <= paid_in


@pytest.mark.slow
def test_a_member_that_leaves_in_the_month_hands_in_its_days_or_is_billed_the_rest(tmp_path):
    def story(pool):
        for date in DAYS[:2]:
            pool.clear(date)
        pool.settle(DAYS[0])
        pool.names.remove("shop")  # before its last day is settled
        pool.settle(DAYS[1])
        pool.clear(DAYS[2])
        pool.settle(DAYS[2])

    open_pool, sealed = both(tmp_path / "early", METERED + CHARGES, story)
    with pytest.raises(GridpactError, match="cannot be opened while 2026-03-03 is in doubt"):
        sealed.hand_in("2026-03", ["shop"])
    assert_alike(open_pool, sealed, sealed.hand_in("2026-03"))

    def two_leave(pool):
        three_days(pool)
        pool.names = pool.names[:2] + pool.names[4:]
        pool.clear("2026-03-05")

    open_pool, sealed = both(tmp_path / "two", CHARGES, two_leave)
    assert_alike(open_pool, sealed, sealed.hand_in("2026-03", NAMES))


def test_an_absent_member_cannot_open_another_amount_than_the_settlement_leaves_it(tmp_path):
    pool = Pool(tmp_path, more=METERED)
    for date in DAYS[:2]:
        pool.clear(date)
        pool.settle(date, absent=["shop"])
    path = pool.of("shop") / DAYS[0] / "settlement-1.json"
    settlement = json.loads(path.read_text())
    settlement["lines"]["shop"]["payment"] = round(settlement["lines"]["shop"]["payment"] - 0.0002, 4)
    path.write_text(json.dumps(settlement))
    result, found = statement(pool, "house", *pool.hand_in("2026-03"))
    assert result.exception and found["-transfers"] == []
    assert (
        "absent from the settlement of 2026-03-02"
        in (tmp_path / "out/house/statement-2026-03.html").read_text()
    )


def test_two_members_that_seal_huge_opposite_payments_are_not_paid(tmp_path, monkeypatch):
    real = sealer.Sealer._round

    def shifted(self, cutoff):
        real(self, cutoff)
        shift = {"mill": 1e7, "shop": -1e7}.get(self._name, 0.0)
        self._owed = self._owed._replace(payment=round(self._owed.payment + shift, 4))

    monkeypatch.setattr(sealer.Sealer, "_round", shifted)
    monkeypatch.setattr("agents.plan.trader.Trader.accepts", lambda *_: True)
    three_days(pool := Pool(tmp_path))
    result, found = statement(pool, "house", *pool.hand_in("2026-03"), "--pay-opened")
    assert result.exception is None
    assert all(Decimal(row["amount"]) < 1000 for row in found["-transfers"])
    assert {"mill", "shop"}.isdisjoint(row["party"] for row in found[""])
    assert "that the trade limits allow" in (tmp_path / "out/house/statement-2026-03.html").read_text()


def test_a_dispute_opens_one_line_which_anyone_can_check_and_nobody_can_change(firm, tmp_path):
    out, house = tmp_path / "dispute", firm[1].house / DAYS[0]
    printed = command("verify", house / "agreement.json", house / "community.toml").stdout
    assert "the seals prove that trades and payments balance" in printed and "pays" not in printed
    assert command("open", "--state", firm[1].of("mill"), "--date", DAYS[0], "--out", out).exception is None
    expected = json.loads((firm[0].house / DAYS[0] / "agreement.json").read_text())["lines"]["mill"]
    printed = command("verify", out / "agreement.json", house / "community.toml").stdout
    assert f"mill pays {expected['payment']:.4f} EUR" in printed and "farm" not in printed
    assert f"{expected['trade_kw'][0]:.3f} {expected['trade_kw'][1]:.3f}" in printed
    copy = json.loads((out / "agreement.json").read_text())
    copy["lines"]["mill"]["payment"] = 0.0
    (out / "agreement.json").write_text(json.dumps(copy))
    assert "does not match its hash" in str(
        command("verify", out / "agreement.json", out / "community.toml").exception
    )


@pytest.mark.parametrize(
    ("contracts", "party", "options", "words"),
    [
        (1, "house", ["--month", "2026-03"], "the house's, which can open nothing"),
        (1, "mill", [], "give either --month, or --date with --out"),
        (1, "mill", ["--month", "March"], "is not a month"),
        (1, "mill", ["--date", "2026-03-20", "--out", "OUT"], "no agreement and no settlement of 2026-03-20"),
        (0, "mill", ["--month", "2026-03"], "no sealed day in 2026-03"),
        (0, "mill", ["--date", DAYS[0], "--out", "OUT"], "the house has this line already"),
    ],
)
def test_what_cannot_be_opened_is_refused_with_the_cause(firm, tmp_path, contracts, party, options, words):
    options = [tmp_path / "out" if each == "OUT" else each for each in options]
    error = command("open", "--state", firm[contracts].of(party), *options).exception
    assert isinstance(error, InputError) and words in str(error)


def test_a_backup_keeps_the_openings(firm, tmp_path):
    shutil.copytree(firm[1].house, state := tmp_path / "state")
    firm[1].hand_in("2026-03")
    for name in NAMES:
        shutil.copytree(firm[1].of(name) / "openings", state / "openings", dirs_exist_ok=True)
    assert command("backup", state, "--out", tmp_path / "copy").exception is None
    assert command("statement", "--state", tmp_path / "copy", "--month", "2026-03").exception is None


def test_verify_says_that_an_absent_members_line_is_not_signed(tmp_path):
    pool = Pool(tmp_path, more=METERED)
    pool.clear(DAYS[0])
    pool.settle(DAYS[0], absent=["shop"])
    for name in ("mill", "shop"):
        day = pool.of(name) / DAYS[0]
        printed = command("verify", day / "settlement-1.json", day / "community.toml").stdout
        assert "Valid" in printed and ("no signature covers" in printed) == (name == "shop")
