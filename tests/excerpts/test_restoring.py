"""A house that has lost a day gets it back from a witness's whole copy and the others' lines."""

import pytest

from agents.service.witness import copy_for_the_house, holdings
from clearinghouse.plan.machine import HouseMachine
from clearinghouse.plan.record import LOST, DayRecord, answer_pledge
from clearinghouse.service.archive import Archive
from clearinghouse.service.desk import Desk
from clearinghouse.service.ledger import Ledger
from common.market.community import parse_community
from common.market.slots import parse_date
from common.protocol.agreement import load_agreement
from common.protocol.messages import Hello, Pledged, Released, Undecided, encode
from common.system.transport import Delivery
from tests.excerpts.pools import DAYS, community_of, plain_trader, roles
from tests.plan.faults.simulation import Simulation
from tests.plan.faults.village import key_of

DATE = DAYS[0]


@pytest.fixture
def desk(pool, tmp_path):
    with Ledger(tmp_path) as ledger:
        yield Desk(Archive(ledger), community_of(pool), key_of("house"))


def send(desk, name, message):
    return desk.between_gates(Delivery(name, b"route", encode(message)), "2026-03-09", "soon", 0.0)


def call(desk, pool, names):
    for name in names:
        wanted = send(desk, name, holdings(pool.of(name)))
        if not wanted.content:
            assert send(desk, name, copy_for_the_house(pool.of(name), wanted.date)).content
        desk.flush()


@pytest.mark.parametrize("witnesses_first", [True, False])
@pytest.mark.parametrize("roster_has_changed", [False, True])
def test_the_day_comes_back_byte_for_byte_whoever_calls_first(
    pool, desk, tmp_path, witnesses_first, roster_has_changed
):
    if roster_has_changed:
        desk.community = parse_community(pool.text.replace("= 50", "= 51"), "community.toml")
    witnesses, others = roles(pool)
    call(desk, pool, witnesses + others if witnesses_first else others + witnesses)
    for file in ("agreement.json", "community.toml"):
        assert (tmp_path / DATE / file).read_bytes() == (pool.house / DATE / file).read_bytes()
    assert desk.archive.ledger.recent(1)[0].unconfirmed == ()


def test_an_excerpt_alone_restores_nothing_but_keeps_the_day_from_being_cleared_again(pool, desk):
    call(desk, pool, [name := plain_trader(pool)])
    excerpt = load_agreement(pool.of(name) / DATE / "agreement.json")
    assert desk.archive.ledger.day(DATE) is None and desk.archive.chain.roots == {DATE: excerpt.root}

    community = community_of(pool)
    house = HouseMachine(community, community.day(parse_date(DATE)), key_of("house"), 0.0)
    house.recover(name, excerpt.for_the_house(), 0.0)
    for each in pool.names:
        house.receive(each, b"route", Hello(date=DATE, community_digest=community.digest), 0.0)
    assert (house.record.failure, house.record.attempt) == (LOST, 0)


def test_a_forged_excerpt_neither_blocks_the_day_nor_enters_it(pool, desk, tmp_path):
    name = plain_trader(pool)
    copy = copy_for_the_house(pool.of(name), DATE)
    signature = load_agreement(pool.of(name) / DATE / "agreement.json").house_signature
    send(
        desk,
        name,
        copy.model_copy(update={"agreement": copy.agreement.replace(signature.encode(), b"0" * 128)}),
    )
    assert desk.archive.chain.roots == {}
    call(desk, pool, roles(pool)[0])
    record = desk.archive.ledger.day(DATE)
    assert name not in record.agreement.lines and name not in record.informed


def test_a_release_waits_for_all_but_the_absent_whatever_the_roster_is_now(pool):
    def answer(heard):
        pledged = Pledged(date=DATE, attempt=1, root="a" * 64, members=b"", absent=b"gone\nshop")
        return answer_pledge(DayRecord(), "farm", pledged, heard, community_of(pool), key_of("house"))

    assert isinstance(answer({"mill", "school"}), Undecided)
    assert isinstance(answer({"mill", "school", "hermit"}), Released)


def test_the_witnesses_are_told_of_an_agreement_before_those_whose_copy_could_not_restore_it():
    told = []
    simulation = Simulation(15, told.append, excerpts=True).run()
    # In this schedule, the house loses its ledger after it has told two of the four.
    assert any("the ledger goes back" in text for text in told) and "recovery" in simulation.seen
