import re

import pytest

from tests.gridpact.report.days import BUYER, SELLER, Page, clear, crowd, own
from tests.processes import gridpact


def test_the_command_writes_a_report_with_the_saving_that_it_prints(tmp_path):
    printed = gridpact("demo", "--out", tmp_path).stdout
    saving = re.search(r"Trading saves ([\d.]+) EUR", printed)[1]
    assert f"Trading saves {saving}&nbsp;" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_page_leads_with_who_saved_what(pair, tmp_path):
    page = Page(pair, tmp_path)
    assert "Trading saves 48.00 EUR" in page["header"]
    assert "All 2 members trade, and each saves 24.00 EUR" in page["header"]
    assert "homes | 72.00 | 0.00 | 48.00 | 48.00 | 24.00 | 33.3%" in page["savings"]
    assert next(each["id"] for tag, each in page.tags if tag == "section") == "savings"


def test_a_negative_cost_alone_has_no_percentage_and_nor_has_its_total(pair, tmp_path):
    page = Page(pair, tmp_path)
    assert "farm | −24.00 | 0.00 | −48.00 | −48.00 | 24.00 | –" in page["savings"]
    assert "Total | 48.00 | 0.00 | 0.00 | 0.00 | 48.00 | –" in page["savings"]
    assert "%" not in page["header"]


def test_a_cost_alone_of_zero_has_no_percentage(tmp_path):
    sites = {"farm": SELLER.replace("sell_price = 0.1", "sell_price = 0"), "homes": BUYER}
    page = Page(clear(tmp_path, sites), tmp_path)
    assert "farm | 0.00 | 0.00 | −36.00 | −36.00 | 36.00 | –" in page["savings"]
    assert "Trading saves 72.00 EUR (100.0%)" in page["header"]


def test_energies_count_the_length_of_a_slot(pair, tmp_path):
    assert "Energy traded | 240 kWh" in Page(pair, tmp_path)["dl"]
    halved = Page(pair | {"slot_minutes": 30}, tmp_path)
    assert "Energy traded | 120 kWh" in halved["dl"]
    assert "Grid import | 0 kWh | 120 kWh alone" in halved["dl"]
    assert "Peak import | 0 kW | 10.0 kW alone" in halved["dl"]
    assert "farm | homes | 120" in halved["trades"]


def test_the_certificate_is_rounded_up(pair, tmp_path):
    page = Page(pair | {"optimality_gap": 0.01231}, tmp_path)
    assert "Proved within | 0.0124 EUR" in page["dl"]
    assert "by more than 0.0124 EUR" in page["convergence"]


def test_a_central_solve_claims_no_agreement_or_certificate(pair, tmp_path):
    unsigned = {
        "optimality_gap": None,
        "agreement_root": None,
        "convergence": {"imbalance": [], "price_error": []},
    }
    page = Page(pair | unsigned | {"status": "central"}, tmp_path)
    assert "Nobody has signed it" in page["header"]
    assert "convergence" not in page
    assert "Proved" not in page["dl"]


def test_a_link_shows_its_flow_loss_fee_and_congestion(tmp_path):
    link = '[[links]]\nbetween = ["homes", "farm"]\nlimit_kw = 5\nloss = 0.1\nfee_per_kwh = 0.02\n'
    page = Page(clear(tmp_path, tail=link), tmp_path)
    assert "congested 00:00–24:00 | 120 | 5.0 | 5.0 | 12.0 | 2.40" in page["links"]
    assert "farm → homes" in page["links"]
    assert "Fees and taxes on shared energy come to 2.40 EUR" in page["savings"]


@pytest.mark.parametrize(
    ("sharing", "words"),
    [
        ("weights", "between 16.00 and 32.00 EUR"),
        ("volume", "energy that each"),
        ("market", "clearing price"),
    ],
)
def test_the_sharing_rule_is_told(tmp_path, sharing, words):
    assert (
        words in Page(clear(tmp_path, market=f'topology = "pool"\nsharing = "{sharing}"'), tmp_path)["header"]
    )


def test_every_asset_of_every_member_is_drawn(village, tmp_path):
    text = Page(village, tmp_path)["members"]
    titles = {
        "renewables": "Renewable output",
        "flexible_loads": "Flexible load",
        "batteries": "Battery level",
        "generators": "Generator output",
        "vehicles": "Vehicle charging",
        "heat_pumps": "Indoor temperature",
    }
    expected = [
        (titles[kind], asset)
        for entry in village["members"].values()
        for kind, assets in entry["schedule"].items()
        if isinstance(assets, dict)
        for asset in assets
    ]
    assert {title for title, _ in expected} == set(titles.values())
    assert [each for each in expected if ": ".join(each) not in text] == []


def test_a_day_without_agreement_gives_the_reason_and_no_saving(tmp_path):
    page = Page(clear(tmp_path, market="max_rounds = 1"), tmp_path)
    assert "No agreement" in page["header"]
    assert "did not converge" in page["header"]
    assert "trades" not in page
    assert "with trading" not in page["schedules"]


def test_a_day_with_nothing_to_trade_says_so(tmp_path):
    page = Page(clear(tmp_path, {"a": BUYER, "b": BUYER}), tmp_path)
    assert "No trades" in page["header"]
    assert "clearing price" not in page["conditions"]


def test_an_agent_reports_on_itself(pair, tmp_path):
    page = Page(own(pair, "homes"), tmp_path)
    assert "Trading saves homes 24.00 EUR (33.3%)" in page["header"]
    assert "This site pays 48.00 EUR" in page["header"]
    assert "Total" not in page["savings"]
    assert "members" not in page


@pytest.mark.parametrize(("date", "hours", "before_noon"), [("2026-03-29", 23, 11), ("2026-10-25", 25, 13)])
def test_ticks_follow_the_local_clock_when_it_changes(tmp_path, date, hours, before_noon):
    page = Page(clear(tmp_path, date=date), tmp_path)
    assert f"this day has {hours} hours" in page["conditions"]
    noon = re.search(r'x="([\d.]+)%"[^>]*>12:00<', page.html)[1]
    assert float(noon) == pytest.approx(100 * before_noon / hours, abs=0.01)


def test_a_large_community_leads_with_its_largest_traders_and_lists_everyone(pair, tmp_path):
    page = Page(crowd(pair, 150), tmp_path)
    assert re.findall(r"site (\d+)", page["savings"]) == ["145", "146", "147", "148", "149", "150"]
    assert "144 others | 3,456.00" in page["savings"]  # 72 × (72 − 24)
    assert len(re.findall(r"site \d+", page["all"])) == 150
    assert re.findall(r"site (\d+)", page["members"]) == [str(number) for number in range(51, 151)]


@pytest.mark.parametrize("size", [2, 30])
def test_names_stay_text(hostile, tmp_path, size):
    first, second = hostile["members"]
    members = crowd(hostile, size - 2)["members"] | hostile["members"]
    page = Page(hostile | {"members": members}, tmp_path)
    assert not {tag for tag, _ in page.tags} & {"script", "img", "iframe", "u", "marquee", "object", "embed"}
    for section in ("savings", "trades", "links", "members"):
        assert first in page[section]
        assert second in page[section]
    assert "<u>&amp;" in page["header"]
