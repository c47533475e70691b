"""Real exports against the answers that were worked out for them independently."""

import datetime as dt

import pytest
from pytest import approx

from agents.series import FileSeries, Quantity, resolve
from common.errors import InputError
from tests.agents.series.reading import BERLIN, Reader
from tests.shared_material import SHARED, needs_shared

pytestmark = needs_shared

TWO_AUCTIONS = "entsoe_a44_DE_A03_two_sequences.xml"
SPAIN = "entsoe_a44_ES_A03_60min_then_15min.xml"
SMARD = {"file": "smard_prices_2024_hourly.csv", "column": "Deutschland/Luxemburg"}
NORD_POOL = {"file": "nordpool_elspot_2018.xlsx", "column": "DK1"}
AEMO = {"file": "aemo_price_and_demand_202410_TAS1.csv", "column": "RRP", "unit": "AUD/MWh"}
AGILE = {"file": "octopus_agile_energystats_2018.csv", "unit": "p/kWh"}
DENMARK = {"file": "energidataservice_elspot_DK2.csv", "column": "SpotPriceEUR", "unit": "EUR/MWh"}
PVGIS = {"file": "pvgis_hourly_2023.csv", "column": "P"}
PVWATTS = {"file": "pvwatts_hourly.csv", "column": "AC System Output", "typical_year": True}
OFFTAKE = {"file": "fluvius_15min_2023-10.csv", "where": {"Register": "Offtake"}}
INJECTION = OFFTAKE | {"where": {"Register": "Injection"}}
COUNTER = {"file": "homeassistant_history.csv", "unit": "kWh"}


def day_of(series, date, minutes=60, zone=BERLIN, quantity=Quantity.POWER):
    series = FileSeries(**series) if isinstance(series, dict) else FileSeries(file=series)
    return resolve(series, quantity, Reader(SHARED / "exports").context(date, minutes, zone, None))


def days_of(series, first, count, **keys):
    dates = (dt.date.fromisoformat(first) + dt.timedelta(days=n) for n in range(count))
    return [value for date in dates for value in day_of(series, str(date), **keys)]


@pytest.mark.parametrize(
    ("series", "date", "minutes", "zone", "slots", "total", "known"),
    [
        ("entsoe_old_FR_2022.csv", "2022-03-27", 60, BERLIN, 23, 4774.07, {}),
        ("entsoe_old_FR_2022.csv", "2022-10-30", 60, BERLIN, 25, 2915.56, {0: 103.2, 2: 100.25, 3: 100.15}),
        ("entsoe_new_FI_2025-10_15min.csv", "2025-10-26", 15, BERLIN, 100, 684.24, {0: 3, 8: 3.08, 12: 2.54}),
        ("entsoe_a44_FR_A01_60min.xml", "2023-05-07", 60, BERLIN, 24, 1896.95, {0: 106.78}),
        ("entsoe_a44_FR_A01_60min.xml", "2023-05-08", 60, BERLIN, 24, 2299.92, {}),
        (SPAIN, "2025-10-01", 15, BERLIN, 96, 8359.20, {0: 105.1}),
        (SPAIN, "2025-10-02", 15, BERLIN, 96, 8273.77, {}),
        ({"file": TWO_AUCTIONS, "where": {"sequence": 1}}, "2024-10-06", 60, BERLIN, 24, 1317.55, {0: 67.04}),
        ({"file": TWO_AUCTIONS, "where": {"sequence": 2}}, "2024-10-06", 15, BERLIN, 96, 5737.61, {0: 98.1}),
        (SMARD, "2024-03-31", 60, BERLIN, 23, 1275.24, {}),
        (SMARD, "2024-10-27", 60, BERLIN, 25, 2258.35, {0: 92.22, 2: 82.23, 3: 80.43}),
        (NORD_POOL, "2018-03-25", 60, BERLIN, 23, 913.27, {}),
        (NORD_POOL, "2018-10-28", 60, BERLIN, 25, 1094.58, {0: 44.53}),
        (AEMO, "2024-10-06", 5, "Australia/Brisbane", 288, -183.94, {0: 0.21}),
        ("awattar_at_2024-10-27.json", "2024-10-27", 60, "Etc/GMT-2", 24, 2166.90, {0: 92.68}),
        (AGILE, "2018-03-25", 30, "Europe/London", 46, 5937.12, {}),
        (AGILE, "2018-10-28", 30, "Europe/London", 50, 7835.1, {0: 132.3}),
        (DENMARK, "2024-10-27", 60, BERLIN, 25, 2221.77, {0: 92.22}),
        (DENMARK, "2025-03-30", 60, BERLIN, 23, 410.50, {}),
    ],
)
def test_prices_per_mwh_match(series, date, minutes, zone, slots, total, known):
    prices = 1000 * day_of(series, date, minutes, zone, Quantity.PRICE)
    assert len(prices) == slots
    assert prices.sum() == approx(total, abs=0.005)
    assert {slot: prices[slot] for slot in known} == approx(known)


