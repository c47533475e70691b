import re

import pytest

from tests.browser import opened
from tests.gridpact.report.days import BUYER, SELLER, clear, crowd, own, written

pytestmark = pytest.mark.browser

# Whatever is too small to read, sticks out of the page, is cut in two, or is printed over its neighbour.
FAULTS = """() => {
    const faults = [], page = document.documentElement;
    if (page.scrollWidth > page.clientWidth) faults.push("the page scrolls sideways");
    for (const box of document.querySelectorAll(".scroll"))
        if (box.scrollWidth > box.clientWidth + 1) faults.push("a table is cut off in " + box.parentNode.id);
    for (const name of document.querySelectorAll("table bdi")) {
        for (const word of name.textContent.matchAll(/(?<!\\S)[^\\s-]{2,24}(?!\\S)/g)) {
            const range = new Range();
            range.setStart(name.firstChild, word.index);
            range.setEnd(name.firstChild, word.index + word[0].length);
            if (new Set([...range.getClientRects()].map(box => box.top)).size > 1)
                faults.push(word[0] + " is broken in two");
        }
    }
    const meet = (a, b) =>
        a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
    for (const figure of document.querySelectorAll("figure")) {
        if (!figure.checkVisibility()) continue;
        const frame = figure.getBoundingClientRect();
        const labels = [...figure.querySelectorAll("text")]
            .map(text => [text.textContent, text.getBoundingClientRect()]).filter(([, box]) => box.width);
        labels.forEach(([text, box], at) => {
            if (box.height < 11) faults.push(text + " is too small");
            if (box.left < frame.left - 1 || box.right > frame.right + 1) faults.push(text + " sticks out");
            for (const [other, its] of labels.slice(0, at))
                if (meet(box, its)) faults.push(text + " meets " + other);
        });
    }
    return faults;
}"""


@pytest.fixture(scope="module")
def results(village, pair, hostile, tmp_path_factory):
    long_names = {"W" * 60: SELLER, "مزرعة الشمس 12": BUYER}
    return {
        "village": village,
        "agent": own(village, "orchard-lane"),
        "30": crowd(pair, 30),
        "100": crowd(village, 100),
        "hostile": hostile,
        "short day, long names": clear(tmp_path_factory.mktemp("short"), long_names, "2026-03-29"),
    }


@pytest.mark.parametrize("case", ["village", "agent", "30", "100", "hostile", "short day, long names"])
def test_the_page_is_legible_offline_on_a_phone_a_desk_and_paper(browser, results, tmp_path, case):
    with opened(browser, written(results[case], tmp_path)) as page:
        assert page.locator("figure:visible").count() >= 5
        for media, width in (("screen", 360), ("screen", 768), ("screen", 1280), ("print", 703)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate(FAULTS) == [], (media, width)


@pytest.mark.parametrize("case", ["village", "agent", "30"])
def test_a_phone_shows_what_each_member_pays_under_its_heading(browser, results, tmp_path, case):
    with opened(browser, written(results[case], tmp_path), 360) as page:
        table = page.locator("#savings table")
        row = table.locator("tbody tr").first
        heading = table.get_by_text("Payment", exact=True).bounding_box()
        cells = {
            round(each.bounding_box()["x"]): each.inner_text() for each in row.locator("td:visible").all()
        }
        paid = results[case]["members"][row.locator("th").inner_text().strip()]["payment"]
        assert float(cells[round(heading["x"])].replace("−", "-")) == pytest.approx(paid, abs=0.005)


def test_a_member_has_one_look_throughout(browser, village, tmp_path):
    with opened(browser, written(village, tmp_path)) as page:
        looks = page.eval_on_selector_all(
            ".named:has(rect)",
            "all => all.map(each => [each.textContent, each.querySelector('rect').getAttribute('fill')])",
        )
    assert len(looks) > 4 * len(village["members"])
    assert len({tuple(look) for look in looks}) == len({fill for _, fill in looks}) == len(village["members"])


def test_a_name_in_the_table_opens_that_members_charts(browser, pair, tmp_path):
    with opened(browser, written(crowd(pair, 30), tmp_path)) as page:
        assert page.locator("details[open]").count() == 0
        page.locator("#savings a", has_text="site 28").click()
        assert "site 28" in page.locator("details[open] summary").inner_text()


def test_the_heat_map_puts_buyers_above_sellers(browser, pair, tmp_path):
    corners = """async () => {
        const image = new Image();
        image.src = document.querySelector(".map image").getAttribute("href");
        await image.decode();
        const canvas = new OffscreenCanvas(image.width, image.height).getContext("2d");
        canvas.drawImage(image, 0, 0);
        return [0, image.height - 1].map(y => [...canvas.getImageData(0, y, 1, 1).data]);
    }"""
    with opened(browser, written(crowd(pair, 30), tmp_path)) as page:
        top, bottom = page.evaluate(corners)
        names = page.locator(".names bdi").all_inner_texts()
    assert (names[0], names[-1]) == ("site 30", "site 29")
    assert top[2] > top[0] + 50  # teal
    assert bottom[0] > bottom[2] + 50  # brown


def test_a_hundred_members_print_on_a_few_pages(browser, results, tmp_path):
    with opened(browser, written(results["100"], tmp_path)) as page:
        assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 10
