"""Each provider's layout and traps, over HTTP on loopback."""

import pytest
from pytest import approx

from agents.series import Quantity, recorded
from agents.series.spec import as_series
from common.errors import InputError
from tests.agents.feeds.provider import HOUR, TOKEN, market_document, prices, seconds, utc
from tests.shared_material import SHARED, needs_shared

MARKETS = ["entsoe", "energy-charts", "energi-data-service", "awattar"]
PLANT = {"tilt": 30, "azimuth": 90, "kwp": 10}
POWER, LONDON = Quantity.POWER, {"zone": "Europe/London", "currency": "GBP"}


@pytest.mark.parametrize("name", MARKETS)
@pytest.mark.parametrize("date", ["2026-06-10", "2026-03-29", "2025-10-26", "2025-09-30"])
def test_a_market_gives_its_prices_for_tomorrow_and_for_past_days(provider, name, date):
    table = provider.feed(name, scale=1.25, add=0.1)
    assert provider.read(table, date) == approx([1.25 * each + 0.1 for each in prices(date)])
    assert not provider.warnings


@pytest.mark.parametrize("name", [*MARKETS, "octopus"])
def test_a_day_that_is_not_out_is_no_failure(provider, name):
    currency = "GBP" if name == "octopus" else "EUR"
    assert provider.read(provider.feed(name, fallback=0.3), "2026-06-12", currency=currency) == [0.3] * 24
    assert "has not published 2026-06-12 yet; its fallback serves for the whole day" in provider.warnings[0]


def test_the_early_auction_of_another_exchange_is_not_taken_for_the_days_prices(provider):
    start = seconds("2026-06-10T00:00+02:00")
    provider.answer = lambda _: market_document({2: range(start, start + 24 * HOUR, HOUR)})
    assert provider.read(provider.feed("entsoe", fallback=0.3)) == [0.3] * 24
    assert provider.calls[0].query["in_Domain"] == "10Y1001A1001A82H"
    assert "not published" in provider.warnings[0]


def test_a_404_from_energy_charts_is_an_outage_once_the_day_has_begun(provider):
    provider.published_until = 0
    with pytest.raises(InputError, match="HTTP status 404"):
        provider.read(provider.feed("energy-charts"), "2026-06-01")


def test_prices_come_in_the_communitys_currency_or_need_a_rate(provider):
    in_kroner = approx([7.5 * each for each in prices()])
    assert provider.read(provider.feed("energi-data-service"), currency="DKK") == in_kroner
    assert provider.read(provider.feed("entsoe", exchange_rate=7.5), currency="DKK") == in_kroner
    with pytest.raises(InputError, match="set exchange_rate"):
        provider.read(provider.feed("entsoe"), currency="DKK")


def test_octopus_is_paged_and_its_last_hour_is_forecast(provider):
    found = provider.read(provider.feed("octopus"), **LONDON)  # what is published ends at 23:00 in London
    assert found == approx(prices(zone="Europe/London"))
    assert [call.query.get("page") for call in provider.calls[:3]] == [None, "2", "3"]
    assert "/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/" in provider.calls[0].path
    assert provider.warnings[0].endswith("a forecast stands in for 1 slot from 23:00")


