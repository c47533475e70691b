"""The cache, the limits, and what stands in when a provider is late or dead."""

import datetime as dt
import gzip
import logging
import threading
import time

import pytest
from pytest import approx
from typer.testing import CliRunner

from agents.feeds import web
from agents.feeds.watch import FeedWatch, awaits_prices
from agents.series import Quantity
from agents.series.spec import as_series
from agents.site.file import SiteSource
from agents.site.prepare import prepare_site
from common.errors import InputError
from common.market.community import Community
from gridpact.cli import app
from gridpact.compose.sites import private_folders
from tests.agents.feeds.provider import HOUR, TOKEN, TOMORROW, price, prices, seconds, utc
from tests.agents.feeds.test_providers import PLANT, open_meteo
from tests.pilot.pilot import site_text

DOWN, MIDNIGHT = (503, "<html>down</html>", {}), seconds("2026-06-10T00:00+02:00")
COMMUNITY = Community.model_validate(
    {
        "name": "street",
        "timezone": "Europe/Berlin",
        "currency": "EUR",
        "members": [{"name": name, "trade_limit_kw": 9} for name in "ab"],
    }
)


def site(provider, buy_price, **tables):
    grid = {"import_limit_kw": 9, "export_limit_kw": 9, "buy_price": buy_price, "sell_price": 0}
    return SiteSource({"grid": grid, **tables}, provider.folder, "site.toml")


def failure(provider, table):
    assert provider.read(table | {"fallback": 0.3}) == [0.3] * 24
    return provider.warnings[-1]


def test_published_prices_are_fetched_once(provider):
    provider.read(provider.feed("awattar"))
    provider.now += 400 * 24 * HOUR
    assert provider.read(provider.feed("awattar", add=1)) == approx([each + 1 for each in prices()])
    assert len(provider.calls) == 1


def test_a_replay_of_two_months_takes_two_calls(provider):
    for date in (str(dt.date(2026, 3, 1) + dt.timedelta(n)) for n in range(61)):
        assert provider.read(provider.feed("entsoe"), date) == approx(prices(date))
    assert len(provider.calls) == 2


def test_a_late_day_is_asked_for_again_after_ten_minutes(provider):
    table, provider.published_until = provider.feed("awattar", fallback=0.3), MIDNIGHT
    provider.read(table)
    provider.published_until += 24 * HOUR
    assert provider.read(table) == [0.3] * 24
    provider.now += 600
    assert provider.read(table) == approx(prices())
    assert len(provider.calls) == 2


def test_an_old_weather_forecast_serves_while_the_provider_is_down(provider):
    table, provider.answer = provider.feed("open-meteo", **PLANT), open_meteo
    before = provider.read(table, quantity=Quantity.POWER)
    provider.now, provider.answer = provider.now + 2 * HOUR, lambda _: DOWN
    assert provider.read(table, quantity=Quantity.POWER) == before
    assert "HTTP status 503; what it gave on 2026-06-09 at 13:30 is used" in provider.warnings[0]


def test_the_next_source_takes_over_the_markup(provider):
    provider.answer = lambda call: DOWN if call.path == "/api" else provider.by_path(call)
    table = provider.feed("entsoe", scale=2, add=0.1, fallback=provider.feed("awattar"))
    assert provider.read(table) == approx([2 * each + 0.1 for each in prices()])
    assert provider.warnings == [
        "entsoe DE-LU: it answered with HTTP status 503; awattar DE serves for the whole day"
    ]


def test_a_dead_feed_is_forecast_from_its_cache_and_the_member_still_plans(provider):
    fee = [{"days": "Wed", "value": 0.5}, {"value": 0.1}]
    table = provider.feed("entsoe", add=fee, fallback=provider.feed("awattar"))
    provider.read(table, "2026-06-05")
    provider.answer, provider.calls = (lambda _: DOWN), []
    source = site(provider, table, loads=[{"name": "house", "power_kw": 1}])
    prepared = prepare_site(source, COMMUNITY, "a", provider.context().day, provider.warnings.append)
    assert prepared.cost_alone == approx(sum(prices()) + 24 * 0.5, rel=1e-6)  # each day's prices are alike
    assert "next, awattar DE: it answered with HTTP status 503; a forecast stands in" in provider.warnings[0]
    assert len(provider.calls) == 2


