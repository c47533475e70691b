import datetime as dt
import json

from agents.service.openings import Opener
from tests.sealed.pool import METERED, Pool

DAYS, APRIL = ("2026-03-30", "2026-03-31"), dt.datetime(2026, 4, 1, 9)


def test_an_agent_opens_a_month_once_it_is_over_and_settled_and_never_a_second_sum(tmp_path):
    pool = Pool(tmp_path, more=METERED)
    opener = Opener(pool.of("mill"), "mill")
    for date in DAYS:
        pool.clear(date)
    pool.settle(DAYS[0])
    assert list(opener.due(APRIL, [], 1)) == []
    pool.settle(DAYS[1])
    assert list(opener.due(dt.datetime(2026, 3, 31, 9), [], 1)) == list(opener.due(APRIL, DAYS[1:], 1)) == []
    (opened,) = opener.due(APRIL, [], 1)
    assert list(json.loads(opened.opening)["sums"]["EUR"]) == ["payment", "network_fee", "vat", "blinding"]
    assert list(opener.due(APRIL, [], 1)) == []

    # A house that books a correction to the opened month would learn that day's difference.
    assert pool.settle(DAYS[0], errors={"mill": 2}).terms.booked == "2026-03"
    assert list(opener.due(APRIL, DAYS[:1], 1)) == []
    assert list(opener.due(APRIL, [], 2)) == [opened]


def test_an_agent_does_not_open_a_month_of_one_day_by_itself(tmp_path):
    pool = Pool(tmp_path)
    pool.clear(DAYS[1])
    assert list(Opener(pool.of("mill"), "mill").due(APRIL, [], 1)) == []


def test_an_agent_whose_clock_is_ahead_waits_for_the_house_to_summon_the_last_day(tmp_path):
    pool = Pool(tmp_path, more=METERED)
    for date in ("2026-03-29", "2026-03-30"):  # the 31st has no plan
        pool.clear(date)
        pool.settle(date)
    opener = Opener(pool.of("mill"), "mill")
    assert list(opener.due(dt.datetime(2026, 4, 1, 0, 5), [], 1)) == []
    assert len(list(opener.due(dt.datetime(2026, 4, 1, 1, 0), [], 1))) == 1
