import datetime as dt
import shutil
from importlib.resources import files

import pytest

from common.errors import InputError
from common.market import slots
from common.market.slots import Day
from tests.gridpact.money.books import Books
from tests.processes import gridpact


@pytest.mark.parametrize(
    ("timezone", "date"),
    [
        ("Europe/Berlin", "2026-03-29"),
        ("Europe/Berlin", "2026-10-25"),
        ("America/Santiago", "2026-09-06"),  # it starts at 01:00
        ("America/Santiago", "2026-04-04"),  # 23:00 comes twice
        ("America/Havana", "2026-11-01"),  # 00:00 comes twice
        ("America/Nuuk", "2026-03-28"),  # 23:00 is skipped
        ("Antarctica/Troll", "2026-10-25"),
        ("Australia/Lord_Howe", "2026-10-04"),
    ],
)
def test_a_recorded_day_is_the_day_that_was_written_down_and_needs_no_zone(timezone, date, monkeypatch):
    day = Day(dt.date.fromisoformat(date), timezone, 30)
    written, edges = [start.isoformat() for start in day.starts], day.edges.tolist()
    monkeypatch.delattr(slots, "zone")
    assert Day.recorded(date, timezone, 30, written).edges.tolist() == edges
    for damaged in (
        written[3:],
        written[:-3],
        written[:9] + written[10:],
        [],
        [text[:19] for text in written],
    ):
        with pytest.raises(InputError, match="its slots are not those of"):
            Day.recorded(date, timezone, 30, damaged)


def test_what_was_signed_verifies_and_is_billed_after_the_zones_rules_change(tmp_path, monkeypatch):
    books = Books(tmp_path)
    books.agree("2026-03-29", {"a": ([10], 2.0), "b": ([-10], -2.0)})
    changed = tmp_path / "zones" / "Europe" / "Berlin"
    changed.parent.mkdir(parents=True)
    shutil.copy(files("tzdata.zoneinfo") / "Asia" / "Tokyo", changed)
    monkeypatch.setenv("PYTHONTZPATH", str(tmp_path / "zones"))
    day = books.of("a") / "2026-03-29"
    assert gridpact("verify", day / "agreement.json", day / "community.toml").stdout.startswith("Valid")
    assert (
        "a pays the community's account 2.00 EUR"
        in gridpact("statement", "--state", books.house, "--month", "2026-03").stdout
    )
