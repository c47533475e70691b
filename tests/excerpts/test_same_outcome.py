"""Excerpts change what members hold, and no price or bill."""

import pytest

from tests.excerpts.pools import DAYS, EXCERPTS, plain_trader, roles
from tests.sealed.pool import CHARGES, METERED, NAMES, Pool
from tests.sealed.test_bills import command, statement
from tests.steer.market import Market

ROOTLESS = (
    "member",
    "party",
    "date",
    "outcome",
    "bought_kwh",
    "sold_kwh",
    "payment",
    "network_fee",
    "vat",
    "amount",
)


def figures(pool, party):
    sealed_house = (party, pool.contracts) == ("house", "sealed")
    result, found = statement(pool, party, *(pool.hand_in("2026-03") if sealed_house else ()))
    assert result.exception is None and found[""]
    return [[row.get(key) for key in ROOTLESS] for table in found.values() for row in table]


def exported(pool, name):
    out = pool.folder / f"{name}.json"
    assert command("shared", "--state", pool.of(name), "--month", "2026-03", "--out", out).exception is None
    return out


@pytest.mark.slow
@pytest.mark.parametrize(("contracts", "settlement"), [("open", ""), ("open", METERED), ("sealed", METERED)])
def test_bills_and_allocation_keys_are_those_of_whole_copies(tmp_path, contracts, settlement):
    whole, cut = (
        Pool(tmp_path / str(len(each)), contracts, each + settlement + CHARGES) for each in ("", EXCERPTS)
    )
    absent = [roles(cut, DAYS[1])[0][0]]
    for pool in (whole, cut):
        for date in DAYS:
            pool.clear(date)
        if settlement:
            pool.settle(DAYS[0])
            assert len(pool.settle(DAYS[1], absent=absent).terms.members) == 4
            assert pool.settle(DAYS[2], absent=NAMES[1:]).terms.members == []
            assert pool.settle(DAYS[0], errors={"mill": 2}).terms.revision == 2
    assert cut.refusals == whole.refusals
    for party in ("house", *NAMES):
        assert figures(cut, party) == figures(whole, party)
    keys = []
    for pool in (whole, cut):
        files = [exported(pool, name) for name in NAMES]
        assert command("allocation", *files, "--out", pool.folder / "keys.csv").exception is None
        keys.append((pool.folder / "keys.csv").read_text())
    assert keys[0] == keys[1]


def test_a_member_gets_its_bill_from_excerpts_and_it_is_the_houses_figure(pool):
    name = plain_trader(pool)
    own, house = (
        [row["amount"] for row in statement(pool, party, *options)[1][""] if row["party"] == name]
        for party, options in (
            (name, ()),
            ("house", pool.hand_in("2026-03") if pool.contracts == "sealed" else ()),
        )
    )
    assert own == house != []


@pytest.mark.parametrize("sealed", [False, True])
def test_the_live_market_has_the_same_prices_and_names_only_the_absent(sealed):
    markets = [Market(sealed=sealed, excerpts=excerpts) for excerpts in (False, True)]
    for market in markets:
        market.run(3)
        market.cut_off.add("m3")
    assert markets[0].run(3) == markets[1].run(3) != [None] * 3
    groups = [{each.group for _, _, each in market.sent if each.type == "bid_request"} for market in markets]
    assert groups == [{b"\1\1\1\1\1", b"\1\1\1\0\1"}, {b"", b"\x08"}]
