"""Both commands on what a real house and real agents leave behind."""

import json
import shutil
from decimal import Decimal

import pytest

from tests.gridpact.money.books import columns, rows
from tests.processes import errors, gridpact, keyed_community, start

DATE = "2026-03-29"  # 23 hours
GRID = "[grid]\nimport_limit_kw = 100\nexport_limit_kw = 100\nbuy_price = 0.3\nsell_price = 0.1\n"
SITES = {
    "mill": GRID + 'peak_price_per_kw = 2\npeak_so_far_kw = 1\n[[loads]]\nname = "stones"\npower_kw = 10\n',
    "farm": GRID + '[[renewables]]\nname = "wind"\navailable_kw = 7\n',
}


@pytest.fixture(scope="module")
def pilot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pilot")
    sites = {name: folder / f"{name}.toml" for name in SITES}
    for name, text in SITES.items():
        sites[name].write_text(text)
    community = keyed_community(folder, sites, market="fee_per_kwh = 0.013\nresale = false")
    roles = {"house": ["house"]} | {name: ["agent", "--name", name, "--site", sites[name]] for name in sites}
    running = [
        start(*role, community, "--key", folder / f"{name}.key", "--state", folder / name, "--date", DATE)
        for name, role in roles.items()
    ]
    try:
        for process in running:
            _, log = process.communicate(timeout=120)
            assert process.returncode == 0, log
    finally:
        for process in running:
            process.kill()
    return folder


def test_a_meter_that_follows_the_plan_gives_the_final_cost(pilot):
    result_file = pilot / "mill" / DATE / "result.json"
    result = json.loads(result_file.read_text())
    (pilot / "meter.csv").write_text("time,kW\n" + "".join(f"{slot},10\n" for slot in result["slots"]))
    done = gridpact("settle", result_file, "--site", "mill.toml", "--meter", "meter.csv", "--json", cwd=pilot)
    settled, planned = json.loads(done.stdout), result["members"]["mill"]
    assert settled["grid_cost"] == pytest.approx(23 * 3 * 0.3 + 2 * (3 - 1), abs=0.01)
    assert settled["total"] == pytest.approx(planned["cost_final"], abs=1e-6)
    assert settled["no_trades"]["total"] == pytest.approx(planned["cost_alone"], abs=1e-6)
    assert settled["notes"] == []


def test_the_members_statements_match_the_houses(pilot, command):
    tables = {}
    for name in ("house", *SITES):
        command("statement", "--state", pilot / name, "--month", "2026-03", "--out", pilot / f"{name}-out")
        tables[name] = rows(pilot / f"{name}-out")
    exact = ("party", "bought_kwh", "sold_kwh", "payment", "network_fee", "amount")
    assert columns(tables["mill"] + tables["farm"], *exact) == columns(tables["house"][:2], *exact)
    assert float(tables["house"][2]["amount"]) == pytest.approx(-23 * 7 * 0.013, abs=1e-3)
    assert sum(Decimal(row["rounded"]) for row in tables["house"]) == 0


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda result: result["members"]["mill"].update(payment=0.01), "the payment of 'mill' is 0.01, but"),
        (lambda result: result["members"]["mill"].update(network_fee=0), "network_fee"),
        (lambda result: result["members"]["mill"].update(trade_kw=[7.5] * 23), "trade_kw"),
        (lambda result: result.update(currency="JPY"), "currency"),
        (lambda result: result.update(status="no_agreement", agreement_root=None), "status"),
        (lambda result: result.update(members={"farm": result["members"]["mill"]}), "not that of 'farm'"),
    ],
)
def test_a_result_that_contradicts_its_agreement_is_not_settled(pilot, command, tmp_path, edit, words):
    day = shutil.copytree(pilot / "mill" / DATE, tmp_path / DATE)
    result = json.loads((day / "result.json").read_text())
    edit(result)
    (day / "result.json").write_text(json.dumps(result))
    printed = command(
        "settle", day / "result.json", "--site", pilot / "mill.toml", "--meter", "unread.csv", expect=1
    )
    assert words in errors(printed.err) and not printed.out


def test_a_result_without_its_agreement_is_said_to_be_unchecked_and_another_can_be_named(
    pilot, command, tmp_path
):
    result = shutil.copy(pilot / "mill" / DATE / "result.json", tmp_path)
    slots = json.loads((tmp_path / "result.json").read_text())["slots"]
    (tmp_path / "meter.csv").write_text("time,kW\n" + "".join(f"{slot},10\n" for slot in slots))
    settle = "settle", result, "--site", pilot / "mill.toml", "--meter", tmp_path / "meter.csv"
    assert "unchecked" in command(*settle).err
    assert not command(*settle, "--agreement", pilot / "mill" / DATE / "agreement.json").err
    command(*settle, "--agreement", pilot / "farm" / DATE / "agreement.json", expect=1)


def test_state_folders_and_all_in_them_are_closed_to_other_users(pilot):
    for state in (pilot / "house", pilot / "mill"):
        assert [path for path in (state, *state.rglob("*")) if path.stat().st_mode & 0o077] == []
