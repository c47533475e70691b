"""The live market as docs/reference/protocol.md has it, followed with nothing but the primitives."""

import datetime as dt
import math
from fractions import Fraction

import msgpack
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from common.errors import ProtocolError
from common.market.community import parse_community
from common.protocol.live import Leave, decode_live_to_agent, decode_live_to_house
from common.protocol.messages import VersionError, decode_to_house, encode
from common.protocol.ticks import slot_start, tick_at
from tests.common.protocol.test_specification import hashed, hkdf
from tests.steer.market import MIDNIGHT, Market, bid_of, community_text, key_of


def stream(key, size):
    return Cipher(ChaCha20(key, bytes(16)), None).encryptor().update(bytes(size))


def factors(secret, purpose, moment, members, layers):
    raw = stream(hkdf(secret, hashed(purpose, [moment, members])), 4096)
    words = (int.from_bytes(raw[at : at + 8], "little") for at in range(0, len(raw), 8))
    for run, octaves in layers:
        drawn = [next(words) for _ in range(math.ceil(203 / run))]
        yield [
            (1 + (drawn[at // run] >> 12) / 2**52) * 2 ** (drawn[at // run] % 4096 % octaves)
            for at in range(203)
        ]


def test_a_bid_can_be_rebuilt_from_the_page():
    market, tick, own = Market(4), MIDNIGHT + 60, key_of("m2")
    market.run(4)
    wire = [(sender, receiver, msgpack.unpackb(encode(each))) for sender, receiver, each in market.sent]
    asked, sent = (
        next(each for *ends, each in wire if "m2" in ends and (each["type"], each["tick"]) == (kind, tick))
        for kind in ("bid_request", "bid")
    )
    digest, members = market.community.digest, list(market.names)
    pad = hkdf(
        own.shared_secret(key_of(asked["dealer"]).public),
        b"gridpact live envelope 1" + bytes.fromhex(digest + asked["salt"]),
    )
    secret = bytes(one ^ two for one, two in zip(pad, asked["envelope"], strict=True))
    layers = [
        *factors(secret, "gridpact live slot factors 1", MIDNIGHT, members, [(203, 12), (16, 8), (1, 8)]),
        *factors(secret, "gridpact live tick factors 1", tick, members, [(203, 4), (1, 4)]),
    ]
    bid = bid_of("m2", tick)
    total = 0
    for at, value in enumerate([*bid.demand_kw.tolist(), bid.rest_kw, bid.storage_kwh]):
        factor = math.prod((layer[at] for layer in layers), start=2.0**-16)
        total += math.floor((Fraction(value * factor) + 2**40) * 2**64) << 128 * at
    for other in ("m0", "m1", "m3"):
        first, nonces = own.public.masking < key_of(other).public.masking, asked["nonces"]
        both = nonces["m2"] + nonces[other] if first else nonces[other] + nonces["m2"]
        scope = hashed("gridpact tick 1", [digest, tick, members, secret])
        key = hkdf(
            own.shared_secret(key_of(other).public), b"gridpact live pair 1" + scope + bytes.fromhex(both)
        )
        total += (1 if first else -1) * int.from_bytes(stream(key, 16 * 203), "little")
    rebuilt = (total % 2 ** (128 * 203)).to_bytes(16 * 203, "little")
    for at in range(0, 16 * 203, 16):
        fields = (int.from_bytes(raw[at : at + 16], "little") for raw in (rebuilt, sent["values"]))
        assert abs(next(fields) - next(fields)) <= 2**12  # a float's last bit, in a small negative value


def test_a_house_without_a_live_market_takes_its_messages_for_another_version():
    with pytest.raises(VersionError):
        decode_to_house(encode(Leave(tick=0)))


@pytest.mark.parametrize(
    ("decode", "fields"),
    [
        (decode_live_to_agent, {"type": "crossing", "place": 200.5, "rest_ratio": None}),
        (decode_live_to_agent, {"type": "crossing", "place": 1.0, "rest_ratio": math.inf}),
        (decode_live_to_agent, {"type": "deal", "tick": 2**40}),
        (decode_live_to_house, {"type": "heard", "price_per_kwh": math.nan}),
        (decode_live_to_house, {"type": "deal"}),
        (decode_live_to_house, {"type": "leave", "protocol": 2}),
    ],
)
def test_a_malformed_message_is_refused(decode, fields):
    with pytest.raises(ProtocolError):
        decode(msgpack.packb({"protocol": 3, "tick": 0} | fields))


def test_ticks_and_slots_count_from_local_midnight():
    text = community_text(3, 1200).replace("Europe/Berlin", "Asia/Kathmandu").replace("= 15", "= 60")
    community = parse_community(text, "community.toml")
    now, tick, slot = (
        dt.datetime.fromisoformat(f"2026-06-02T{time}+05:45").timestamp()
        for time in ("09:39", "09:20", "09:00")
    )
    assert (tick_at(community, now), slot_start(community, int(tick))) == (tick, slot)
