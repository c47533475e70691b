"""docs/reference/protocol.md, followed with the primitives alone. A failure breaks others' agents."""

import base64
import hashlib
import hmac
import json
import math
from fractions import Fraction

import msgpack
import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from common.market.community import parse_community
from common.protocol.messages import encode
from tests.gridpact.money.books import METERED, Books
from tests.plan.faults.lockstep import cleared
from tests.plan.faults.village import key_of

MEMBERS = ["farm", "mill", "school", "hermit"]
raw = bytes.fromhex


def hkdf(secret, info):
    return hmac.digest(hmac.digest(bytes(32), secret, "sha256"), info + b"\x01", "sha256")


def secret_key(name, use):
    kind = Ed25519PrivateKey if use == "signing" else X25519PrivateKey
    return kind.from_private_bytes(hkdf(key_of(name).seed, f"gridpact {use} key".encode()))


def public_key(name, use):
    return secret_key(name, use).public_key().public_bytes_raw()


def hashed(purpose, content):
    return hashlib.sha256(msgpack.packb([purpose, content])).digest()


def in_order(table, keys, as_pairs=()):
    return {key: sorted(table[key].items()) if key in as_pairs else table[key] for key in keys.split()}


def on_the_wire(topology, member, **fields):
    messages = (msgpack.unpackb(encode(each)) for name, each in cleared(topology).history if name == member)
    return [message for message in messages if fields.items() <= message.items()]


def test_a_public_key_is_written_as_documented():
    keys = b"".join(public_key("farm", use) for use in ("transport", "signing", "masking"))
    text = base64.urlsafe_b64encode(keys + hashlib.sha256(keys).digest()[:3]).decode()
    assert str(key_of("farm").public) == f"gridpact-public-1:{text}"


def test_the_community_digest_is_as_documented():
    text = """
        name = "Mühle"
        timezone = "UTC"
        currency = "EUR"
        slot_minutes = 15
        market = { topology = "bilateral", min_margin_per_kwh = 0.00001, gate_time = "12:30" }
        house = { address = "tcp://localhost:5555" }
        members = [{ name = "a", trade_limit_kw = 100, site = "a.toml" }]
    """
    canonical = (
        b'{"currency":"EUR","market":{"gate_time":"12:30:00","min_margin_per_kwh":1e-05},'
        b'"members":[{"name":"a","trade_limit_kw":100.0}],'
        b'"name":"M\\u00fchle","slot_minutes":15,"timezone":"UTC"}'
    )
    assert parse_community(text, "community.toml").digest == hashlib.sha256(canonical).hexdigest()


def test_an_agreement_is_hashed_and_signed_as_documented():
    agreement = on_the_wire("bilateral", "mill", type="agreed")[0]["agreement"]
    keys = "member salt trade_kw payment network_fee trades payments"
    line = hashed("gridpact line 1", in_order(agreement["lines"]["mill"], keys, ("trades", "payments")))
    assert agreement["terms"]["line_hashes"]["mill"] == line.hex()
    keys = "community community_digest date attempt currency slots members price_per_kwh optimality_gap"
    root = hashed("gridpact root 1", in_order(agreement["terms"], f"{keys} line_hashes", ("line_hashes",)))
    assert agreement["root"] == root.hex()
    assert raw(agreement["signatures"]["mill"]) == secret_key("mill", "signing").sign(
        b"gridpact consent 1" + root
    )
    assert raw(agreement["house_signature"]) == secret_key("house", "signing").sign(
        b"gridpact commitment 1" + root
    )


