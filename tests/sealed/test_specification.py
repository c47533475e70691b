"""The part of docs/reference/protocol.md on sealed contracts, followed with nothing but the primitives."""

import hashlib
import json
import math
from fractions import Fraction
from functools import reduce

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from nacl import bindings as sodium

from common.protocol.keys import OneTimeKey
from common.protocol.messages import encode
from tests.common.protocol.test_specification import hashed, hkdf, in_order, public_key, raw, secret_key
from tests.sealed.pool import CHARGES, METERED, NAMES, Pool

DATE, ORDER = "2026-03-02", 2**252 + 27742317777372353535851937790883648493
ROUND_KEYS = "protocol date attempt step type phase round values relaxation accuracy residuals"
TALLY_KEYS = "network_fee vat taken given traders rounding gain gap solver_noise"


class Recording:
    """The mill's messages in one attempt, and the secret halves of everyone's one-time keys."""

    def __init__(self, wire, one_time_keys):
        self.wire, self._keys = (
            [(name, msgpack.unpackb(encode(each))) for name, _, each in wire],
            one_time_keys,
        )
        self.members, call = self.of("mill", type="invite")[0]["members"], self.wire[0][1]
        self.attempt = hashed("gridpact attempt 1", [call["community_digest"], DATE, 1, self.members])

    def of(self, member, **fields):
        return [each for name, each in self.wire if name == member and fields.items() <= each.items()]

    def nonce(self, name):
        return raw(self.of(name, type="ready")[0]["nonce"]["value"])

    def shared(self, other):
        lasting = secret_key("mill", "masking").exchange(secret_key(other, "masking").public_key())
        own = X25519PrivateKey.from_private_bytes(self._keys[self.nonce("mill").hex()])
        return lasting + own.exchange(X25519PublicKey.from_public_bytes(self.nonce(other)))

    @property
    def pairs(self):
        found = []
        for other in (name for name in self.members if name != "mill"):
            pair = sorted(["mill", other], key=lambda name: public_key(name, "masking"))
            purpose = b"gridpact pair 1" + self.attempt + b"".join(map(self.nonce, pair))
            found.append((1 if pair[0] == "mill" else -1, hkdf(self.shared(other), purpose)))
        return found

    @property
    def view(self):
        view = self.attempt
        for request in self.of("mill", type="round"):
            if request["phase"] not in ("dealing", "opening", "sealing"):
                view = hashed(
                    "gridpact view 1",
                    [view.hex(), hashed("gridpact round 1", in_order(request, ROUND_KEYS)).hex()],
                )
        return view

    def exchange(self, phase):
        """The values of the first request in that phase, and of the mill's answer with its masks lifted."""
        request, answer = self.of("mill", phase=phase)[:2]
        size, total = len(answer["values"]), int.from_bytes(answer["values"], "little")
        for sign, secret in self.pairs:
            key = hkdf(secret, hashed("gridpact round 1", in_order(request, ROUND_KEYS)))
            total -= sign * int.from_bytes(
                Cipher(ChaCha20(key, bytes(16)), None).encryptor().update(bytes(size)), "little"
            )
        values = [Fraction(total >> 128 * at & 2**128 - 1, 2**64) - 2**40 for at in range(size // 16)]
        return np.frombuffer(request["values"], "<f8"), values


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    keys, real = {}, OneTimeKey.__init__

    def noted(self, secret):
        real(self, secret)
        keys[self.public] = secret

    pool = Pool(tmp_path_factory.mktemp("day"), more=METERED + CHARGES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OneTimeKey, "__init__", noted)
        pool.clear(DATE)
        plan, pool.wire = Recording(pool.wire, keys), []
        pool.settle(DATE, absent=["shop"])
    return pool, plan, Recording(pool.wire, keys)


def stored(pool, name, file):
    return json.loads((pool.of(name) / DATE / file).read_text())


def cancelling(pairs, purpose):
    halves = (
        sign * int.from_bytes(hkdf(secret, purpose + b"\0") + hkdf(secret, purpose + b"\1"), "little")
        for sign, secret in pairs
    )
    return sum(halves) % ORDER


def added(points):
    return reduce(sodium.crypto_core_ed25519_add, points)


def sealed(part, numbers, blinding=0):
    points = (
        [sodium.crypto_scalarmult_ed25519_base_noclamp((blinding % ORDER).to_bytes(32, "little"))]
        if blinding
        else []
    )
    for k in range(math.ceil(len(numbers) / 3)):
        scalar = sum(number * 2 ** (84 * at) for at, number in enumerate(numbers[3 * k : 3 * k + 3])) % ORDER
        generator = sodium.crypto_core_ed25519_from_uniform(
            hashlib.sha256(f"gridpact {part} generator {k}".encode()).digest()
        )
        points += (
            [sodium.crypto_scalarmult_ed25519_noclamp(scalar.to_bytes(32, "little"), generator)]
            if scalar
            else []
        )
    return added([(1).to_bytes(32, "little"), *points])


def seals(terms, part):
    return [raw(seal)[32 * part : 32 * part + 32] for seal in terms["sealed"]["seals"]]


def money(line):
    return [
        round(line["payment"] * 10**4),
        *(round(Fraction(line[key]) * 10**9) for key in ("network_fee", "vat")),
    ]


def kept(line):
    return [
        (sign, raw(each))
        for sign, key in ((1, "added"), (-1, "subtracted"))
        for each in line["blindings"][key]
    ]


def test_a_plan_is_rounded_tallied_sealed_and_signed_as_documented(day):
    pool, plan, _ = day
    agreement = stored(pool, "mill", "agreement.json")
    terms, line = agreement["terms"], agreement["lines"]["mill"]
    (lost,) = plan.exchange("closing")[1]
    cutoffs, served = plan.exchange("rounding")
    first = len(NAMES) * math.floor(-lost * 2**16) + sorted(NAMES).index("mill")
    assert served == [int(first < cutoff) for cutoff in cutoffs] and 0 < lost < 1

    (cutoff,), halves = plan.exchange("tallying")
    numbers = [int(high * 2**32 + low) for high, low in zip(halves[:33], halves[33:], strict=True)]
    trade, tally = numbers[:24], dict(zip(TALLY_KEYS.split(), numbers[24:], strict=True))
    assert trade == [round(Fraction(kw) * 10**9) for kw in line["trade_kw"]]
    assert tally["rounding"] == round((int(first < cutoff) - lost) * 10**6) and tally["traders"] == 1
    assert tally["network_fee"] + tally["vat"] == pytest.approx(line["network_fee"] * 10**9, abs=1)
    assert tally["taken"] == round(sum(max(Fraction(kw), 0) for kw in line["trade_kw"]) * 10**6)

    parts = {
        "trade": trade,
        "money": [round(line["payment"] * 10**4), tally["network_fee"], tally["vat"]],
        "tally": numbers[24:],
    }
    blindings = {part: cancelling(plan.pairs, f"gridpact {part} blinding 1".encode()) for part in parts}
    seal = b"".join(sealed(part, parts[part], blindings[part]) for part in parts)
    assert raw(line["blindings"]["money"]) == blindings["money"].to_bytes(32, "little")
    assert sorted(kept(line)) == sorted(
        (sign, hkdf(secret, b"gridpact closing secret 1")) for sign, secret in plan.pairs
    )
    content = in_order(
        line, "member salt trade_kw payment network_fee trades payments", ("trades", "payments")
    )
    line_hash = hashed(
        "gridpact line 1",
        content | {"blindings": in_order(line["blindings"], "trade money added subtracted")},
    )
    words = np.frombuffer(plan.of("mill", phase="sealing")[1]["values"], "<f8").astype("<u4")
    assert words.tobytes() == line_hash + plan.view + seal

    totals = in_order(terms["sealed"]["totals"], TALLY_KEYS)
    assert added(seals(terms, 0)) == sealed("trade", terms["sealed"]["imbalance"])
    assert added(seals(terms, 1)) == sealed("money", [0, totals["network_fee"], totals["vat"]])
    assert added(seals(terms, 2)) == sealed("tally", list(totals.values()))
    keys = "community community_digest date attempt currency slots members price_per_kwh optimality_gap"
    ending = in_order(terms["sealed"] | {"totals": totals}, "view seals imbalance totals traded")
    root = hashed(
        "gridpact root 1", in_order(terms, f"{keys} line_hashes", ("line_hashes",)) | {"sealed": ending}
    )
    assert raw(agreement["signatures"]["mill"]) == secret_key("mill", "signing").sign(
        b"gridpact consent 1" + root
    )
    assert agreement["format"] == 2 and "line" not in plan.of("mill", type="offer")[0]


def test_a_settlement_and_a_month_are_sealed_and_opened_as_documented(day):
    pool, _, meters = day
    settlement, contract = (
        stored(pool, "mill", "settlement-1.json"),
        stored(pool, "mill", "agreement.json")["lines"]["mill"],
    )
    terms, line = settlement["terms"], settlement["lines"]["mill"]
    closing = b"gridpact closing blinding 1" + meters.view
    blinding = cancelling(meters.pairs, b"gridpact money blinding 1") + cancelling(kept(contract), closing)
    assert seals(terms, 1)[terms["members"].index("mill")] == sealed("money", money(line), blinding)
    assert (settlement["format"], terms["sealed"]["absent"]) == (3, ["shop"])

    _, mill, _, shop = pool.hand_in("2026-03", ["mill", "shop"])
    opened = json.loads(mill.read_text())["sums"]["EUR"]
    assert [opened[key] for key in ("payment", "network_fee", "vat")] == money(line)
    assert raw(opened["blinding"]) == (blinding % ORDER).to_bytes(32, "little")

    absent = stored(pool, "shop", "agreement.json")["lines"]["shop"]
    owed = absent["payment"] - np.dot(terms["price_per_kwh"], absent["trade_kw"])
    payment = round(owed * 10**4 - terms["sealed"]["totals"]["rounding"] / 10**6)
    late = sealed("money", [payment, 0, 0], cancelling(kept(absent), closing))
    assert json.loads(shop.read_text())["late_seals"] == {settlement["root"]: late.hex()}
    totals = terms["sealed"]["totals"]
    assert added([*seals(terms, 1), late]) == sealed("money", [0, totals["network_fee"], totals["vat"]])


def test_an_envelope_rests_on_the_one_time_keys_as_documented(day):
    _, _, meters = day
    envelope = np.frombuffer(meters.of("mill", type="round", phase="opening")[0]["values"], "<f8").astype(
        "<u4"
    )
    pad = hkdf(meters.shared("farm"), b"gridpact envelope 1" + meters.attempt)
    stream = Cipher(ChaCha20(bytes(envelope ^ np.frombuffer(pad, "<u4")), bytes(16)), None).encryptor()
    words = map(int, np.frombuffer(stream.update(bytes(8 * 24)), "<u8"))
    factors = np.array([(1 + (word >> 12) / 2**52) * 2 ** (word % 2**12 % 12) for word in words])
    sides = np.array(meters.exchange("sharing")[1], float).reshape(3, 24) / factors
    meter_kw = json.loads(next((day[0].of("mill") / DATE).glob("readings-*")).read_text())["meter_kw"]
    assert sides.any() and all(
        min(abs(abs(kw) - np.abs(column).max()), np.abs(column).max()) < 1e-9
        for kw, column in zip(meter_kw, sides.T, strict=True)
    )
