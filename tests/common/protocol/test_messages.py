import contextlib
import datetime as dt

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from common.errors import ProtocolError
from common.market.community import MAX_BILATERAL_MEMBERS, MAX_WHOLE_COPIES
from common.market.slots import MAX_SLOTS
from common.protocol.agreement import Agreement, Line, Terms
from common.protocol.messages import (
    Agreed,
    Answer,
    Offer,
    Round,
    VersionError,
    decode_to_agent,
    decode_to_house,
    encode,
    from_bytes,
)
from common.system.tomlfile import MAX_NAME_CHARACTERS
from tests.common.protocol.strategies import ANYTHING, damaged, specimens
from tests.plan.faults.lockstep import cleared

DECODERS = (decode_to_house, decode_to_agent)
HELLO = {"protocol": 1, "date": "2026-06-01", "type": "hello", "community_digest": "a" * 64}
QUICK = settings(max_examples=100, deadline=None, database=None, suppress_health_check=list(HealthCheck))


def decodes_or_is_refused(raw):
    for decode in DECODERS:
        with contextlib.suppress(ProtocolError):
            message = decode(raw)
            assert decode(encode(message)) == message


@QUICK
@given(st.binary(max_size=200) | ANYTHING.map(msgpack.packb))
def test_any_bytes_decode_or_are_refused(raw):
    decodes_or_is_refused(raw)


@QUICK
@given(st.data())
def test_a_real_message_with_a_damaged_field_decodes_or_is_refused(data):
    message = data.draw(st.sampled_from(specimens()))
    decodes_or_is_refused(msgpack.packb(data.draw(damaged(message.model_dump()))))


@QUICK
@given(st.data())
def test_a_real_message_with_damaged_bytes_decodes_or_is_refused(data):
    raw = encode(data.draw(st.sampled_from(specimens())))
    place, cut = data.draw(st.integers(0, len(raw))), data.draw(st.integers(0, 3))
    decodes_or_is_refused(raw[:place] + data.draw(st.binary(max_size=3)) + raw[place + cut :])


def test_each_real_message_is_read_back_by_exactly_one_side():
    for _, message in cleared("pool").history:
        read = []
        for decode in DECODERS:
            with contextlib.suppress(ProtocolError):
                read.append(decode(encode(message)))
        assert read == [message]


@pytest.mark.parametrize(
    "change",
    [
        {"extra": 1},
        {"protocol": True},
        {"protocol": 1.0},
        {"type": ["hello"]},
        {"date": "2026-06-01\n"},
        {"date": b"2026-06-01"},
        {"date": msgpack.ExtType(5, b"")},
        {"date": msgpack.Timestamp(0)},
        {"community_digest": "A" * 64},
    ],
    ids=repr,
)
def test_nothing_is_coerced_or_let_through(change):
    assert decode_to_house(msgpack.packb(HELLO)).date == "2026-06-01"
    with pytest.raises(ProtocolError):
        decode_to_house(msgpack.packb(HELLO | change))


@pytest.mark.parametrize("decode", DECODERS)
def test_another_version_is_named_whatever_else_its_message_holds(decode):
    with pytest.raises(VersionError, match="version 2, not 1"):
        decode(msgpack.packb({"protocol": 2, "type": "greeting", "extensions": ["a", {"b": 1}]}))


@pytest.mark.parametrize("decode", DECODERS)
def test_a_swarm_of_empty_arrays_is_refused_before_it_is_built(decode):
    swarm = [[[[[]] * 32] * 32] * 32] * 32
    with pytest.raises(ProtocolError, match="not msgpack within the limits"):
        decode(msgpack.packb(HELLO | {"swarm": swarm}))


def test_a_message_over_two_mebibytes_is_refused():
    answer = Answer(date="2026-06-01", attempt=1, step=1, phase="trading", round=1, values=bytes(2**21))
    with pytest.raises(ProtocolError, match="over the limit of 2097152"):
        decode_to_house(encode(answer))


@pytest.mark.parametrize("values", [[1.0, np.nan], [np.inf, 1.0], [1.0, -(2.0**40)], [1.0], [1.0] * 3])
def test_values_must_be_finite_in_range_and_as_many_as_are_due(values):
    with pytest.raises(ProtocolError):
        from_bytes(np.array(values, "<f8").tobytes(), 2)


def test_the_largest_honest_messages_fit():
    def longest_names(count):
        return [
            chr(0x20000 + number) * MAX_NAME_CHARACTERS for number in range(count)
        ]  # four bytes a character

    def parts(names, partners):
        series = [-1 / 3] * MAX_SLOTS
        terms = Terms(
            community=names[0],
            community_digest="a" * 64,
            date="2026-06-01",
            attempt=2**31 - 1,
            currency=names[0],
            slots=[dt.datetime(2026, 6, 1, tzinfo=dt.UTC).isoformat()] * MAX_SLOTS,
            members=names,
            price_per_kwh=series,
            optimality_gap=0.1,
            line_hashes=dict.fromkeys(names, "a" * 64),
        )
        line = Line(
            member=names[0],
            salt="a" * 64,
            trade_kw=series,
            payment=0.1,
            network_fee=0.1,
            trades=dict.fromkeys(partners, series),
            payments=dict.fromkeys(partners, 0.1),
        )
        signatures = dict.fromkeys(names, "a" * 128)
        agreement = Agreement(
            format=1,
            holder="trader",
            root="a" * 64,
            terms=terms,
            lines={names[0]: line},
            signatures=signatures,
            house_signature="a" * 128,
        )
        return Offer(**step, terms=terms, line=line), Agreed(date="2026-06-01", agreement=agreement)

    step = {"date": "2026-06-01", "attempt": 2**31 - 1, "step": 2**31 - 1}
    mesh = longest_names(MAX_BILATERAL_MEMBERS)
    # With a link to everyone, trimming sends three numbers for each link and slot, and two come back.
    per_link = 8 * (MAX_BILATERAL_MEMBERS - 1) * MAX_SLOTS
    request = Round(**step, phase="trimming", round=1000, values=bytes(3 * per_link))
    for message in (request, *parts(mesh, mesh[1:]), *parts(longest_names(MAX_WHOLE_COPIES), ())):
        assert decode_to_agent(encode(message)) == message
    answer = Answer(**step, phase="trimming", round=1000, values=bytes(2 * per_link + 5 * 8))
    assert decode_to_house(encode(answer)) == answer


def test_a_key_that_comes_twice_is_refused_at_any_depth():
    pack = msgpack.Packer().pack_map_pairs
    with pytest.raises(ProtocolError, match="a key twice"):
        decode_to_house(pack([("date", "2026-06-02"), *HELLO.items()]))
    with pytest.raises(ProtocolError, match="a key twice"):
        decode_to_agent(b"\x81" + msgpack.packb("terms") + pack([("a", 1), ("a", 2)]))
