import datetime as dt

import pytest

from agents.settle.heard import unheard_prices
from common.system.live_prices import PriceLog, load_live_prices
from common.system.settlements import Settlements
from tests.gridpact.money.books import LIVE, Books
from tests.settle.trio import DATE

METERS = {"farm": [-24], "mill": [36], "shop": [12]}
MIDNIGHT = int(dt.datetime.fromisoformat(f"{DATE}T00:00+02:00").timestamp())


@pytest.mark.parametrize(
    ("paid", "ticks", "complaint"),
    [(0.25, 120, None), (0.26, 120, "in 1 of 24 slots (00:00: 0.26 against 0.25)"), (0.26, 119, None)],
)
def test_a_price_is_checked_where_every_tick_was_heard(tmp_path, paid, ticks, complaint):
    books = Books(tmp_path)
    day = books.agree(DATE, dict.fromkeys(METERS, ([], 0.0)), more=LIVE)
    books.settle(day, METERS, live_prices=[paid])
    heard = PriceLog(books.of("mill"))
    for number in range(ticks):
        heard.add(day.community, MIDNIGHT + 30 * number, (0.2, 0.3)[number % 2])
    terms = Settlements(books.of("mill")).latest(DATE).terms
    found = unheard_prices(day.community, terms, load_live_prices(books.of("mill"), DATE))
    assert complaint in found if complaint else found is None
