"""A house that is to settle a day whose agreement it has lost, with open and with sealed contracts."""

import pytest

from common.protocol.messages import Waiting
from common.protocol.settlement import Settlement
from common.system.settlements import Settlements
from tests.sealed.pool import METERED, NAMES, Pool
from tests.sealed.test_bills import statement

DAYS = "2026-03-30", "2026-03-31"
LOST = DAYS[1]


@pytest.fixture(params=["open", "sealed"])
def pool(request, tmp_path):
    pool = Pool(tmp_path, request.param, METERED)
    for date in DAYS:
        pool.clear(date)
        pool.settle(date)
    return pool


def bills_of_march(pool):
    options = pool.hand_in("2026-03") if pool.contracts == "sealed" else []
    return [statement(pool, "house", *options)[1][""], *(statement(pool, name)[1][""] for name in NAMES)]


def house_without_the_day(pool, absent=()):
    for path in Settlements(pool.house).paths(LOST):
        path.unlink()
    house, agents = pool.settlers(LOST, absent, has_agreement=False)
    house.hurry(0.0)
    pool.wire.clear()
    pool.let_call(house, agents)
    return house


@pytest.mark.parametrize("absent", [(), NAMES], ids=["with readings", "without"])
def test_members_with_a_contract_are_awaited_until_the_deadline_so_that_a_copy_can_arrive(pool, absent):
    house = house_without_the_day(pool, absent)
    assert house.is_open and not house.history
    assert {type(message) for _, is_sender, message in pool.wire if not is_sender} == {Waiting}

    assert isinstance(house.tick(house.deadline)[0], Settlement)
    assert house.left_out["mill"] == "the house lacks the day's agreement, and got no copy by the deadline"


def test_a_revision_without_the_agreement_changes_no_bill_once_that_is_back(pool):
    expected, house = bills_of_march(pool), house_without_the_day(pool)
    house.tick(house.deadline)
    Settlements(pool.house).store(house.history[-1], pool.text)
    assert (house.history[-1].terms.revision, house.history[-1].terms.agreement_root) == (2, None)

    pool.refusals.clear()
    mended = pool.settle(LOST, month="2026-04")
    assert (mended.terms.revision, mended.terms.booked, pool.refusals) == (3, "2026-03", [])
    assert {Settlements(pool.of(name)).latest(LOST).root for name in NAMES} == {mended.root}
    assert bills_of_march(pool) == expected
