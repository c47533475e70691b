import datetime as dt
import io
import json
import zipfile

import openpyxl
import pytest
from pytest import approx

from agents.series import Quantity
from agents.series.formats import files, grid
from common.errors import InputError
from common.system.text import decode
from tests.agents.series.reading import AUTUMN, DATE, SPRING, moments, pattern, table

DAY = pattern(24)
ROW = "{s:%Y-%m-%d %H:%M},{v}"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Zähler;Wärme [€]\r\n", "utf-8-sig"),
        ("Zähler;Wärme [€]\r\n", "utf-16"),
        ("Zähler;Wärme [€]\r\n", "utf-16-be"),
        ("Zähler;Wärme [€]\r\n", "utf-32"),
        ("Zähler;Größe [€];Température °C\r\n", "cp1252"),
        ("Дата и время;Потребление электроэнергии\n", "cp1251"),
        ("Data;Zużycie energii;Wartość [zł]\n", "cp1250"),
        ("受渡日,時刻コード,システムプライス(円/kWh)\n", "cp932"),
    ],
)
def test_text_is_decoded_however_it_was_saved(text, encoding):
    text += "2025-06-17;1,5\n" * 500
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize(
    "header",
    [
        "Load report\n\nMeter,123456\nFrom,2025-06-17 00:00\nPeak power (W),5000\n\ntime,kW",
        "sep=,\ntime,kW",
        "time,load\n,kW",
        "time,load\n[-],[kW]",
        ",Site A\ntime,load",
        '"time","load\n(kW)"',
        "time,kW\n----,--",
        "Exported 2025-06-18",
        "",
    ],
)
def test_the_table_is_found_under_whatever_comes_first(read, header):
    assert read(table(header, ROW) + "\nTotal,321.5\nEnd of report\n") == DAY


@pytest.mark.parametrize("separator", [";", "\t", "|", ", ", "   "])
def test_any_common_separator_will_do(read, separator):
    assert read(table("start time,load kW", ROW).replace(",", separator)) == DAY


@pytest.mark.parametrize(
    ("cell", "other", "value"),
    [
        ("1.234,5", "2", 1234.5),
        ("1,234.5", "2", 1234.5),
        ("1 234,5", "2", 1234.5),
        ("1'234.5", "2", 1234.5),
        ("1.234", "2,5", 1234),
        ("1,234", "2.5", 1234),
        ("1,234", "0,250", 1.234),
        ("1.234.567", "2", 1234567),
        ("−1,5", "2", -1.5),
        ("(1.5)", "2", -1.5),
        ("1,5E+03", "2", 1500),
        ("１２", "2", 12),
        ('="1,5"', "2", 1.5),
        ("1500 W", "2 kW", 1.5),
    ],
)
def test_numbers_are_read_with_the_marks_that_the_column_uses(read, cell, other, value):
    text = table("time;load", "{s:%Y-%m-%d %H:%M};" + other).replace(f"00:00;{other}", f"00:00;{cell}")
    assert read(text)[0] == value


def test_a_mark_that_may_be_decimal_or_thousands_needs_the_key(read):
    text = table("time;W", "{s:%Y-%m-%d %H:%M};987").replace("05:00;987", "05:00;1.234")
    with pytest.raises(InputError, match=r"line 7: '1.234'.*decimal"):
        read(text)
    assert read(text, decimal=",")[5] == approx(1.234)


def test_decimal_commas_between_commas_are_refused(read):
    with pytest.raises(InputError, match="line 2 has 3 cells"):
        read(table("time,kW", ROW).replace(".", ","))


def test_a_row_that_lost_a_cell_is_refused(read):
    text = table("time,a,b", ROW + ",7").replace(f"03:00,{DAY[3]},", "03:00,")
    with pytest.raises(InputError, match="line 5"):
        read(text, column="a")


