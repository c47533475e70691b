import json

import pytest

from tests.browser import browser, opened  # noqa: F401
from tests.gridpact.studies.pair import arguments, rows, tally, write_loads, write_pair
from tests.gridpact.studies.test_page import NAMES
from tests.processes import errors, gridpact


def replay(folder, last="2026-02-04"):
    return gridpact("replay", *arguments(folder, last)[1:], "--workers", 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_pair(tmp_path_factory.mktemp("replay"), NAMES)
    replay(folder)
    return folder


def test_the_files_have_the_promised_names_and_names_stay_text(folder):
    summary = json.loads((folder / "out/summary.json").read_text())
    assert list(summary["costs"]) == ["factory", "factory_shared", "alone", "community", "hindsight"]
    # The shop has no history for the first two days, and trading saves it 43.20 on each of the other four.
    assert summary["members"][NAMES[1]] == pytest.approx(
        {"factory": 518.4, "alone": 518.4, "community": 345.6}, abs=0.05
    )
    slots = rows(folder, "slots.csv")
    assert (
        ",".join(slots[0])
        == "start,member,meter_kw,trade_kw,shared_kw,battery_kw,battery_kwh,curtailed_kw,price_per_kwh"
    )
    assert [row["member"] for row in slots[:2]] == [NAMES[0], "'" + NAMES[1]]
    assert [float(slots[at]["curtailed_kw"]) for at in (0, -2)] == pytest.approx([15, 3], abs=0.01)
    assert not any("<img" in page.read_text() for page in (folder / "out").rglob("*.html"))


def test_it_resumes_and_an_edit_redoes_only_the_days_from_there_on(tmp_path):
    assert tally(replay(write_pair(tmp_path), "2026-02-02")) == (4, 0, 0)
    assert tally(replay(tmp_path)) == (2, 4, 0)
    write_loads(tmp_path, {"2026-02-03": 10})
    assert tally(replay(tmp_path)) == (2, 4, 0)
    assert tally(replay(tmp_path, "2026-01-31")) == (0, 2, 0)
    assert sorted(page.stem for page in (tmp_path / "out/days").iterdir()) == ["2026-01-30", "2026-01-31"]


@pytest.mark.browser
@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_leads_with_what_members_paid_and_opens_a_day(browser, folder, width):  # noqa: F811
    with opened(browser, folder / "out/report.html", width) as page:
        assert page.locator(".tiles > div").count() == 5
        assert page.locator("#members tbody th").all_inner_texts() == list(NAMES)
        assert page.locator("#members td.strong").all_inner_texts()[1] == "345.60"
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        link = page.locator("#days a").last.get_attribute("href")
    with opened(browser, folder / "out" / link, width) as page:
        assert "4 February 2026" in page.locator("h1").inner_text()
        page.locator("#sites summary").last.click()
        assert page.locator("#sites figure:visible").count() == 1
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_forecast_shows_tomorrow_and_how_it_has_done(tmp_path):
    write_loads(write_pair(tmp_path, NAMES), {"2026-02-03": 15}, days=6)
    forecast = "forecast", tmp_path / "community.toml", "--out", tmp_path / "out", "--date"
    printed = gridpact(*forecast, "2026-02-03").stdout
    assert "recorded by 2026-02-02 14:00" in printed and "missed by 0 kW" in printed
    assert {float(row["forecast"]) for row in rows(tmp_path, "forecast.csv")} == {12}
    assert "Over the last 3 days it missed by 1.73 kW" in gridpact(*forecast, "2026-02-05").stdout
    page = (tmp_path / "out/forecast.html").read_text()
    assert page.count("<figure>") == 2 and NAMES[1] not in page
    assert "needs about a day of history" in errors(gridpact(*forecast, "2026-01-30", expect=2).stderr)
    assert "nothing to forecast" in errors(
        gridpact(*forecast, "2026-02-03", "--name", NAMES[0], expect=2).stderr
    )
