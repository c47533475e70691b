import datetime as dt
import pickle
from pathlib import Path

import pytest

from agents.site.file import SiteSource
from common.market.community import Community, load_community
from gridpact.batch.jobs import run_job
from gridpact.local.sites import read_sources, site_paths
from gridpact.studies.jobs import Study, study_steps
from tests.gridpact.studies.pair import BAR, FIRST, write_pair

GRID = {"import_limit_kw": 100, "export_limit_kw": 0, "buy_price": 0.3, "sell_price": 0.0}
SUNNY = {"grid": GRID, "renewables": [{"name": "pv", "available_kw": 15}]}


def using(kw):
    return {"grid": GRID, "loads": [{"name": "base", "power_kw": kw}]}


def job_of(folder, method="protocol", contributions=False):
    file = folder / "community.toml"
    community = load_community(file)
    return next(
        study_steps(
            Study(community, read_sources(site_paths(community, file)), FIRST, FIRST, method, contributions)
        )
    )


def cleared(sites, contributions=False, **tables):
    members = [{"name": name, "trade_limit_kw": 50} for name in sites]
    community = Community(name="c", timezone="UTC", currency="EUR", members=members, **tables)
    sources = {name: SiteSource(site, Path(), name) for name, site in sites.items()}
    date = dt.date(2026, 1, 1)
    return run_job(next(study_steps(Study(community, sources, date, date, "protocol", contributions))))


def contributions(sites, **tables):
    return {name: row["contribution"] for name, row in cleared(sites, True, **tables)["members"].items()}


@pytest.mark.parametrize(
    ("file", "old", "new", "matters"),
    [
        ("community.toml", "trade_limit_kw = 50", "trade_limit_kw = 5", True),
        ("community.toml", 'currency = "EUR"', 'currency = "EUR"\nmarket.sharing = "volume"', True),
        ("sunny.toml", "available_kw = 30", "available_kw = 31", True),
        ("sunny.toml", "[grid]", '[grid]\nexport_rule = "paper"', True),
        ("load.csv", "2026-01-30 07:00,12", "2026-01-30 07:00,13", True),
        ("load.csv", "2026-01-31 07:00,12", "2026-01-31 07:00,13", False),
        ("sunny.toml", "[grid]", "# a comment\n[grid]", False),
    ],
)
def test_a_day_is_redone_exactly_when_an_edit_bears_on_it(tmp_path, file, old, new, matters):
    before, text = job_of(write_pair(tmp_path)).fingerprint(), (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    assert (job_of(tmp_path).fingerprint() != before) == matters


def test_a_day_is_redone_under_other_options(tmp_path):
    write_pair(tmp_path)
    options = ("protocol", False), ("central", False), ("protocol", True)
    assert len({job_of(tmp_path, *each).fingerprint() for each in options}) == 3


def test_a_job_clears_where_the_users_files_do_not_exist(tmp_path):
    parcel = pickle.dumps(job_of(write_pair(tmp_path)))
    for path in tmp_path.iterdir():
        path.unlink()
    assert run_job(pickle.loads(parcel))["members"]["shop"]["saving"] == pytest.approx(43.2, **BAR)


def test_a_job_carries_no_webhook_secret(tmp_path):
    with (write_pair(tmp_path) / "shop.toml").open("a") as site:
        site.write('[notify]\nurl = "https://127.0.0.1/s3cret"\nheaders = { Authorization = "s3cret" }\n')
    assert b"s3cret" not in pickle.dumps(job_of(tmp_path))


# Each kW of the 15 that finds a buyer saves 24 × 0.30 = 7.20.
TRIO = {"sunny": SUNNY, "big": using(10), "small": using(8)}


def test_a_contribution_is_the_saving_that_goes_with_the_member():
    assert contributions(TRIO) == pytest.approx({"sunny": 108, "big": 50.4, "small": 36}, abs=0.05)


def test_nobody_trades_once_the_member_that_holds_every_link_is_gone():
    links = [{"between": ["big", "sunny"]}, {"between": ["big", "small"]}]
    assert contributions(TRIO, links=links)["big"] == pytest.approx(108, abs=0.05)


def test_a_member_that_insists_on_three_leaves_with_the_third():
    sites = TRIO | {"sunny": SUNNY | {"privacy": {"min_group_size": 3}}}
    assert contributions(sites)["small"] == pytest.approx(108, abs=0.05)


def test_the_communitys_peak_is_not_the_sum_of_its_members_peaks():
    day = cleared({"early": using([9] * 12 + [1] * 12), "late": using([2] * 12 + [7] * 12)})
    assert day["peaks"] == pytest.approx((11, 11), abs=1e-4)


def test_energy_follows_the_length_of_a_slot():
    row = cleared({"sunny": SUNNY, "big": using(10)}, slot_minutes=30)["members"]["big"]
    assert (row["consumption_kwh"], row["bought_kwh"]) == pytest.approx((240, 240), abs=0.01)


def test_a_day_without_agreement_is_bad_and_says_so():
    assert cleared(TRIO, market={"max_rounds": 1}).reason.startswith("no agreement: ")
