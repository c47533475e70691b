"""What crosses the wire under seals, and what a key that is stolen later makes of a recording."""

import json
import struct

import numpy as np
import pytest

from agents.service.witness import copy_for_the_house
from common.errors import ProtocolError
from common.market.community import parse_community
from common.protocol.agreement import load_agreement
from common.protocol.keys import derive
from common.protocol.masking import attempt_digest, from_fixed_point, masked, unmasked_total
from common.protocol.messages import Agreed, Answer, Invite, Ready, Round, Settled, encode
from common.protocol.records import fingerprint
from common.system.settlements import Settlements
from tests.plan.faults.village import key_of
from tests.sealed.pool import CHARGES, METERED, NAMES, Pool, net_load_kw

DATE = "2026-03-02"


def own_numbers(pool, name):
    """Each amount of the member's day, in the forms in which a message or a file could hold it."""
    line = load_agreement(pool.of(name) / DATE / "agreement.json").lines[name]
    due = Settlements(pool.of(name)).latest(DATE).lines[name]
    numbers = {*line.trade_kw, line.payment, line.network_fee, *due.owed} - {0.0}
    for number in (each for each in numbers if len(repr(each)) > 5):
        yield from (struct.pack("<d", number), struct.pack(">d", number), repr(number).encode() + b",")


@pytest.mark.parametrize(("contracts", "shown"), [("open", True), ("sealed", False)])
def test_no_amount_of_a_members_day_is_in_a_message_or_in_the_files_of_others(tmp_path, contracts, shown):
    pool = Pool(tmp_path, contracts, METERED + CHARGES)
    pool.clear(DATE)
    pool.settle(DATE, absent=["shop"])
    for name in ("mill", "shop", "school"):
        files = [path for other in {"house", *NAMES} - {name} for path in pool.of(other).rglob("*.*")]
        for held in ([encode(message) for *_, message in pool.wire], [path.read_bytes() for path in files]):
            assert any(number in each for number in own_numbers(pool, name) for each in held) == shown


def test_only_hashes_commitments_and_envelopes_are_sent_in_the_clear_and_all_hear_the_same(tmp_path):
    pool = Pool(tmp_path, more=METERED)
    pool.clear(DATE)
    pool.settle(DATE)
    answers = [message for *_, message in pool.wire if isinstance(message, Answer)]
    for answer in answers:
        if answer.phase not in ("sealing", "dealing", "opening"):
            assert np.abs(from_fixed_point(answer.values)).min() > 1e6
    assert {len(answer.values) for answer in answers if answer.phase == "sealing"} == {8 * 40}
    for kind in (Agreed, Settled):
        assert len({encode(message) for *_, message in pool.wire if isinstance(message, kind)}) == 1


def test_a_member_that_does_not_trade_looks_like_any_other(tmp_path):
    terms = Pool(tmp_path).clear(DATE).terms
    assert list(terms.line_hashes) == list(NAMES) and terms.traders == 4
    assert len({seal[at : at + 64] for seal in terms.sealed.seals for at in (0, 64, 128)}) == 3 * len(NAMES)


@pytest.mark.parametrize(("contracts", "revealed"), [("open", True), ("sealed", False)])
def test_every_key_stolen_later_lifts_no_sealed_mask(tmp_path, contracts, revealed):
    pool = Pool(tmp_path, contracts)
    pool.clear(DATE)

    def first(name, kind):
        return next(message for who, _, message in pool.wire if who == name and isinstance(message, kind))

    attempt = attempt_digest(parse_community(pool.text, ""), first("mill", Invite))
    broadcast = bytes.fromhex(
        fingerprint("gridpact round 1", first("mill", Round).model_dump(exclude={"nonces"}))
    )
    keys = []
    for other in set(NAMES) - {"mill"}:
        pair = sorted(["mill", other], key=lambda name: key_of(name).public.masking)
        nonces = "".join(first(name, Ready).nonce.value for name in pair)
        shared = key_of("mill").shared_secret(key_of(other).public)
        secret = derive(shared, b"gridpact pair 1" + bytes.fromhex(attempt + nonces))
        keys.append((-1 if pair[0] == "mill" else 1, derive(secret, broadcast)))
    hidden = first("mill", Answer).values
    try:
        proposal = unmasked_total([hidden, masked(np.zeros(len(hidden) // 16), keys)])[:24]
    except ProtocolError:
        assert not revealed
    else:
        assert revealed and 0 < proposal.mean() <= net_load_kw("mill", DATE).max()


def test_the_copy_that_a_member_shows_a_restored_house_is_the_houses_own(tmp_path):
    pool = Pool(tmp_path)
    pool.clear(DATE)
    shown = copy_for_the_house(pool.of("mill"), DATE).agreement
    assert json.loads(shown) == json.loads((pool.house / DATE / "agreement.json").read_text())
    assert (
        b"trade_kw" in (pool.of("mill") / DATE / "agreement.json").read_bytes() and b"trade_kw" not in shown
    )
