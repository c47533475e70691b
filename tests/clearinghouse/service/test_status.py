import contextlib
import os
import socket
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from clearinghouse.service.ledger import DaySummary
from clearinghouse.service.status import Board, LiveStatus, Status
from clearinghouse.service.web import serving
from common.errors import InputError
from common.system.web import MAX_CONNECTIONS
from tests.browser import browser  # noqa: F401
from tests.pilot.pilot import fetch, site_text, until

MARKUP = '<img src=x onerror="alert(1)">\\{{ 7*7 }}'
LATE = "it had not joined after 300 s (join_seconds)"
STATUS = Status(
    "Mühlbach <b>& Co</b>",
    "EUR",
    ("farm", "mill", MARKUP, "W" * 64),
    "2026-06-04",
    phase="trading",
    round=17,
    attempt=2,
    residuals=(0.25, 0.0125),
    joined=frozenset({"farm", "mill", "W" * 64}),
    left_out={MARKUP: LATE},
    recent=(
        DaySummary("2026-06-03", None, ("farm", "mill"), {MARKUP: LATE}, ("mill",)),
        DaySummary("2026-06-02", "no member was left to clear with", (), {MARKUP: LATE, "mill": LATE}, ()),
    ),
)


@pytest.fixture(scope="module")
def port():
    with serving("127.0.0.1:0", Board(STATUS)) as chosen:
        yield chosen


def test_prometheus_reads_the_metrics_whatever_the_names(port):
    families = text_string_to_metric_families(fetch(port, "/metrics")[1])
    values = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    expected = {
        ("gridpact_phase", "trading"): 1,
        ("gridpact_phase", "joining"): 0,
        ("gridpact_round",): 17,
        ("gridpact_residual", "price_error"): 0.0125,
        ("gridpact_members_joined",): 3,
        ("gridpact_recent_days", "failed"): 1,
        ("gridpact_recent_days_missed", MARKUP): 2,
        ("gridpact_recent_days_missed", "farm"): 0,
        ("gridpact_last_day_agreed",): 1,
    }
    assert values.items() >= expected.items()


def test_names_are_text_on_the_page(port):
    page = fetch(port, "/")[1]
    assert "<img" not in page
    assert "&lt;img src=x" in page


def test_it_serves_no_file_and_takes_no_order(port):
    assert fetch(port, "/ledger.sqlite3")[0] == fetch(port, "/../status.html")[0] == 404
    assert {fetch(port, "/", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
    assert fetch(port, "/healthz", "HEAD") == (200, "")


def test_health_fails_once_the_loop_has_stopped_posting(monkeypatch):
    with serving("127.0.0.1:0", Board(STATUS)) as port:
        assert fetch(port, "/healthz")[0] == 200
        monkeypatch.setattr("clearinghouse.service.status.STALL_SECONDS", 0.0)
        assert fetch(port, "/healthz")[0] == 503
        assert "The house is not working" in fetch(port, "/")[1]


@pytest.mark.parametrize("address", ["8321", "", ":8321", "localhost:99999", "http://localhost:8321"])
def test_a_bad_address_shows_a_good_one(address):
    with pytest.raises(InputError, match="give HOST:PORT"), serving(address, Board(STATUS)):
        pass


@pytest.mark.slow
def test_a_day_clears_while_visitors_hang_or_send_rubbish(pilot):
    pilot.start_all()
    with contextlib.ExitStack() as stack:
        for number in range(MAX_CONNECTIONS + 8):
            visitor = stack.enter_context(socket.create_connection(("127.0.0.1", pilot.status_port)))
            with contextlib.suppress(OSError):
                visitor.sendall(b"GET / HT" if number % 8 else b"\xff\x00 rubbish\r\n\r\n")
        pilot.set_time("2026-06-01 14:00")
        assert pilot.outcome("mill", "2026-06-02")["status"] == "agreed"

    def served():
        with contextlib.suppress(OSError):
            return pilot.get("/healthz")[0] == 200

    until(served)
    assert "rubbish" not in pilot.log("house")
    pilot.stop("house")


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 360])
def test_a_browser_shows_the_round_the_residuals_and_names_as_text(browser, port, width):  # noqa: F811
    with browser.new_page(viewport={"width": width, "height": 800}) as page:
        faults = []
        page.on("console", lambda message: faults.append(message.text))
        page.goto(f"http://127.0.0.1:{port}/")
        assert page.inner_text("h1") == "Mühlbach <b>& Co</b>"
        assert [page.inner_text(f"#{key}") for key in ("phase", "round", "joined")] == [
            "trading",
            "17",
            "3 of 4",
        ]
        assert page.locator(".residual").all_inner_texts() == ["0.25 EUR", "0.0125 EUR"]
        assert page.locator("#members tbody th").all_inner_texts() == list(STATUS.members)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not faults
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/status-{width}.png", full_page=True)


@pytest.mark.browser
def test_a_browser_follows_a_real_day_without_being_reloaded(browser, pilot):  # noqa: F811
    pilot.add("shop", site_text('{ file = "missing.csv" }'))
    pilot.market = "join_seconds = 600"
    pilot.hand_out()
    pilot.set_time("2026-06-01 14:00")
    for name in ("house", "farm", "shop"):
        pilot.start(name)
    with browser.new_page() as page:
        page.set_default_timeout(90_000)
        page.goto(f"http://127.0.0.1:{pilot.status_port}/")
        for row in ("farm joined", "mill not here yet", "shop left out: it sits this day out"):
            page.get_by_role("row", name=row).wait_for()
        pilot.start("mill")
        page.get_by_role("row", name="2026-06-02 agreed by 2 shop").wait_for()
        assert page.inner_text("#gate") == "2026-06-02 14:00 CEST"
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/status-waiting.png", full_page=True)


def test_the_live_market_shows_its_ticks_and_no_price():
    live = LiveStatus(
        3, "a member was silent", ticks=10, priced_ticks=8, last_priced=1800, round_seconds=0.25
    )
    with serving("127.0.0.1:0", Board(replace(STATUS, live=live))) as chosen:
        page, metrics = fetch(chosen, "/")[1], fetch(chosen, "/metrics")[1]
    assert "3 of 4" in page and "8 of 10" in page and "a member was silent" in page
    assert {line for line in metrics.splitlines() if line.startswith("gridpact_live")} == {
        "gridpact_live_members 3.0",
        "gridpact_live_ticks_total 10.0",
        "gridpact_live_priced_ticks_total 8.0",
        "gridpact_live_priced_timestamp_seconds 1800.0",
        "gridpact_live_round_seconds 0.25",
    }
