"""The page from a state folder and a bulletin, and whom the server answers."""

import contextlib
import datetime as dt
import html
import http.client
import re
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from agents.service.bulletin import Bulletin, Tick, Turn
from agents.steer.signals import Command, Decision, Measurement, Snapshot
from common.errors import InputError
from common.system.files import write_json
from gridpact.owner.overview import Overview
from gridpact.owner.serving import page_address, showing
from tests.agents.history.home import BATTERY, COMMUNITY, DAY, record
from tests.gridpact.money.books import Books
from tests.pilot.pilot import BERLIN
from tests.processes import free_port

PAIR = {"a": ([10], 2.0), "b": ([-10], -2.0)}
METERED = 'settlement = "metered"'
METER = '[meter]\ninflow_kw = { file = "meter.csv" }\n'
NOON = float(DAY.edges[12])


class Owner:
    def __init__(self, folder, state, site=METER):
        (folder / "site.toml").write_text(site)
        self.bulletin = Bulletin()
        self.overview = Overview(self.bulletin, folder / "site.toml", state, lambda: False)

    def reads(self, local="2026-06-10 12:00", community=COMMUNITY, name="a", still_seconds=0):
        seconds = dt.datetime.fromisoformat(local).replace(tzinfo=BERLIN).timestamp()
        self.bulletin.turn = Turn(name, community, seconds, time.monotonic() - still_seconds)
        self.source = self.overview.page()
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", self.source.split("<main>")[1])).split())


@pytest.fixture
def books(tmp_path):
    return Books(tmp_path)


@pytest.fixture
def owner(tmp_path, books):
    return Owner(tmp_path, books.of("a"))


def test_the_first_day_has_nothing_to_show_and_nothing_amiss(owner):
    assert "Your agent is starting" in owner.overview.page()
    words = owner.reads()
    assert "Nothing needs your attention" in words and "It shows once a day is settled" in words


def test_savings_add_up_over_months_and_only_a_finished_month_has_a_bill(books, owner):
    # Each day `a` takes 10 kWh for 2.00 that would have cost 3.00.
    for date in ("2026-03-31", "2026-04-01"):
        day = books.agree(date, PAIR, more=METERED)
        books.settle(day, {"a": [10], "b": [-10]})
    words = owner.reads("2026-04-04 12:00", day.community)
    assert "Saved since 31 March 2.00 EUR against the same meter readings with nothing shared" in words
    assert "April 2026 So far you pay 2.00 EUR" in words and "March 2026 Pay 2.00 EUR to" in words
    assert "Nothing needs your attention" in words
    assert "Bill for 2026-03" in owner.overview.bill("2026-03")
    assert [owner.overview.bill(month) for month in ("2026-04", "2026-02", "2026-13")] == [None] * 3


def test_a_day_that_is_still_to_come_is_not_owed_so_far(books, owner):
    day = [books.agree(date, PAIR) for date in ("2026-03-01", "2026-03-02")][-1]
    assert "So far you pay 2.00 EUR" in owner.reads("2026-03-01 23:59", day.community)
    assert "So far you pay 4.00 EUR" in owner.reads("2026-03-02 00:01", day.community)


def test_a_settlement_needs_attention_only_once_it_is_overdue_or_lacks_the_meter(books, owner):
    day = books.agree("2026-03-10", PAIR | {"c": ([0], 0.0)}, more=f"{METERED}\nsettle_hours = 48")
    words = owner.reads("2026-03-12 23:00", day.community)
    assert "overdue" not in words and "Not every day is counted yet" in words
    assert "The settlement of 10 March is overdue" in owner.reads("2026-03-13 02:00", day.community)
    books.settle(day, {"b": [-10], "c": [10]})
    words = owner.reads("2026-03-13 02:00", day.community)
    assert "overdue" not in words and "Your meter was not counted on 10 March" in words
    books.settle(day, {"a": [10], "b": [-10], "c": [10]}, month="2026-04")
    assert "Nothing needs your attention" in owner.reads("2026-04-02 12:00", day.community)


def test_an_unknown_outcome_holds_the_bill_back(books, owner):
    day = books.agree("2026-03-01", PAIR)
    write_json(books.of("a") / "2026-03-02" / "signed.json", {})
    words = owner.reads("2026-04-05 12:00", day.community)
    assert "not known whether your trade of 2 March stands" in words and "do not pay yet" in words


def test_a_site_without_a_meter_is_told_so_only_where_meters_count(tmp_path, books):
    owner, firm = Owner(tmp_path, tmp_path, ""), books.agree("2026-03-01", PAIR).community
    assert "No meter is set up" in owner.reads()
    assert "No meter is set up" not in owner.reads(community=firm)


def test_recorded_readings_are_drawn_without_a_plan(tmp_path):
    record(tmp_path, 0, 11)
    assert (
        "Today, 10 June No plan was made for this day. At your meter" in Owner(tmp_path, tmp_path, "").reads()
    )