def test_a_day_that_is_over_is_never_forecast(provider):
    provider.read(provider.feed("awattar"), "2026-06-01")
    provider.now, provider.answer = provider.now + 72 * HOUR, lambda _: DOWN
    with pytest.raises(InputError, match="never forecast"):
        provider.read(provider.feed("awattar"))


def test_with_no_history_a_dead_feed_asks_for_a_fallback(provider):
    provider.close()
    with pytest.raises(InputError, match=r"Connection refused.*give a fallback"):
        provider.read(provider.feed("awattar"))


def test_a_look_past_midnight_takes_todays_prices_with_tomorrows_fee(provider):
    table = provider.feed("awattar", add=[{"days": "Thu", "value": 1}, {"value": 0}])
    assert provider.read(table, "2026-06-11", stand_in=TOMORROW) == approx([each + 1 for each in prices()])
    assert (len(provider.calls), provider.warnings) == (2, [])


def test_a_feed_can_be_the_history_of_a_forecast(provider):
    state = {
        "state": "700",
        "last_changed": "2026-06-01T00:00:00Z",
        "attributes": {"unit_of_measurement": "W"},
    }
    provider.answer = lambda call: [[state]] if call.query["end_time"] > "2026-06-02" else []
    loads = [{"name": "house", "power_kw": {"history": provider.feed("home-assistant")}}]
    prepared = prepare_site(site(provider, 0.3, loads=loads), COMMUNITY, "a", provider.context().day, print)
    assert prepared.site.loads[0].power_kw == approx(0.7)


def test_calls_keep_to_the_providers_rate(provider):
    began = provider.now
    for date in (TOMORROW, "2026-01-10"):
        provider.read(provider.feed("energi-data-service"), date)
    assert (len(provider.calls), provider.now - began) == (2, 60)


@pytest.mark.parametrize(
    "refusal",
    [
        lambda until: (429, "", {"Retry-After": "1800"}),
        lambda until: (503, "", {"Retry-After": utc(until, "%a, %d %b %Y %H:%M:%S GMT")}),
        lambda until: (429, {"message": {"ratelimit": {"retry-at": utc(until)}}}, {}),
    ],
)
def test_a_provider_that_asks_for_a_pause_gets_it(provider, refusal):
    provider.answer = lambda _: refusal(provider.now + 1800)
    assert "no call for another 30 min" in failure(provider, provider.feed("awattar"))
    provider.now, provider.answer = provider.now + 1200, provider.by_path
    assert "no call for another 10 min" in failure(provider, provider.feed("awattar", area="AT"))
    provider.now += 590
    assert provider.read(provider.feed("awattar")) == approx(prices())
    assert len(provider.calls) == 2