def open_meteo(call):
    """Sun only in the hour up to 11:00 UTC."""
    times = range(seconds(call.query["start_date"]), seconds(call.query["end_date"]) + 24 * HOUR, HOUR)
    sun = [800.0 if at // HOUR % 24 == 11 else -1.0 for at in times]
    known = {
        "global_tilted_irradiance": ("W/m²", sun),
        "shortwave_radiation": ("W/m²", sun),
        "temperature_2m": ("°C", [9.0 + at // HOUR % 24 for at in times]),
        "wind_speed_10m": ("km/h", [36.0] * len(times)),
    }
    names = call.query["hourly"].split(",")
    return {
        "utc_offset_seconds": 0,
        "timezone": call.query["timezone"],
        "hourly_units": {"time": "iso8601"} | {name: known[name][0] for name in names},
        "hourly": {"time": [utc(at, "%Y-%m-%dT%H:%M") for at in times]} | {n: known[n][1] for n in names},
    }


@pytest.mark.parametrize(("date", "path"), [("2026-06-10", "/v1/forecast"), ("2025-06-10", "/v1/archive")])
def test_pv_comes_from_the_plants_position_and_size(provider, date, path):
    provider.answer = open_meteo
    found = provider.read(provider.feed("open-meteo", **PLANT), date, POWER)
    # At 800 W/m² and 20 °C, the cells are at their nominal 45 °C and lose 8%. Another 14% is lost after them.
    assert found == approx([0] * 12 + [10 * 0.8 * 0.92 * 0.86] + [0] * 11)
    (call,) = provider.calls
    assert [call.query[key] for key in ("latitude", "longitude", "azimuth")] == ["48.14", "11.58", "-90"]
    assert call.path == path


def test_open_meteo_gives_what_the_key_measures(provider):
    provider.answer = open_meteo
    table = provider.feed("open-meteo")
    assert provider.read(table, quantity=Quantity.TEMPERATURE) == [31, 32, *range(9, 31)]
    assert provider.read(table, quantity=Quantity.SPEED) == approx([10] * 24)
    assert (
        provider.read(table | {"variable": "shortwave_radiation"}, quantity=Quantity.PLAIN).index(800) == 12
    )
    with pytest.raises(InputError, match="give tilt, azimuth and kwp"):
        provider.read(table, quantity=POWER)


def test_forecast_solar_has_no_rows_at_night_and_its_address_is_not_kept(provider):
    energy = {"05:14:09": 0, "06:00:00": 90, **{f"{h:02}:00:00": 700 for h in range(7, 22)}, "21:12:40": 20}
    periods = {f"2026-06-{day} {at}+02:00": wh for day in ("09", "10") for at, wh in energy.items()}
    provider.answer = lambda _: {
        "result": {"watt_hours_period": periods},
        "message": {"place": "Elm Street 5"},
    }
    for date in ("2026-06-09", "2026-06-10"):
        found = provider.read(provider.feed("forecast-solar", **PLANT), date, POWER)
        assert found == approx([0] * 5 + [0.09] + [0.7] * 15 + [0.02, 0, 0])
    assert [call.path for call in provider.calls] == ["/estimate/48.14/11.58/30/-90/10"]


def history(unit, changes):
    rows = [{"state": state, "last_changed": f"2026-06-{at}+02:00"} for at, state in changes.items()]
    return [[rows[0] | {"entity_id": "sensor.house", "attributes": {"unit_of_measurement": unit}}, *rows[1:]]]


def test_home_assistants_states_hold_until_they_change(provider):
    changes = {"07T23:00:00": "400", "08T09:15:00.2": "9999", "08T09:15:00.7": "2400", "08T09:30:00": "400"}
    provider.answer = lambda _: history("W", changes | {"08T20:00:00": "unavailable", "08T21:00:00": "100"})
    context = provider.context("2026-06-08")
    found = recorded(as_series(provider.feed("home-assistant")), POWER, context, context.day.edges)
    assert found == approx([0.4] * 9 + [0.9] + [0.4] * 10 + [float("nan")] + [0.1] * 3, nan_ok=True)
    assert provider.calls[0].headers["Authorization"] == f"Bearer {TOKEN}"
    assert seconds(provider.calls[0].query["end_time"]) >= context.day.edges[-1]
    with pytest.raises(InputError, match=r"no value for 1 slot from 20:00.*'unavailable'"):
        provider.read(provider.feed("home-assistant"), "2026-06-08", POWER)
    assert provider.read(provider.feed("home-assistant", fill_gaps_minutes=60), "2026-06-08", POWER)[20] < 0.4


def test_home_assistants_energy_sensors_are_counters(provider):
    changes = {"07T23:00:00": "50", "08T01:00:00": "52", "08T03:00:00": "58"}
    provider.answer = lambda _: history("kWh", changes)
    assert provider.read(provider.feed("home-assistant"), "2026-06-08", POWER) == approx([1, 3, 3] + [0] * 21)


def test_any_url_is_filled_in_and_read_like_a_file(provider):
    rows = "".join(f"10.06.2026 {hour:02}:00;{hour},5;1\n" for hour in range(24))
    provider.answer = lambda call: f"Zeit;A;B\n{rows}" if call.path == "/2026/06-10.csv" else (404, "", {})
    url = provider.url + "/{date:%Y/%m-%d}.csv?from={start}&key={token}"
    table = {"feed": "url", "url": url, "token": {"file": "feed.token"}, "column": "A", "unit": "ct/kWh"}
    assert provider.read(table) == approx([(hour + 0.5) / 100 for hour in range(24)])
    assert provider.calls[0].query == {"from": "2026-06-09T22:00:00Z", "key": TOKEN}
    provider.read(table, "2026-06-11")
    assert "has not published 2026-06-11 yet; a forecast" in provider.warnings[0]


@needs_shared
@pytest.mark.parametrize(
    ("file", "name", "keys", "date", "total"),
    [
        ("feeds/entsoe_a44_BE_60min.xml", "entsoe", {}, "2024-10-08", 1.69196),
        ("feeds/energycharts_2024-12-10.json", "energy-charts", {}, "2024-12-11", 6.39706),
        ("feeds/awattar_de_2026-11-20.json", "awattar", {}, "2026-11-20", 5.14818),
        ("feeds/forecastsolar_public_2024-04-26.json", "forecast-solar", PLANT, "2024-04-27", 5.338),
        ("feeds/forecastsolar_personal.json", "forecast-solar", PLANT, "2024-04-28", 7.507),
        ("feeds/openmeteo_hourly_2026-03-02.json", "open-meteo", {}, "2026-03-03", 24 * 5.575),
        (
            "feeds/openmeteo_hourly_2026-03-02.json",
            "open-meteo",
            {"variable": "shortwave_radiation"},
            "2026-03-03",
            3159.6,
        ),
        ("feeds/entsoe_no_data.xml", "entsoe", {"fallback": 1}, "2026-09-19", 24),
        ("feeds/awattar_not_published.json", "awattar", {"fallback": 1}, "2026-09-19", 24),
    ],
)
def test_recorded_replies_give_their_right_sums(provider, file, name, keys, date, total):
    provider.answer = lambda _: (SHARED / file).read_bytes()
    assert sum(provider.read(provider.feed(name, **keys), date, None)) == approx(total, rel=1e-4)
    assert all("not published" in text for text in provider.warnings)


@needs_shared
@pytest.mark.parametrize(
    ("file", "name", "start", "hours", "total"),
    [
        ("energidataservice_dayahead_excerpt.json", "energi-data-service", "2026-09-30T22:00", 1, 0.1428275),
        ("octopus_agile_2025-05-13_excerpt.json", "octopus", "2025-05-12T23:00", 23, 9.024015 / 2),
        ("homeassistant_history_power.json", "home-assistant", "2022-10-19T19:00", 1, 2.24376),
    ],
)
def test_recorded_parts_of_days_give_their_right_sums(provider, file, name, start, hours, total):
    provider.answer = lambda _: (SHARED / "feeds" / file).read_bytes()
    context = provider.context(zone="Europe/London", currency=None)
    edges = context.day.edges[: hours + 1] - context.day.edges[0] + seconds(start)
    # Stamps are read to the second, and Home Assistant's have fractions.
    assert recorded(as_series(provider.feed(name)), None, context, edges).sum() == approx(total, rel=1e-3)
