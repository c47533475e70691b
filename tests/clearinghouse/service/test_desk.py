import pytest

from clearinghouse.service import ledger as ledger_module
from clearinghouse.service.archive import Archive
from clearinghouse.service.desk import Desk
from clearinghouse.service.ledger import Ledger
from common.market.community import load_community
from common.protocol.messages import Agreed, Copy, Hello, Received, encode
from common.system.transport import Delivery
from gridpact.money.books import read_month
from tests.gridpact.money.books import Books

DATE, PAIR = "2026-03-01", {"a": ([10], 2.0), "b": ([-10], -2.0)}


@pytest.fixture
def books(tmp_path):
    books = Books(tmp_path)
    books.agree(DATE, PAIR)
    return books


@pytest.fixture
def desk(books):
    with Ledger(books.house) as ledger:
        archive = Archive(ledger)
        archive.reconcile()
        yield Desk(archive, load_community(books.of("a") / DATE / "community.toml"), books.keys[None])


def send(desk, message, member="a"):
    return desk.between_gates(Delivery(member, b"route", encode(message)), "2026-03-09", "soon", 0.0)


def copy_from(other, date):
    agreement, community = (
        (other.of("a") / date / name).read_bytes() for name in ("agreement.json", "community.toml")
    )
    return Copy(date=date, agreement=agreement, community_file=community)


def test_a_confirmation_parses_no_agreement(desk, monkeypatch):
    monkeypatch.delattr(ledger_module, "_parsed")
    send(desk, Received(date=DATE))
    desk.flush()
    assert desk.archive.ledger.recent(1)[0].unconfirmed == ("b",)


def test_a_flood_about_a_past_day_is_dropped_and_the_others_are_still_answered(desk):
    hello = Hello(date=DATE, community_digest="0" * 64)
    assert sum(send(desk, hello) is not None for _ in range(500)) == 20
    assert isinstance(send(desk, hello, "b"), Agreed)


def test_the_ledger_waits_for_the_journals_removal(desk):
    assert desk.archive.ledger._db.execute("PRAGMA synchronous").fetchone() == (3,)


def test_a_member_cannot_bring_an_agreement_of_a_house_of_its_own(desk, tmp_path):
    (tmp_path / "forged").mkdir()
    forged = Books(tmp_path / "forged")
    forged.agree("2026-03-02", PAIR)
    send(desk, copy_from(forged, "2026-03-02"))
    assert desk.archive.ledger.day("2026-03-02") is None


@pytest.mark.parametrize(
    ("date", "doubt"), [(DATE, "a second agreement"), ("2026-03-02", "the agents of b have yet")]
)
def test_a_rival_or_half_recovered_agreement_puts_its_day_in_doubt(desk, books, tmp_path, date, doubt):
    (tmp_path / "lost").mkdir()
    lost = Books(tmp_path / "lost")
    lost.keys = books.keys
    lost.agree(date, PAIR)
    send(desk, copy_from(lost, date))
    (day,) = (day for day in read_month(books.house, "2026-03") if day.outcome.in_doubt)
    assert day.date == date and doubt in day.reason
