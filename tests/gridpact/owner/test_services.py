"""The page of real agents, beside a real house and a real broker, in Chromium."""

import contextlib
import re
import socket

import pytest

from tests.browser import browser, opened  # noqa: F401
from tests.gridpact.report.test_browser import FAULTS
from tests.mosquitto import Broker
from tests.pilot.pilot import fetch, pilot, site_text  # noqa: F401
from tests.sealed.test_services import DAYS, trio  # noqa: F401
from tests.settle.trio import DUE, METERS, meter_text

pytestmark = pytest.mark.slow
PAGE = "--page", "0"


def port_of(services, name):
    services.says(name, "the owner's page is at")
    return int(re.search(r"page is at http://127.0.0.1:(\d+)/", services.log(name))[1])


@contextlib.contextmanager
def showing(chromium, services, name, words):
    """The page once it has these words. It has to be legible on a phone and at a desk."""
    port = port_of(services, name)
    services.until(lambda: words in fetch(port, "/")[1])
    with opened(chromium, f"http://127.0.0.1:{port}/") as page:
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(FAULTS) == []
            picture = re.sub(r"\W+", "-", f"{name} {words} {width}")
            page.screenshot(path=services.folder / f"{picture}.png", full_page=True)
        yield page


@pytest.mark.browser
def test_a_firm_member_from_its_first_morning_to_its_first_bill(pilot, browser):  # noqa: F811
    pilot.set_time("2026-06-29 09:00")
    pilot.write("farm", "site.toml", site_text(0).replace(str([0.0] * 24), "10"))
    pilot.start("mill", *PAGE)
    with showing(browser, pilot, "mill", "cannot be reached") as page:
        assert page.locator("h1").inner_text() == "One thing needs your attention"
        assert "today at 14:00" in page.locator("#tomorrow").inner_text()
        assert "no bill yet" in page.locator("#bills").inner_text()
    pilot.start("house")
    pilot.start("farm")
    assert "page" not in pilot.log("farm")
    pilot.set_time("2026-06-29 14:00:01")
    pilot.outcome("mill", "2026-06-30", "agreed")
    pilot.set_time("2026-06-30 10:00")
    # 10 kW all day, each kWh worth 0.30 - 0.10, is 48.00 for the two. The mill pays 0.20 a kWh.
    with showing(browser, pilot, "mill", "Saved since 30 June") as page:
        assert page.locator("h1").inner_text() == "Nothing needs your attention"
        assert "you buy 240 kWh from your neighbours" in page.locator("#today").inner_text()
        assert "24.00 EUR\nas planned, against running alone" in page.locator("#saved").inner_text()
        assert "name your meter in the site file" in page.locator("#today").inner_text()
        assert "So far you pay 48.00 EUR" in page.locator("#bills").inner_text()
    pilot.write("mill", "site.toml", site_text('{ file = "<b>gone</b>.csv" }'))
    pilot.set_time("2026-07-01 14:00:01")
    with showing(browser, pilot, "mill", "sits out tomorrow") as page:
        assert "<b>gone</b>.csv" in page.locator("#attention").inner_text()
        assert "Pay 48.00 EUR to the community's account." in page.locator("#bills").inner_text()
        page.get_by_role("link", name="June 2026").click()
        assert page.locator("h1").inner_text() == "Pay 48.00 EUR to the community's account"
    pilot.stop("mill")


@pytest.mark.browser
def test_a_sealed_member_sees_its_meter_against_its_plan_and_its_own_amounts(trio, browser):  # noqa: F811
    trio.set_time("2026-06-28 14:00:01")
    for name in ("house", *METERS):
        trio.start(name, *PAGE * (name == "mill"), wait=False)
    for name, kw in METERS.items():
        trio.outcome(name, DAYS[0], "agreed")
        trio.write(name, "meter.csv", meter_text(kw, DAYS[0]))
    trio.set_time(f"{DAYS[1]} 11:00")
    with showing(browser, trio, "mill", "Saved since 29 June") as page:
        # It took 18 kWh that would have cost 0.30 each.
        saved = f"{18 * 0.3 - DUE['mill']:.2f} EUR\nagainst the same meter readings with nothing shared"
        assert saved in page.locator("#saved").inner_text()
        assert page.locator("#yesterday .legend").first.inner_text().split() == ["planned", "measured"]
        assert f"So far you pay {DUE['mill']:.2f} EUR" in page.locator("#bills").inner_text()
    # Without the house, no month is opened.
    trio.stop("house")
    trio.set_time("2026-07-04 09:00")
    with showing(browser, trio, "mill", "June 2026 is not opened yet") as page:
        assert "--month 2026-06" in page.locator("#attention").inner_text()


LIVE_SITE = """
[mqtt]
host = "127.0.0.1"
port = {port}
stale_seconds = 120
meter = {{ topic = "mill", field = "meter", unit = "kW" }}
renewables.roof.power = {{ topic = "mill", field = "roof", unit = "kW" }}
batteries."<i>garage".power = {{ topic = "mill", field = "charge", unit = "kW" }}
batteries."<i>garage".level = {{ topic = "mill", field = "level", unit = "kWh" }}
[[batteries]]
name = "<i>garage"
capacity_kwh = 10
charge_kw = 4
discharge_kw = 4
initial_kwh = 5
"""


@pytest.mark.browser
def test_a_steered_site_shows_its_readings_and_commands_until_they_stop(pilot, browser):  # noqa: F811
    pilot.market += '\ntopology = "pool"\nsettlement = "metered"\nlive_seconds = 30'
    pilot.hand_out()
    with Broker(pilot.folder) as broker:
        pilot.write("mill", "site.toml", site_text(1, 0.1, LIVE_SITE.format(port=broker.port)))
        devices, ticks = broker.client(), iter(range(1, 3000))
        for name in pilot.keys:
            pilot.start(name, *PAGE * (name == "mill"), wait=False)
        port = port_of(pilot, "mill")

        def ticking(words):
            devices.publish("mill", {"meter": -0.5, "roof": 3, "charge": 1.5, "level": 6.5})
            devices.sync()
            minutes = next(ticks)
            pilot.set_time(f"2026-06-01 {9 + minutes // 60:02}:{minutes % 60:02}")
            pilot.until(lambda: f"Read at {9 + minutes // 60:02}:{minutes % 60:02}" in fetch(port, "/")[1])
            return words in fetch(port, "/")[1]

        pilot.until(lambda: ticking("6.5 kWh stored"))
        with showing(browser, pilot, "mill", "6.5 kWh stored") as page:
            assert "giving\n0.50 kW" in page.locator("#meter").inner_text()
            rows = dict(row.split("\t", 1) for row in page.locator("#now tbody tr").all_inner_texts())
            assert rows["roof"].startswith("making 3.0 kW\t")
            assert rows["<i>garage"].startswith("charging at 1.5 kW, 6.5 kWh stored\t")
        pilot.set_time("2026-06-01 13:30")
        with showing(browser, pilot, "mill", "Your meter is not reporting") as page:
            assert "left to run by themselves" in page.locator("#now").inner_text()
            assert page.locator("#meter").count() == 0


def test_a_port_that_is_taken_costs_the_page_and_not_the_day(pilot, monkeypatch):  # noqa: F811
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setenv("GRIDPACT_PAGE", str(taken.getsockname()[1]))
        pilot.set_time("2026-06-01 14:00:01")
        for name in pilot.keys:
            pilot.start(name, wait=False)
        assert pilot.outcome("mill", "2026-06-02")["status"] == "agreed"
    assert "choose another with --page. The agent goes on without it" in pilot.log("mill")
