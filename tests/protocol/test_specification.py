"""docs/protocol.md, followed with nothing but the primitives. A failure here breaks other people's agents."""

import base64
import hashlib
import hmac
import math
from fractions import Fraction

import msgpack
import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from common.community import parse_community
from common.messages import encode
from tests.protocol.lockstep import cleared
from tests.protocol.village import key_of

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
