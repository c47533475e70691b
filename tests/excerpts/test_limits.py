"""What a pool of 10,000 meets. Its keys are left out, since checking that many takes seconds."""

import math
from functools import cache

import numpy as np
import pytest

from agents.joining import spelt_out
from clearinghouse.rounds.dialogue import POOL
from clearinghouse.rounds.sealing import _find_cutoff
from clearinghouse.rounds.search import Search
from common.errors import InputError, ProtocolError
from common.market.community import Community, parse_community
from common.market.rounding import Claim
from common.market.slots import MAX_SLOTS
from common.protocol.agreement import Agreement, Terms
from common.protocol.excerpts import excerpt_for, panel_for
from common.protocol.groups import absences, group_without
from common.protocol.messages import (
    USUAL,
    Agreed,
    Copy,
    Invite,
    bounds_of,
    decode_to_agent,
    decode_to_house,
    encode,
    largest_to_house,
)
from common.protocol.phases import Size
from common.protocol.seals import PlanSealing, Tally
from common.system.files import json_text
from common.system.tomlfile import MAX_NAME_CHARACTERS

DATE = "2026-06-01"


@cache
def pool_of(count, copies="excerpts", characters=1):
    members = [{"name": chr(0x20000 + at) * characters, "trade_limit_kw": 1} for at in range(count)]
    market = {"topology": "pool", "copies": copies}
    return Community.model_validate(
        {"name": "c", "timezone": "UTC", "currency": "EUR", "market": market, "members": members}
    )


def agreement_of(community):
    names = list(community.names)
    sealed = PlanSealing(
        view="a" * 64,
        seals=["a" * 192] * len(names),
        imbalance=[0] * MAX_SLOTS,
        totals=Tally(),
        traded=[True] * MAX_SLOTS,
    )
    terms = Terms(
        community="c",
        community_digest="a" * 64,
        date=DATE,
        attempt=1,
        currency="EUR",
        slots=[f"{DATE}T00:00:00+00:00"] * MAX_SLOTS,
        members=names,
        price_per_kwh=[1 / 3] * MAX_SLOTS,
        optimality_gap=0.1,
        line_hashes=dict.fromkeys(names, "a" * 64),
        sealed=sealed,
        panel=panel_for(community, DATE, names, len(names)),
    )
    signed = {"signatures": dict.fromkeys(names, "a" * 128), "house_signature": "a" * 128}
    return Agreement(format=3, holder="house", root=terms.root(), terms=terms, lines={}, **signed)


@pytest.mark.parametrize(
    ("count", "market", "words"),
    [
        (2001, 'topology = "pool"', 'set market.copies = "excerpts"'),
        (10_001, 'topology = "pool", copies = "excerpts"', "a pool 1 to 10000"),
        (3, 'copies = "excerpts"', 'needs market.topology = "pool"'),
    ],
)
def test_a_community_beyond_its_limit_is_refused_with_the_way_out(count, market, words):
    members = ",".join(f'{{name = "m{at}", trade_limit_kw = 1}}' for at in range(count))
    text = f'name = "c"\ntimezone = "UTC"\ncurrency = "EUR"\nmarket = {{{market}}}\nmembers = [{members}]'
    with pytest.raises(InputError, match=words):
        parse_community(text, "community.toml")


def test_only_a_large_pool_with_excerpts_takes_larger_messages():
    assert bounds_of(pool_of(2000, "whole")) == bounds_of(pool_of(1000)) == USUAL == (2 * 2**20, 4096)
    assert largest_to_house(pool_of(2000, "whole")) == largest_to_house(pool_of(1000)) == 2 * 2**20


def test_an_excerpt_grows_by_one_hash_and_one_row_each_time_the_pool_doubles():
    def size(count):
        whole = agreement_of(pool_of(count))
        name = next(each for each in whole.terms.members if each not in whole.terms.panel.witnesses)
        assert excerpt_for(whole.terms, name).root() == whole.root
        return len(encode(whole.copy_for(name)))

    assert np.diff([size(count) for count in (300, 600, 1200, 2400)]).tolist() == pytest.approx(
        [476] * 3, abs=4
    )


@pytest.mark.slow
def test_a_witnesss_copy_fits_with_the_longest_names():
    community = pool_of(10_000, characters=MAX_NAME_CHARACTERS)
    whole, bounds = agreement_of(community), bounds_of(community)
    assert decode_to_agent(encode(Agreed(date=DATE, agreement=whole)), bounds).agreement == whole
    roster = bytes(10_000 * (4 * MAX_NAME_CHARACTERS + 300))
    raw = encode(Copy(date=DATE, agreement=json_text(whole.model_dump()).encode(), community_file=roster))
    assert len(raw) <= largest_to_house(community) and decode_to_house(raw, bounds).community_file == roster
    excerpt = whole.copy_for(
        next(name for name in community.names if name not in whole.terms.panel.witnesses)
    )
    assert len(json_text(excerpt.model_dump()).encode()) < 2**16


def test_absences_take_a_bit_each_from_the_lowest_and_nothing_after_the_last():
    roster = list("abcdefghijklmnopq")
    assert absences(roster, roster) == ""
    assert absences(roster, set(roster) - {"a", "j"}) == "0102"
    assert group_without(roster, "0102") == [name for name in roster if name not in "aj"]
    with pytest.raises(ProtocolError, match="does not fit the roster"):
        group_without(roster, "000002")


@pytest.mark.parametrize(
    ("copies", "by_name", "absent"), [("whole", False, ""), ("excerpts", True, ""), ("excerpts", True, None)]
)
def test_an_invitation_in_the_other_form_is_refused(copies, by_name, absent):
    community = pool_of(3, copies)
    invite = Invite(date=DATE, attempt=1, step=0, members=list(community.names) * by_name, absent=absent)
    with pytest.raises(ProtocolError, match="not in the form"):
        spelt_out(community, community.names[0], invite)


@pytest.mark.parametrize("culprit", [0, 6000, 9999])
def test_the_search_finds_one_culprit_within_the_attempts_that_an_agent_answers(culprit):
    search, attempts = Search(pool_of(10_000).names, "noise"), 2
    name = pool_of(10_000).names[culprit]
    while search.passed() if name in search.benched else search.failed():
        attempts += 1
    assert search.benched == [name] and attempts <= 17


@pytest.mark.parametrize("room", [1, 2])
def test_sealed_payments_are_rounded_to_a_sum_of_zero_also_where_few_can_take_a_tick(room):
    count, rng = 10_000, np.random.default_rng(0)
    payments = rng.normal(0, 3, count)
    payments -= payments.mean()
    claims = [
        Claim(payment, payment + (1e-3 if rank % (room * room) == 0 else -5e-5), rank, count)
        for rank, payment in enumerate(payments)
    ]
    dialogue = _find_cutoff(
        pool_of(count), math.fsum(each.lost for each in claims), (), {POOL: Size.settling(1)}
    )
    first, step, length = np.array(
        [(each.places.start, each.places.step, len(each.places)) for each in claims]
    ).T
    poll = next(dialogue)
    with pytest.raises(StopIteration) as found:
        while True:
            served = np.clip(np.ceil((poll.values[POOL][:, None] - first) / step), 0, length)
            poll = dialogue.send({POOL: served.sum(axis=1)})
    cutoff = found.value.value
    assert sum(each.rounded_down + sum(place < cutoff for place in each.places) for each in claims) == 0
