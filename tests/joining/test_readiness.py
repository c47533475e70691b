"""`check --key` and the status page, against real services."""

import datetime as dt
import os
import signal
import sys
import time

import pytest

from agents.service.mqtt.probe import probe
from agents.service.mqtt.settings import read_settings
from agents.site.file import SiteSource
from clearinghouse.service.attendance import Attendance
from common.errors import GridpactError
from common.protocol.membership import Report
from tests.browser import browser  # noqa: F401
from tests.joining.test_rules import by_hand
from tests.mosquitto import Broker
from tests.pilot.pilot import replace, site_text
from tests.processes import free_port

COMMUNITY = by_hand("anna").community


@pytest.mark.parametrize(
    ("news", "seconds_since", "words"),
    [
        ({}, 5, "ready"),
        ({}, 180, "its agent has been silent for 3 min"),
        ({"is_stopping": True}, 0, "its agent has stopped"),
        ({"clock": 910.0}, 0, "its clock is 90 s behind the house's"),
        ({"community_digest": "0" * 64}, 0, "it has a different community file"),
        ({"has_data": False}, 0, "its site's files do not cover the day yet, or have a fault"),
        ({"date": "2026-06-01"}, 0, "running; its data for the day is not tried yet"),
    ],
)
def test_only_an_agent_that_has_just_said_so_is_ready(monkeypatch, news, seconds_since, words):
    fine = {"date": "2026-06-02", "community_digest": COMMUNITY.digest, "clock": 1000.0, "has_data": True}
    attendance = Attendance()
    attendance.hear("anna", Report(**fine | news, own_consent=False), 1000.0)
    later = time.monotonic() + seconds_since
    monkeypatch.setattr("time.monotonic", lambda: later)
    assert attendance.readiness("anna", COMMUNITY, dt.date(2026, 6, 2)) == words


def marks(printed):
    rows = [line.split()[:2] for line in printed.splitlines() if line.startswith(("ok ", "FAULT "))]
    return {subject: mark for mark, subject in rows}


@pytest.mark.slow
def test_check_names_each_part_that_would_fail_at_the_gate(street):
    pilot = street.pilot
    real_clock = pilot.folder / "real.py"
    real_clock.write_text("import sys\nfrom gridpact.cli import main\ndel sys.argv[1:3]\nmain()\n")
    pilot.launchers["house"] = [sys.executable, real_clock]
    pilot.start("house")

    def check(name, expect=1):
        return street.run(name, "check", *(() if name == "house" else ("--site", "site.toml")), expect=expect)

    assert marks(check("farm", 0)) == dict.fromkeys(("key", "house", "roster", "clock", "data"), "ok")
    assert "FAULT agents  mill: no word from its agent" in check("house")

    file = pilot.folder / "farm" / "community.toml"
    right = file.read_text()
    replace(file, right.replace(f":{pilot.port}", f":{free_port()}"))
    assert "FAULT house   cannot reach the house" in check("farm")
    replace(file, right.replace("trade_limit_kw = 100", "trade_limit_kw = 99"))
    assert marks(check("farm"))["roster"] == "FAULT"
    pilot.new_key("farm")
    assert "belongs to nobody" in check("farm", 2)
    pilot.hand_out("farm")
    assert "refused this key" in check("farm")

    feed = f'{{ feed = "url", url = "http://127.0.0.1:{free_port()}/load.csv" }}'
    mqtt = f'[mqtt]\nhost = "127.0.0.1"\nport = {free_port()}\nmeter = {{ topic = "meter", unit = "W" }}\n'
    pilot.write("mill", "site.toml", site_text(feed, extra=mqtt))
    found = marks(printed := check("mill"))
    assert [found[subject] for subject in ("feed", "broker", "data")] == ["FAULT"] * 3, printed
    assert "cannot reach the MQTT broker" in printed

    pilot.stop("house")
    del pilot.launchers["house"]
    replace(pilot.folder / "clock", str(time.time() - 600))
    pilot.start("house")
    assert "ahead of the house's; set it by NTP" in check("shop")


@pytest.mark.browser
def test_a_browser_shows_who_is_ready_and_what_is_proposed(browser, street):  # noqa: F811
    pilot = street.pilot
    pilot.add("forge", site_text(3))
    pilot.hand_out()
    pilot.write("shop", "site.toml", site_text('{ file = "load.csv" }'))
    for name in ("house", "farm", "mill", "shop"):
        pilot.start(name)
    code = street.join(street.invite("<b>inn</b>"), "inn")
    street.page_says("2 of 4", "do not cover the day")
    pilot.stop("mill", signal.SIGTERM)
    with browser.new_page(viewport={"width": 360, "height": 800}) as page:
        page.set_default_timeout(60_000)
        page.goto(f"http://127.0.0.1:{pilot.status_port}/")
        for row in (
            "mill not ready: its agent has stopped",
            "farm ready",
            "shop not ready: its site's files do not cover the day yet",
            "forge not ready: no word from its agent",
        ):
            page.get_by_role("row", name=row).wait_for()
        assert page.inner_text("#ready") == "1 of 4"
        assert "<b>inn</b> joins" in page.inner_text("#changes") and code in page.inner_text("#changes")
        assert "load.csv" not in page.content()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/status-ready.png", full_page=True)
    assert 'gridpact_member_ready{member="farm"} 1.0' in pilot.get("/metrics")[1]


def test_the_broker_is_tried_with_the_sites_own_password(tmp_path):
    def tried(password):
        (tmp_path / "password").write_text(password)
        mqtt = {"host": "127.0.0.1", "port": broker.guarded_port, "username": "anna"}
        tables = {"mqtt": mqtt | {"password": {"file": "password"}, "meter": {"topic": "meter", "unit": "W"}}}
        return probe(read_settings(SiteSource(tables, tmp_path, "site.toml")))

    with Broker(tmp_path, users={"anna": "right"}) as broker:
        assert tried("right").endswith("lets this site in")
        with pytest.raises(GridpactError, match=r"refuses: .*check mqtt\.username"):
            tried("wrong")
