import inspect

import pytest
import typer
from typer.testing import CliRunner

from agents.series import FileSeries
from common.errors import InputError
from gridpact.commands.series import series
from tests.agents.series.reading import AUTUMN, BERLIN, DATE, SPRING, moments, pattern, table


def run(path, *options, date=DATE):
    app = typer.Typer()
    app.command()(series)
    arguments = [str(path), "--date", date, "--timezone", BERLIN, *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_a_day_is_printed_with_what_was_taken(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text(table("Zeit;Zone;Preis [EUR/MWh]", "{s:%d.%m.%Y %H:%M};A;80,5\n{s:%d.%m.%Y %H:%M};B;1"))
    result = run(path, "--where", "zone=A", "--add", "0.2")
    assert result.stdout.splitlines()[:2] == ["start,value", "2025-06-17T00:00:00+02:00,0.2805"]
    for taken in ("Preis [EUR/MWh]", "price per kWh", BERLIN, "60 min"):
        assert taken in result.stderr


@pytest.mark.parametrize(("date", "slots"), [(SPRING, 92), (AUTUMN, 100)])
def test_a_schedule_and_the_output_itself_read_back_when_the_clocks_change(tmp_path, date, slots):
    rows = [
        f"{s.isoformat()},0.000,{-v:.3f},7"
        for (s, _), v in zip(moments(date, 15), pattern(slots), strict=True)
    ]
    (tmp_path / "schedule.csv").write_text("\n".join(["start,import_kw,trade_kw,battery_energy_kwh", *rows]))
    first = run(tmp_path / "schedule.csv", "--column", "trade_kw", "--slot-minutes", "15", date=date).stdout
    assert [-float(line.split(",")[1]) for line in first.splitlines()[1:]] == pattern(slots)
    (tmp_path / "again.csv").write_text(first)
    assert run(tmp_path / "again.csv", "--slot-minutes", "15", date=date).stdout == first


def test_a_refusal_names_the_flag_that_settles_it(tmp_path):
    (tmp_path / "load.csv").write_text(table("time,kW", "01/02/2025 {s:%H:%M},{v}"))
    with pytest.raises(InputError, match="--date-order"):
        run(tmp_path / "load.csv")
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        run(tmp_path / "load.csv", "--where", "A")


def test_every_key_has_a_flag():
    assert set(FileSeries.model_fields) <= set(inspect.signature(series).parameters)