def test_a_reply_that_trickles_is_given_up(provider, monkeypatch):
    monkeypatch.setattr(web, "TIMEOUT_SECONDS", 0.2)
    done = threading.Event()
    provider.answer = lambda _: (200, iter(lambda: None if done.wait(0.02) else " ", None), {})
    assert "did not answer in 0.2 s" in failure(provider, provider.feed("awattar"))
    done.set()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, b" " * 200_000, {}), "sent more than 0.1 MB"),
        ((200, gzip.compress(b" " * 200_000), {"Content-Encoding": "gzip"}), "sent more than 0.1 MB"),
        ((200, b"{", {"Content-Length": "99"}), "broke off"),
        ("<html>maintenance</html>", "not JSON"),
        ({"data": 7}, "no rows with a time"),
        ({"other": []}, "not laid out as expected"),
        ((400, {"reason": "No such area"}, {}), "HTTP status 400 ('No such area')"),
        ((302, "", {"Location": "http://127.0.0.1:0/"}), "redirects to another host"),
        ((302, "", {"Location": "/again"}), "keeps redirecting"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_reply_is_a_failure_that_is_not_tried_again_at_once(provider, monkeypatch, answer, message):
    monkeypatch.setattr(web, "MAX_REPLY_BYTES", 100_000)
    provider.answer = lambda _: answer
    assert message in failure(provider, provider.feed("awattar"))
    provider.answer = provider.by_path
    assert message in failure(provider, provider.feed("awattar"))


@pytest.mark.parametrize("broken", ["file", "database"])
def test_feeds_work_without_their_cache(provider, broken):
    folder = provider.folder / "cache"
    if broken == "database":
        provider.read(provider.feed("energy-charts"))
    for path in [folder] if broken == "file" else folder.iterdir():
        path.write_text("no database " * 99)
    assert provider.read(provider.feed("awattar")) == approx(prices())


@pytest.mark.parametrize(
    "answer",
    [
        lambda call: (401, {"message": f"{'x' * 190}{TOKEN}"}, {}),
        lambda call: (500, {"detail": str(call)}, {}),
        lambda call: f"{'x' * 70}{TOKEN}",
        lambda call: (
            f"time,{TOKEN}\n" + "".join(f"{utc(MIDNIGHT + h * HOUR)},{price(h)}\n" for h in range(24))
        ),
        lambda call: (302, "", {"Location": f"https://127.0.0.1:0/{TOKEN}"}),
        lambda call: (200, "", {"Content-Length": "9", f"bad header {TOKEN}": ""}),
    ],
)
@pytest.mark.parametrize("name", ["entsoe", "url"])
def test_a_token_reaches_no_message_log_or_file(provider, monkeypatch, caplog, capsys, name, answer):
    monkeypatch.setenv("OUR_TOKEN", TOKEN)
    caplog.set_level(logging.DEBUG)
    table, provider.answer = provider.feed(name, token={"env": "OUR_TOKEN"}), answer
    if name == "url":
        table["url"] += "/{token}"
    try:
        provider.read(table)
    except InputError as error:
        provider.warnings.append(f"{error} {error.__cause__} {error.__context__}")
    assert TOKEN[:6] in str(provider.calls[0])
    kept = [str(path.read_bytes()) for path in (provider.folder / "cache").iterdir()]
    assert TOKEN[:6] not in str([provider.warnings, caplog.text, capsys.readouterr(), kept, as_series(table)])


@pytest.mark.parametrize("echo", ["first/half%2blast", r"first\/half\u002Blast", "first&#47;half last"])
def test_a_token_is_hidden_however_a_provider_escapes_it(provider, echo):
    (provider.folder / "feed.token").write_text("first/half+last")
    provider.answer = lambda call: (401, f'{{"message": "no such key {echo}"}}'.encode(), {})
    assert "('no such key hidden')" in failure(provider, provider.feed("entsoe"))


def test_a_bad_token_is_a_failure_until_it_is_mended(provider):
    (provider.folder / "feed.token").write_text("an-old-token")
    assert "401 ('Authentication failed for hidden'); check the token" in failure(
        provider, provider.feed("entsoe")
    )
    (provider.folder / "feed.token").write_text(TOKEN)
    assert provider.read(provider.feed("entsoe")) == approx(prices())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"token": TOKEN}, "keep it out of the site file"),
        ({"token": {"env": TOKEN}}, "empty or unset"),
        ({"token": {"file": TOKEN}}, "cannot be read"),
        ({"api_key": TOKEN}, "unknown key api_key"),
        ({"url": f"http://me:{TOKEN[:6]}@127.0.0.1"}, "without spaces or a password"),
        ({"url": "file:///prices.xml"}, "https://host/path"),
        ({"feed": "entso-e"}, "did you mean 'entsoe'"),
        ({"area": "DE"}, "no bidding zone"),
        ({"fallback": {"feed": "octopus"}}, "fallback: octopus: tariff is missing"),
    ],
)
def test_a_faulty_table_is_explained_without_its_secret_or_a_call(provider, keys, message):
    with pytest.raises(InputError, match=message) as refusal:
        site(provider, provider.feed("entsoe") | keys).on(provider.context().day, "EUR", print)
    assert TOKEN[:6] not in str(refusal.value)
    assert not provider.calls


def watch_until(provider, watch, clock):
    while provider.now <= seconds(f"2026-06-09T{clock}+02:00"):
        watch.step(COMMUNITY, provider.now)
        while watch.is_busy:
            time.sleep(0.001)
        provider.now += 60
    return [call.path for call in provider.calls]


