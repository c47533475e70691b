import json
import re
import shutil
import sqlite3
from contextlib import closing

import pytest

from common.errors import InputError
from gridpact.batch.store import open_store
from tests.gridpact.studies.pair import BAR, daily_savings, rows, study, tally, write_loads, write_pair
from tests.processes import errors


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_pair(tmp_path_factory.mktemp("pair"))
    (folder / "common.py").write_text("raise SystemExit('the wrong common.py')")
    (folder / "agents").mkdir()
    return folder, study(folder, cwd=folder)


@pytest.fixture
def again(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "moved")


def test_the_central_solve_redoes_every_day_and_gives_the_hand_worked_figures(again):
    assert tally(study(again, "--central")) == (3, 0, 0)
    expected = {
        "sunny": {"cost_alone": -12, "cost_final": -55.2, "sold_kwh": 288, "export_kwh": 120}
        | {"curtailed_alone_kwh": 360, "curtailed_kwh": 72, "consumption_kwh": 240},
        "shop": {"cost_alone": 86.4, "cost_final": 43.2, "bought_kwh": 288, "import_kwh": 0}
        | {"import_alone_kwh": 288, "peak_import_alone_kw": 12, "peak_import_kw": 0},
    }
    found = rows(again)
    assert list(found[0])[:4] == ["date", "member", "cost_alone", "cost_final"]
    dates = ("2026-01-30", "2026-01-31", "2026-02-01")
    assert [(row["date"], row["member"]) for row in found] == [(d, m) for d in dates for m in expected]
    for row in found:
        wanted = expected[row["member"]]
        assert {key: float(row[key]) for key in wanted} == pytest.approx(wanted, abs=1e-3)


def test_the_summary_adds_up_by_month_and_for_the_community(finished):
    folder, done = finished
    summary = json.loads((folder / "out/summary.json").read_text())
    months = {month: entry["saving"] for month, entry in summary["months"].items()}
    assert months == pytest.approx({"2026-01": 172.8, "2026-02": 86.4}, **BAR)
    wanted = {"self_sufficiency_alone": 10 / 22, "self_sufficiency": 1, "curtailment_avoided_kwh": 864}
    assert {key: summary["totals"][key] for key in wanted} == pytest.approx(wanted, rel=1e-3)
    printed = re.search(r"Trading saves (\S+) EUR over 3 days", done.stdout)[1]
    assert "with hindsight" in done.stdout and "gridpact replay" in done.stdout
    assert float(printed) == pytest.approx(259.2, **BAR)


@pytest.mark.slow
def test_a_second_run_clears_nothing_and_writes_the_same_days(finished, again):
    assert tally(study(again)) == (0, 3, 0)
    assert rows(again) == rows(finished[0])


@pytest.mark.slow
def test_a_shorter_range_reports_only_its_own_days(again):
    assert tally(study(again, last="2026-01-30")) == (0, 1, 0)
    assert list(daily_savings(again)) == ["2026-01-30"]


def test_a_changed_series_redoes_its_day_and_a_longer_range_adds_days(again):
    write_loads(again, {"2026-01-31": 10})
    assert tally(study(again, last="2026-02-02")) == (2, 2, 0)
    assert list(daily_savings(again).values()) == pytest.approx([86.4, 72, 86.4, 86.4], **BAR)


def test_bad_days_are_listed_with_reasons_and_their_old_figures_do_not_count(again):
    write_loads(again, {"2026-01-30": "", "2026-02-01": 500})
    done = study(again)
    reasons = {row["date"]: row["reason"] for row in rows(again, "bad_days.csv")}
    assert list(reasons) == ["2026-01-30", "2026-02-01"]
    assert "load.csv" in reasons["2026-01-30"]
    assert "import_limit_kw" in reasons["2026-02-01"]
    assert list(daily_savings(again)) == ["2026-01-31"]
    assert "Left out: 2 of the 3 days" in done.stdout


def test_a_fault_that_spoils_every_day_is_bad_input_and_costs_no_progress(again):
    site = (again / "shop.toml").read_text()
    (again / "shop.toml").write_text(site.replace("buy_price", "by_price"))
    assert "did you mean 'buy_price'" in errors(study(again, expect=2).stderr)
    with sqlite3.connect(again / "out/progress.sqlite") as store:
        assert store.execute("SELECT count(*) FROM jobs").fetchone() == (3,)


@pytest.mark.slow
def test_days_without_agreement_are_a_failure_that_gives_the_reason(again):
    with (again / "community.toml").open("a") as file:
        file.write("[market]\nmax_rounds = 1\n")
    assert "no agreement" in errors(study(again, expect=1).stderr)


@pytest.mark.slow
def test_a_range_that_runs_backwards_is_refused(again):
    assert "before the first" in errors(study(again, last="2026-01-01", expect=2).stderr)


def test_progress_from_a_newer_release_is_refused_and_left_alone(again):
    path = again / "out/progress.sqlite"
    with sqlite3.connect(path) as store:
        store.execute("PRAGMA user_version = 3")
    before = path.read_bytes()
    with pytest.raises(InputError, match="format 3, which needs a newer gridpact"), open_store(path.parent):
        pass
    assert path.read_bytes() == before


def test_damaged_progress_is_named_with_the_way_out(tmp_path):
    (tmp_path / "progress.sqlite").write_text("not a database, though long enough to pass for one" * 9)
    with pytest.raises(InputError, match="is damaged; delete it"), open_store(tmp_path):
        pass


@pytest.mark.slow
def test_two_studies_cannot_share_a_folder(again):
    with open_store(again / "out"):
        assert "another study is using" in errors(study(again, expect=1).stderr)


def test_the_first_releases_progress_is_kept_and_its_days_are_worked_out_again(tmp_path):
    (write_pair(tmp_path) / "out").mkdir()
    with closing(sqlite3.connect(tmp_path / "out/progress.sqlite")) as store:
        store.executescript(
            f"PRAGMA application_id = {int.from_bytes(b'GPst')}; PRAGMA user_version = 1;"
            "CREATE TABLE days (date TEXT PRIMARY KEY, fingerprint, peak_import_alone_kw, peak_import_kw);"
            "INSERT INTO days VALUES ('2026-01-30', 'f', 12, 0)"
        )
    assert tally(study(tmp_path)) == (3, 0, 0)
    with closing(sqlite3.connect(tmp_path / "out/progress.sqlite")) as store:
        assert store.execute("SELECT * FROM days").fetchall() == [("2026-01-30", "f", 12, 0)]