def tick(meter_kw=1.0, advice_only=False, warnings=()):
    decision = Decision(NOON, NOON + 90, "community", {BATTERY: Command("discharge", 2.0)}, 0.215, warnings)
    return Tick(Snapshot(meter_kw, {BATTERY: Measurement(-1.5, 6.5)}, advice_only), decision)


def test_now_is_shown_until_its_commands_expire(owner):
    owner.bulletin.tick = tick()
    words = owner.reads("2026-06-10 12:01")
    assert "Your site is taking 1.0 kW" in words and "Community price now 0.215 EUR a kWh live" in words
    assert "Told to battery discharging at 1.5 kW, 6.5 kWh stored discharge at 2.0 kW" in words
    words = owner.reads("2026-06-10 12:02")
    assert "No new readings since 12:00 on 10 June" in words and "0.215" not in words and "6.5" not in words


@pytest.mark.parametrize(
    ("entry", "value", "words"),
    [
        ("tick", tick(advice_only=True), "advice only, so your devices run by themselves"),
        ("tick", tick(meter_kw=float("nan")), "Your meter is not reporting"),
        ("tick", tick(warnings=("<b>its level is stale",)), "runs by itself. <b>its level is stale"),
        ("house_fault", "<b>refused", "or ask the community's operator. <b>refused"),
        ("awaiting_consent", ("<b>inn joins",), "give it to gridpact roster --approve. <b>inn joins"),
        ("equipment_fault", "<b>mqtt.port", "until the site file is mended. <b>mqtt.port"),
    ],
)
def test_what_the_running_agent_knows_is_passed_on_as_text(owner, entry, value, words):
    setattr(owner.bulletin, entry, value)
    assert words in owner.reads(name="<b>a") and "<b>" not in owner.source


def test_a_loop_that_stands_still_is_noticed(owner):
    assert "stood still" in owner.reads(still_seconds=61)


def test_only_the_latest_warnings_are_kept_each_once(owner):
    for number in (*range(20), 15):
        owner.overview.note_warning(f"warning {number}.")
    assert re.findall(r"warning (\d+)\.", owner.reads()) == ["15", "19", "18", "17", "16", "14", "13", "12"]


@pytest.mark.parametrize("damage", ["", "[]", '{"format": 1}', '{"format": 99}', None])
def test_a_damaged_file_costs_only_its_own_part(tmp_path, books, damage):
    for date in ("2026-02-27", "2026-03-10"):
        day = books.agree(date, PAIR, more=METERED)
        books.settle(day, {"a": [10], "b": [-10]})
    state = shutil.copytree(books.of("a"), tmp_path / "state")
    (state / "2026-03-10" / "result.json").unlink()
    owner = Owner(tmp_path, state)
    assert "Nothing needs your attention" in owner.reads("2026-03-10 23:00", day.community)
    for name in ("outcome.json", "result.json", "live-prices.json", "agreement.json", "settlement-1.json"):
        path = state / "2026-03-10" / name
        before = path.read_bytes() if path.exists() else None
        path.unlink(missing_ok=True)
        path.mkdir() if damage is None else path.write_text(damage)
        words = owner.reads("2026-03-10 23:00", day.community)
        assert "February 2026 Pay 2.00 EUR" in words
        if (name, damage) != ("live-prices.json", '{"format": 1}'):  # that is a day without ticks
            assert "Nothing needs your attention" not in words, name
        path.rmdir() if damage is None else path.unlink()
        if before:
            path.write_bytes(before)


def test_a_port_alone_means_this_machine_only():
    assert [page_address(text) for text in ("8322", "[::1]:80")] == [("127.0.0.1", 8322), ("::1", 80)]
    for text in ("on", "70000", ":8322", "http://localhost:8322", "-1", "٨٣"):
        with pytest.raises(InputError, match="give PORT or HOST:PORT"):
            page_address(text)


def test_the_server_only_reads_and_answers_only_to_its_own_names(tmp_path):
    port, bulletin = free_port(), Bulletin(Turn("secret name", COMMUNITY, NOON, time.monotonic()))

    def ask(host, path="/", method="GET"):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
            connection.request(method, path, headers={"Host": host})
            response = connection.getresponse()
            return response.status, b"secret name" in response.read()

    with showing(("127.0.0.1", port), bulletin, SimpleNamespace(stale=False), tmp_path / "site", tmp_path):
        for host in (f"127.0.0.1:{port}", "LOCALHOST:9000", "localhost", f"[::1]:{port}"):
            assert ask(host) == (200, True)
        for host in (f"other.example:{port}", "127.0.0.1.example", "localhost.example", ""):
            assert ask(host) == (421, False)
        assert ask("localhost", "/service.json") == ask("localhost", "/bill-2026-01") == (404, False)
        assert ask("localhost", method="POST") == (501, False)
    assert not list(tmp_path.iterdir())


def test_the_page_keeps_an_agent_small():
    code = "import sys, gridpact.owner.serving; print({'cvxpy', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