def test_an_answer_is_masked_as_documented():
    digest = on_the_wire("pool", "mill", type="hello")[0]["community_digest"]
    attempt = hashed("gridpact attempt 1", [digest, "2026-06-01", 1, MEMBERS])
    nonces = {name: on_the_wire("pool", name, type="ready")[0]["nonce"] for name in MEMBERS}
    statement = b"gridpact nonce 1" + attempt + raw(nonces["mill"]["value"])
    assert raw(nonces["mill"]["signature"]) == secret_key("mill", "signing").sign(statement)

    # The last trimming answer starts with the purchases that the mill goes on to disclose.
    request, answer = on_the_wire("pool", "mill", phase="trimming")[-2:]
    keys = "protocol date attempt step type phase round values relaxation accuracy residuals"
    broadcast = hashed("gridpact round 1", in_order(request, keys))
    bought_kw = np.frombuffer(on_the_wire("pool", "mill", phase="disclosure")[-1]["values"], "<f8")[:24]
    total = sum(math.floor((Fraction(kw) + 2**40) * 2**64) << 128 * slot for slot, kw in enumerate(bought_kw))
    for other in ("farm", "school", "hermit"):
        pair = sorted(["mill", other], key=lambda name: public_key(name, "masking"))
        shared = secret_key("mill", "masking").exchange(secret_key(other, "masking").public_key())
        secret = hkdf(
            shared, b"gridpact pair 1" + attempt + b"".join(raw(nonces[name]["value"]) for name in pair)
        )
        stream = Cipher(ChaCha20(hkdf(secret, broadcast), bytes(16)), None).encryptor().update(bytes(16 * 24))
        total += int.from_bytes(stream, "little") * (1 if pair[0] == "mill" else -1)
    assert answer["values"][: 16 * 24] == (total % 2 ** (128 * 24)).to_bytes(16 * 24, "little")
    assert len(answer["values"]) == 16 * (2 * 24 + 5)


def test_a_settlement_is_blinded_hashed_and_signed_as_documented(tmp_path):
    books, meters = Books(tmp_path), {"farm": [-24.0] * 24, "mill": [36.0] * 24}
    books.keys |= {name: key_of(name) for name in meters} | {None: key_of("house")}
    day = books.agree("2026-03-02", dict.fromkeys(meters, ([], 0.0)), more=METERED)
    history = [(name, msgpack.unpackb(encode(each))) for name, each in books.settle(day, meters)]

    def sent(member, **fields):
        return next(each for name, each in history if name == member and fields.items() <= each.items())

    attempt = hashed("gridpact attempt 1", [day.community.digest, "2026-03-02", 1, list(meters)])
    shared = secret_key("mill", "masking").exchange(secret_key("farm", "masking").public_key())
    envelope = np.frombuffer(sent("mill", type="round", phase="opening")["values"], "<f8").astype("<u4")
    secret = bytes(envelope ^ np.frombuffer(hkdf(shared, b"gridpact envelope 1" + attempt), "<u4"))
    words = np.frombuffer(Cipher(ChaCha20(secret, bytes(16)), None).encryptor().update(bytes(8 * 24)), "<u8")
    factors = [(1 + (word >> 12) / 2**52) * 2 ** (word % 2**12 % 12) for word in map(int, words)]
    # At 0.30 the farm gains, and the mill is indifferent.
    assert set(np.frombuffer(sent("mill", type="round", phase="sharing")["values"], "<f8")) == {300_000}
    answers = (sent(name, type="answer", phase="sharing")["values"] for name in meters)
    total = sum(int.from_bytes(each, "little") for each in answers)
    sums = [float(Fraction(total >> 128 * at & 2**128 - 1, 2**64) - 2 * 2**40) for at in range(3 * 24)]
    assert sums == [kw * factor for kw in (-24, 36, 0) for factor in factors]

    settlement = sent("mill", type="settled")["settlement"]
    readings = json.loads(next((books.of("mill") / "2026-03-02").glob("readings-*")).read_text())
    keys = "format member date salt meter_kw buy_price sell_price peak_price_per_kw"
    line = settlement["lines"]["mill"]
    assert line["readings"] == hashed("gridpact readings 1", in_order(readings, keys)).hex()
    keys = "member salt readings taken_kwh given_kwh payment network_fee vat"
    assert settlement["terms"]["line_hashes"]["mill"] == hashed("gridpact due 1", in_order(line, keys)).hex()
    keys = "community community_digest roster_digest date revision booked currency slots agreement_root"
    terms = in_order(settlement["terms"], f"{keys} members price_per_kwh share line_hashes", ("line_hashes",))
    root = hashed("gridpact settlement 1", terms)
    assert raw(settlement["signatures"]["mill"]) == secret_key("mill", "signing").sign(
        b"gridpact consent 1" + root
    )
    assert raw(settlement["house_signature"]) == secret_key("house", "signing").sign(
        b"gridpact commitment 1" + root
    )
