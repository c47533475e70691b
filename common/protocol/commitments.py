"""Pedersen commitments to lists of whole numbers, on libsodium's edwards25519 operations.

    C = blinding · B + Σ value · G

B is the curve's base point and each G comes from a hash, so nobody knows one as a multiple of another. C says
nothing about the values, cannot be opened to others, and the sum of two commits to the sum of their values.
"""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache

from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from common.protocol.keys import derive

ORDER = 2**252 + 27742317777372353535851937790883648493  # of B
NOTHING = (1).to_bytes(32, "little").hex()  # the neutral point
# A scalar holds three values, which takes a third of the time. Each has 64 bits, and the rest of its field
# is room for sums.
_VALUES_A_SCALAR, _FIELD_BITS = 3, 84


@cache
def _generator(purpose: str, number: int) -> bytes:
    digest = hashlib.sha256(f"gridpact {purpose} generator {number}".encode()).digest()
    return bytes(sodium.crypto_core_ed25519_from_uniform(digest))


def _encoded(scalar: int) -> bytes:
    return (scalar % ORDER).to_bytes(32, "little")


# A member checks the same line and totals in the offer and again in the agreement.
@lru_cache(maxsize=64)
def commit(purpose: str, values: tuple[int, ...], blinding: int = 0) -> str:
    """libsodium refuses the scalar zero, whose term is left out."""
    terms = []
    if blinding % ORDER:
        terms.append(sodium.crypto_scalarmult_ed25519_base_noclamp(_encoded(blinding)))
    for number, start in enumerate(range(0, len(values), _VALUES_A_SCALAR)):
        fields = values[start : start + _VALUES_A_SCALAR]
        if scalar := sum(value << _FIELD_BITS * place for place, value in enumerate(fields)):
            terms.append(
                sodium.crypto_scalarmult_ed25519_noclamp(_encoded(scalar), _generator(purpose, number))
            )
    return _added(terms).hex()


def _added(points: Iterable[bytes]) -> bytes:
    result = bytes.fromhex(NOTHING)
    for point in points:
        result = sodium.crypto_core_ed25519_add(result, point)
    return result


@lru_cache(maxsize=16)
def total(points: tuple[str, ...], less: tuple[str, ...] = ()) -> str | None:
    """None if one of them is no point of the curve."""
    try:
        added, taken = (_added(map(bytes.fromhex, each)) for each in (points, less))
        return bytes(sodium.crypto_core_ed25519_sub(added, taken)).hex()
    except CryptoError:
        return None


def cancelling_blinding(pairs: Sequence[tuple[int, bytes]], purpose: bytes) -> int:
    """From each pair's secret and its sign, so that all members' blindings add up to zero."""
    # Two halves make 512 bits, whose remainder is as good as uniform.
    draws = (
        sign * int.from_bytes(derive(secret, purpose + b"\0") + derive(secret, purpose + b"\1"), "little")
        for sign, secret in pairs
    )
    return sum(draws) % ORDER


def scalar_text(scalar: int) -> str:
    return _encoded(scalar).hex()


def scalar_of(text: str) -> int:
    return int.from_bytes(bytes.fromhex(text), "little")