@pytest.mark.parametrize(
    ("series", "first", "days", "zone", "hours", "kwh"),
    [
        (PVGIS, "2023-06-21", 1, "UTC", 24, 4.09701),
        (PVGIS, "2023-01-01", 365, "UTC", 8760, 974.615),
        (PVWATTS, "2025-06-21", 1, "Africa/Nairobi", 24, 4.281999),
        (PVWATTS, "2025-01-01", 365, "Africa/Nairobi", 8760, 1657.323),
        ("greenbutton_nist_sample.xml", "2014-01-01", 1, "America/New_York", 24, 21.021),
        ("greenbutton_nist_sample.xml", "2014-01-01", 9, "America/New_York", 216, 199.563),
        ("greenbutton_pge_2024.csv", "2024-03-10", 1, "America/Los_Angeles", 23, 5.65),
        ("greenbutton_pge_2024.csv", "2024-11-03", 1, "America/Los_Angeles", 25, 11.03),
        ("greenbutton_pge_2024.csv", "2023-12-19", 367, "America/Los_Angeles", 8808, 3912.35),
        (OFFTAKE, "2023-10-29", 1, BERLIN, 25, 24.700),
        (INJECTION, "2023-10-29", 1, BERLIN, 25, 2.805),
    ],
)
def test_energy_matches(series, first, days, zone, hours, kwh):
    power = days_of(series, first, days, zone=zone)
    assert len(power) == hours
    assert sum(power) == approx(kwh, rel=1e-6)


@pytest.mark.parametrize(("series", "kwh"), [(OFFTAKE, 286.321), (INJECTION, 48.321)])
def test_fluvius_totals_match_apart_from_the_empty_first_slot(series, kwh):
    with pytest.raises(InputError, match="is blank"):
        day_of(series, "2023-10-22")
    assert sum(days_of(series | {"fill_gaps_minutes": 15}, "2023-10-22", 14, minutes=15)[1:]) / 4 == approx(
        kwh
    )


def test_extremes_match():
    prices = days_of(AEMO, "2024-10-01", 31, minutes=5, zone="Australia/Brisbane", quantity=Quantity.PRICE)
    assert (len(prices), min(prices), max(prices)) == approx((8928, -0.05316, 17.5))
    assert max(days_of(PVGIS, "2023-01-01", 365, zone="UTC")) == approx(0.87379)
    assert max(days_of(PVWATTS, "2023-01-01", 365, zone="Africa/Nairobi")) == approx(0.833333)
    assert day_of(SMARD | {"column": "Slowenien"}, "2024-08-29", quantity=Quantity.PRICE)[19] == approx(
        1.02227
    )


@pytest.mark.parametrize(
    ("series", "first"), [("entsoe_old_FR_2022.csv", "2022-01-01"), (DENMARK, "2024-10-01")]
)
def test_every_hour_of_a_year_has_its_price(series, first):
    assert len(days_of(series, first, 365, quantity=Quantity.PRICE)) == 8760


def test_the_day_that_lacks_its_25th_hour_is_refused():
    with pytest.raises(InputError, match="to 2024-10-27 23:00"):
        day_of("awattar_at_2024-10-27.json", "2024-10-27", quantity=Quantity.PRICE)


def test_the_counter_gives_its_difference_and_refuses_its_fall():
    with pytest.raises(InputError, match="line 1030"):
        day_of(COUNTER, "2023-04-13")
    # Whole days leave out 11 of the 17 hours in which it first rose by 0.160, and its last 1.989.
    whole_days = days_of(COUNTER | {"fill_gaps_minutes": 1440}, "2023-01-02", 637, zone="UTC")
    assert sum(whole_days) == approx(3839.178 - 0.160 * 11 / 17 - 1.989, abs=0.001)