@pytest.mark.parametrize(
    ("name", "minutes", "factor"),
    [
        ("Power (W)", 60, 0.001),
        ("load_w", 60, 0.001),
        ("LoadMW", 60, 1000),
        ("Load in kilowatts", 15, 1),
        ("Verbrauch [kWh]", 15, 4),
        ("KWH/hh (per half hour)", 30, 2),
        ("energy_wh", 15, 0.004),
        ("house_c_kwh", 15, 4),
        ("power_w_avg", 60, 0.001),
        ("Power (W) (A)", 60, 0.001),
        ("kWh per hour", 15, 1),
        ("Production MWh/h", 15, 1000),
        ("Roof 10 kW (Wh)", 30, 0.002),
        ("pv_kw_per_kwp", 15, 1),
        ("H0_load_pu", 15, 1),
        ("Энергия, кВт·ч", 15, 4),
    ],
)
def test_power_and_energy_become_kw(read, name, minutes, factor):
    text = table(f"time;{name}", ROW.replace(",", ";"), minutes=minutes)
    assert read(text, minutes=minutes) == approx([v * factor for v in pattern(1440 // minutes)])


@pytest.mark.parametrize(
    ("header", "tail", "currency", "factor"),
    [
        ("time,Price [EUR/MWh]", "", "EUR", 0.001),
        ("time,price_eur_per_mwh", "", "EUR", 0.001),
        ("time,price_eur_mwh", "", "EUR", 0.001),
        ('time,"Price (EUR/MWh, EUR/tCO2)"', "", "EUR", 0.001),
        ("time,value,type", ",Spot (ct/kWh)", "EUR", 0.01),
        ("time,Preis in ct/kWh", "", "EUR", 0.01),
        ("time,Hinta (snt/kWh)", "", "EUR", 0.01),
        ("time,Price (euro cents per kWh)", "", "EUR", 0.01),
        ("time,Unit rate (p/kWh)", "", "GBP", 0.01),
        ("time,Pris (öre/kWh)", "", "SEK", 0.01),
        ("time,LBMP ($/MWHr)", "", "USD", 0.001),
        ("time,Price (MWh)", "", "EUR", 0.001),
        ("time,price,unit", ",Eur/MWh", "EUR", 0.001),
        ("time,price,currency,unit", ",EUR,MWh", "EUR", 0.001),
        ("time,Price [Currency/MWh],Currency", ",EUR", "EUR", 0.001),
        ("Prices in EUR/MWh\ntime,DK1", "", "EUR", 0.001),
        ("time,price\n,€/MWh", "", "EUR", 0.001),
    ],
)
def test_prices_become_per_kwh(read, header, tail, currency, factor):
    values = read(table(header, ROW + tail), quantity=Quantity.PRICE, currency=currency)
    assert values == approx([v * factor for v in DAY])


@pytest.mark.parametrize(
    ("header", "keys"),
    [("time,DKK/MWh", {}), ("time,SpotPriceDKK", {"unit": "per MWh"}), ("", {"unit": "DKK/MWh"})],
)
def test_another_currency_is_refused_until_a_rate_is_given(read, header, keys):
    with pytest.raises(InputError, match=r"DKK.*EUR.*exchange_rate"):
        read(table(header, ROW), quantity=Quantity.PRICE, **keys)
    values = read(table(header, ROW), quantity=Quantity.PRICE, exchange_rate=0.134, scale=2, add=0.2, **keys)
    assert values == approx([v * 0.134 / 1000 * 2 + 0.2 for v in DAY])


@pytest.mark.parametrize("name", ["EUR/MWh", "Irradiance (W/m²)", "reactive_kvarh", "Charge (%)"])
def test_a_column_that_is_no_power_is_refused_as_one(read, name):
    with pytest.raises(InputError, match="not a power"):
        read(table(f"time,{name}", ROW))


def test_an_unknown_unit_in_a_column_of_units_is_refused(read):
    with pytest.raises(InputError, match="is in BTU"):
        read(table("time,value,unit", ROW + ",BTU"))


def test_a_stray_windows_byte_leaves_the_rest_of_utf8_intact():
    assert decode("Wärme [€];".encode() + b"caf\xe9") == "Wärme [€];café"


def test_weather_is_converted_and_plain_numbers_are_not(read):
    text = table("time,Temperature (°F),Wind (km/h),COP", "{s:%Y-%m-%d %H:%M},50,36,3.5")
    assert read(text, quantity=Quantity.TEMPERATURE, column="temperature") == approx([10] * 24)
    assert read(text, quantity=Quantity.SPEED, column="wind") == approx([10] * 24)
    assert read(text, quantity=Quantity.PLAIN, column="cop") == [3.5] * 24


def test_a_unit_that_contradicts_the_header_is_used_with_a_warning(read):
    assert read(table("time,load (W)", ROW), unit="kW") == DAY
    assert "is in W" in read.warnings[0]


def test_several_columns_of_numbers_need_a_choice(read):
    text = table("time,Load (kW),PV", ROW + ",0.5")
    with pytest.raises(InputError, match=r"'Load \(kW\)', 'PV'.*column ="):
        read(text)
    assert read(text, column="LOAD") == read(text, column=2) == DAY
    with pytest.raises(InputError, match=r"did you mean 'Load \(kW\)'"):
        read(text, column="Laod (kW)")


def test_values_named_like_a_time_still_count_as_a_choice(read):
    with pytest.raises(InputError, match=r"'Load \(kW\)', 'G3-H'.*column ="):
        read(table("time,Load (kW),G3-H", ROW + ",0.5"))
    assert read(table("time,Load (kW),Month", ROW + ",6")) == DAY


def test_meter_numbers_and_costs_are_not_taken_for_values(read):
    assert read(table("MPAN,time,usage,cost", "1200034," + ROW + ",$0.31")) == DAY


def test_a_long_table_needs_where(read):
    text = table("time,kW,Register", ROW + ",Import day\n{s:%Y-%m-%d %H:%M},0,Export day")
    text = text.replace("Import day", "Import night", 6)
    with pytest.raises(InputError, match=r'line 2 and line 3.*where = \{ Register = "Import" \}'):
        read(text)
    for wanted in ("import", "Imp*", ["Import day", "Import night"]):
        assert read(text, where={"register": wanted}) == DAY
    with pytest.raises(InputError, match=r"no row has.*'Export day'"):
        read(text, where={"register": "Offtake"})


@pytest.mark.parametrize("heading", ["{0:02}:00", "{1}", "H{1}", "Hour {1}", "{0:02}-{1:02}", "{1}:00"])
def test_a_row_may_hold_a_whole_day(read, heading):
    header = ",".join(["Date", *(heading.format(hour, hour + 1) for hour in range(24)), "Total"])
    rows = [f"2025-06-16{',9' * 24},216", f"{DATE},{','.join(map(str, DAY))},300"]
    assert read("\n".join([header, *rows])) == DAY


def test_a_row_a_day_may_have_23_or_25_values(read):
    header = ",".join(["Date", *map(str, range(1, 26))])
    rows = [
        f"{date},{','.join(map(str, pattern(n)))}{',' * (25 - n)}"
        for date, n in [(SPRING, 23), (DATE, 24), (AUTUMN, 25)]
    ]
    for date, hours in (SPRING, 23), (DATE, 24), (AUTUMN, 25):
        assert read("\n".join([header, *rows]), date) == pattern(hours)


def test_a_column_may_hold_a_whole_day(read):
    assert read(table(f"Time,2025-06-16,{DATE}", "{s:%H:%M},9,{v}")) == DAY


def test_nem12_is_read_by_channel_in_market_time(read):
    def channel(name, values):
        return f"200,NMI1,E1B1,1,{name},N1,M1,kWh,30,\n300,20250617,{','.join(map(str, values))},A,,,,\n"

    text = f"100,NEM12,202506180000,A,B\n{channel('E1', pattern(48))}{channel('B1', [0] * 48)}900\n"
    with pytest.raises(InputError, match="channel ="):
        read(text, minutes=30, zone="Australia/Sydney")
    values = read(text, minutes=30, zone="Australia/Sydney", where={"channel": "E1"})
    assert values == [2 * v for v in pattern(48)]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(raw := io.BytesIO())
    return raw.getvalue()


def test_a_workbook_is_read_from_its_only_sheet_of_data(read):
    starts = [start.replace(tzinfo=None) for start, _ in moments()]
    whole = [["Time", "kW"], *([start, v + 0.001] for start, v in zip(starts, DAY, strict=True))]
    split = [[], [None, "Date", "Time", "kW"], *([None, s.date(), s.time(), 2] for s in starts)]
    about = [["Made", dt.datetime(2025, 7, 1, 9)], ["Meter", 17]]
    assert read(workbook(About=about, Load=whole)) == [v + 0.001 for v in DAY]
    with pytest.raises(InputError, match=r"'Load', 'PV'.*sheet ="):
        read(workbook(Load=whole, PV=split))
    assert read(workbook(Load=whole, PV=split), sheet="pv") == [2] * 24


STARTS = [start.isoformat() for start, _ in moments()]
RECORDS = [{"startsAt": start, "power": {"W": 1000 * v}} for start, v in zip(STARTS, DAY, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"data": {"homes": [{"today": RECORDS[:10], "tomorrow": RECORDS[10:]}]}}),
        json.dumps({"unit": "MW", "time": STARTS, "load": [v / 1000 for v in DAY]}),
        json.dumps({"hourly_units": {"pv": "W"}, "hourly": {"time": STARTS, "pv": [1000 * v for v in DAY]}}),
        json.dumps({"meta": {"version": 1}, "series": list(zip(STARTS, DAY, strict=True))}),
        json.dumps({"result": {"watts": {s: 1000 * v for s, v in zip(STARTS, DAY, strict=True)}}}),
        "<rows>" + table("", '<row at="{s:%Y-%m-%d %H:%M}"><kW>{v}</kW></row>') + "</rows>",
    ],
    ids=["records", "lines", "nested", "arrays", "units apart", "pairs", "by time", "xml"],
)
def test_records_are_found_wherever_they_are_nested(read, text):
    assert read(text) == approx(DAY)


def market_document(*auctions, curve="A03"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    point = "<Point><position>{}</position><price.amount>{}</price.amount></Point>"
    series = "".join(
        f"""<TimeSeries>
          <currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>
          <curveType>{curve}</curveType><{tag}>{sequence}</{tag}>
          <Period>
            <timeInterval><start>2025-06-16T22:00Z</start><end>2025-06-17T22:00Z</end></timeInterval>
            <resolution>PT60M</resolution>{"".join(point.format(*item) for item in points.items())}
          </Period>
        </TimeSeries>"""
        for sequence, points in enumerate(auctions, 1)
    )
    return f'<Publication_MarketDocument xmlns="urn:x">{series}</Publication_MarketDocument>'


def test_an_omitted_position_repeats_the_price_only_on_curve_a03(read):
    points = {1: 50, 2: 60, 22: 70}
    assert read(market_document(points), quantity=Quantity.PRICE) == approx([0.05] + [0.06] * 20 + [0.07] * 3)
    with pytest.raises(InputError, match="02:00"):
        read(market_document(points | {24: 1}, curve="A01"), quantity=Quantity.PRICE)


def test_two_auctions_are_never_merged(read):
    text = market_document({1: 50}, {1: 80, 5: 90})
    with pytest.raises(InputError, match="sequence ="):
        read(text, quantity=Quantity.PRICE)
    assert read(text, quantity=Quantity.PRICE, where={"sequence": 2}) == approx([0.08] * 4 + [0.09] * 20)


def test_a_green_button_block_takes_its_own_reading_type(read):
    def meter(name, direction, power):
        reading = "<IntervalReading><timePeriod><duration>3600</duration><start>{t}</start></timePeriod>"
        return (
            f'<entry><link rel="self" href="m/{name}"/><link rel="related" href="t/{name}"/>'
            "<MeterReading/></entry>"
            f'<entry><link rel="self" href="t/{name}"/>'
            f"<ReadingType><flowDirection>{direction}</flowDirection>"
            f"<powerOfTenMultiplier>{power}</powerOfTenMultiplier><uom>72</uom></ReadingType></entry>"
            f'<entry><link rel="up" href="m/{name}/IntervalBlock"/><IntervalBlock>'
            f"{table('', reading + '<value>{v}</value></IntervalReading>')}</IntervalBlock></entry>"
        )

    text = f"<feed>{meter('1', 1, 3)}{meter('10', 19, 0)}</feed>"
    with pytest.raises(InputError, match="direction ="):
        read(text)
    assert read(text, where={"direction": "delivered"}) == approx(DAY)
    assert read(text, where={"direction": "received"}) == approx([v / 1000 for v in DAY])


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(raw := io.BytesIO())
    return raw.getvalue()


def archive():
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as file:
        file.writestr("load.csv", "")
    return raw.getvalue()


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "empty"),
        ("time,kW\n", "no rows"),
        ("time,kW\n2025-06-17 00:00,1\n", "only one time"),
        ("time,kW\n00:00,1\n01:00,2\n", "no column holds dates"),
        ("<!DOCTYPE html><html>Please log in</html>", "web page"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ('<?xml version="1.0"?><a><b></a>', "not valid XML"),
        ('[{"time": 1,}]', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04cut short", "not a workbook"),
        (far_cell(), "more than"),
        (archive(), "unpack"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_no_series_is_refused_with_the_reason(read, content, reason):
    with pytest.raises(InputError, match=rf"export1.dat: .*{reason}"):
        read(content)


@pytest.mark.parametrize(("module", "limit"), [(files, "MAX_BYTES"), (grid, "MAX_ROWS"), (grid, "MAX_CELLS")])
def test_a_file_beyond_a_limit_is_refused(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 20)
    with pytest.raises(InputError, match="shorter period"):
        read(table("time,kW", ROW))
