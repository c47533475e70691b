import pytest

from tests.browser import browser, opened  # noqa: F401
from tests.gridpact.report.test_browser import FAULTS
from tests.gridpact.studies.pair import rows, study, write_loads, write_pair

NAMES = ("<img src=x onerror=alert(1)>", '=HYPERLINK("x")')


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_pair(tmp_path_factory.mktemp("page"), NAMES, days=12)
    write_loads(folder, {"2026-02-01": "<b>bold</b>"}, days=12)
    study(folder, "--central", "--contributions", last="2026-02-10")
    return folder


def test_names_cannot_become_formulas_or_markup(folder):
    assert [row["member"] for row in rows(folder)[:2]] == [NAMES[0], "'" + NAMES[1]]
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;img src=x" in page
    assert "<img" not in page
    assert "<b>" not in page


@pytest.mark.browser
@pytest.mark.parametrize("width", [375, 1280])
def test_the_page_shows_the_savings_and_the_bad_day_within_the_screen(browser, folder, width):  # noqa: F811
    with opened(browser, folder / "out/report.html", width) as page:
        assert page.locator("#members tbody th").all_inner_texts() == list(NAMES)
        assert page.locator("#members td.strong").all_inner_texts() == ["475.20", "475.20", "950.40"]
        assert page.locator("#contributions td.strong").all_inner_texts() == ["950.40", "950.40"]
        assert page.locator("#months td.strong").all_inner_texts() == ["172.80", "777.60"]
        assert page.locator("#bad-days th").all_inner_texts() == ["2026-02-01"]
        assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.browser
def test_no_name_is_broken_and_no_figure_left_out_on_a_phone(browser, tmp_path):  # noqa: F811
    folder = write_pair(tmp_path, ("Feuerwehrgeraetehaus", "Alte Molkerei am Dorfanger"), days=12)
    study(folder, "--central", "--contributions", last="2026-02-10")
    with opened(browser, folder / "out/report.html") as page:
        for width in (1280, 768, 360, 320):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate(FAULTS) == [], width
            assert page.locator("#members thead th:visible").all_inner_texts()[-5:] == [
                "Cost alone",
                "Operating cost",
                "Payment",
                "Final cost",
                "Saving",
            ]