def test_a_site_that_names_no_feed_fetches_nothing(provider):
    watch_until(provider, FeedWatch(site(provider, 0.3)), "14:10")
    assert not provider.calls
    assert not (provider.folder / "cache").exists()


def test_late_prices_are_awaited_until_near_the_gate(provider):
    table = provider.feed("entsoe", fallback=provider.feed("awattar"))
    source, provider.published_until = site(provider, table), MIDNIGHT
    watch, provider.now = FeedWatch(source), provider.now - HOUR
    assert not watch_until(provider, watch, "12:59")
    assert set(watch_until(provider, watch, "13:56")) == {"/api"}
    assert "/v1/marketdata" in watch_until(provider, watch, "13:59")
    provider.calls.clear()
    assert provider.read(table) == approx(prices())  # at the gate, from what the watch has kept
    assert not provider.calls
    assert "a forecast stands in" in provider.warnings[0]
    assert awaits_prices(source.tables, provider.context())
    provider.published_until += 24 * HOUR
    watch_until(provider, watch, "14:10")
    assert not awaits_prices(source.tables, provider.context())


def test_prices_that_come_minutes_before_the_gate_are_used(provider):
    table, provider.published_until = provider.feed("entsoe", fallback=0.3), MIDNIGHT
    watch = FeedWatch(site(provider, table))
    watch_until(provider, watch, "13:56")
    provider.published_until += 24 * HOUR
    watch_until(provider, watch, "13:59")
    assert provider.read(table) == approx(prices())


def test_a_failure_turns_to_the_next_source_at_once(provider):
    provider.answer = lambda call: DOWN if call.path == "/api" else provider.by_path(call)
    source = site(provider, provider.feed("entsoe", fallback=provider.feed("awattar")))
    assert watch_until(provider, FeedWatch(source), "13:31") == ["/api", "/v1/marketdata"]


def test_a_container_gets_its_members_token_and_fallback_files(provider):
    (provider.folder / "usual.csv").write_text("time,price\n")
    path = provider.folder / "a.toml"
    path.write_text(
        f'[grid.buy_price]\nfeed = "entsoe"\nurl = "{provider.url}"\narea = "NL"\n'
        'token = { file = "feed.token" }\nfallback = { file = "usual.csv" }\n'
    )
    assert set(private_folders({"a": path}, "Europe/Berlin")["a"]) == {"site.toml", "feed.token", "usual.csv"}


def test_the_series_command_shows_a_feed(provider):
    table = f'{{ feed = "awattar", area = "DE", url = "{provider.url}", add = 0.1 }}'
    result = CliRunner().invoke(app, ["series", table, "--date", TOMORROW, "--timezone", "Europe/Berlin"])
    shown = [float(line.split(",")[1]) for line in result.stdout.splitlines()[1:]]
    assert shown == approx([each + 0.1 for each in prices()])


@pytest.mark.slow
def test_a_service_whose_feed_is_dead_still_trades(provider, pilot):
    provider.answer = lambda call: DOWN if call.path == "/api" else provider.by_path(call)
    table = (
        f'{{ feed = "entsoe", area = "NL", url = "{provider.url}", token = {{ file = "../feed.token" }}, '
        f'add = 0.2, fallback = {{ feed = "awattar", area = "DE", url = "{provider.url}" }} }}'
    )
    pilot.write("mill", "site.toml", site_text(20).replace("0.30", table))
    pilot.start_all()
    pilot.set_time("2026-06-01 13:30")
    pilot.says("mill", "awattar DE has 2026-06-02")
    pilot.set_time("2026-06-01 14:00")
    assert pilot.outcome("mill", "2026-06-02")["status"] == "agreed"
    result = pilot.read("mill", "2026-06-02", "result.json")["members"]["mill"]
    assert result["cost_alone"] == approx(20 * (sum(prices("2026-06-02")) + 24 * 0.2), rel=1e-6)
    assert "awattar DE serves for the whole day" in pilot.log("mill")
    written = (path.read_bytes() for path in (pilot.folder / "mill").rglob("*") if path.is_file())
    assert not any(TOKEN[:6].encode() in content for content in written)
