"""Sums that the house can read, of numbers that it cannot.

A vector becomes one long integer of 128-bit fixed-point fields. Each pair of neighbours derives the same
random integer, which one adds and the other subtracts, so the masks cancel in the total and nowhere else.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from common.errors import GridpactError, ProtocolError
from common.market.community import Community
from common.market.slots import Vector
from common.protocol.keys import SecretKey, derive
from common.protocol.messages import LARGEST_VALUE, Invite, Nonce, Round
from common.protocol.records import fingerprint

FIELD_BYTES = 16
_OFFSET = int(LARGEST_VALUE)  # keeps every field positive, so that none borrows from the next
_FRACTION = 2.0**64


def neighbours(members: Sequence[str], place: int) -> list[str]:
    """The ⌈log₂ M⌉ members on each side of one, with the roster closed into a ring.

    Such a graph stays connected until that many on both sides are taken out.
    """
    each_side = math.ceil(math.log2(len(members)))
    places = {(place + step) % len(members) for step in range(-each_side, each_side + 1)} - {place}
    return [members[other] for other in sorted(places)]


def attempt_digest(community: Community, invite: Invite) -> str:
    return fingerprint("gridpact attempt 1", [community.digest, invite.date, invite.attempt, invite.members])


def nonce_statement(attempt: str, value: str) -> bytes:
    """What a member signs to vouch for its nonce in the attempt with this digest."""
    return b"gridpact nonce 1" + bytes.fromhex(attempt + value)


def to_fixed_point(values: Vector) -> int:
    if not (np.abs(values) < LARGEST_VALUE).all():
        raise GridpactError(
            f"a value is outside the range of ±{LARGEST_VALUE:.3g} that masked sums can carry"
        )
    whole = np.floor(values)
    fields = np.empty((len(values), 2), "<u8")
    # A tiny negative number has a fraction that rounds up to one.
    fields[:, 0] = np.minimum(values - whole, np.nextafter(1.0, 0.0)) * _FRACTION
    fields[:, 1] = whole + _OFFSET
    return int.from_bytes(fields.tobytes(), "little")


def from_fixed_point(raw: bytes, terms: int = 1) -> Vector:
    """The values of a sum of `terms` vectors. One masked vector alone gives noise."""
    fields = np.frombuffer(raw[: len(raw) // FIELD_BYTES * FIELD_BYTES], "<u8").reshape(-1, 2)
    whole = (fields[:, 1] - np.uint64(terms * _OFFSET)).view("<i8")
    values: Vector = whole + fields[:, 0] / _FRACTION
    return values


def _wrapped(number: int, size: int) -> bytes:
    return (number & ((1 << 8 * size) - 1)).to_bytes(size, "little")


def masked(values: Vector, keys: Iterable[tuple[int, bytes]]) -> bytes:
    """With each key's stream added or subtracted, as its sign says. A key must serve only once."""
    size, total = FIELD_BYTES * len(values), to_fixed_point(values)
    for sign, key in keys:
        stream = Cipher(ChaCha20(key, bytes(16)), None).encryptor()
        total += sign * int.from_bytes(stream.update(bytes(size)), "little")
    return _wrapped(total, size)


def unmasked_total(answers: Collection[bytes]) -> Vector:
    size = len(next(iter(answers)))
    total = sum(int.from_bytes(raw, "little") for raw in answers)
    values = from_fixed_point(_wrapped(total, size), len(answers))
    if not (np.abs(values) < len(answers) * LARGEST_VALUE).all():
        raise ProtocolError("masks that do not cancel")
    return values


class Masks:
    """One member's masks for one attempt."""

    def __init__(
        self,
        community: Community,
        name: str,
        key: SecretKey,
        invite: Invite,
        own_nonce: str,
        nonces: Mapping[str, Nonce],
    ) -> None:
        attempt = attempt_digest(community, invite)
        self._pairs: list[tuple[int, bytes]] = []
        for other in neighbours(invite.members, invite.members.index(name)):
            public, nonce = community.key_of(other), nonces.get(other)
            if nonce is None or not public.signed(
                nonce_statement(attempt, nonce.value), bytes.fromhex(nonce.signature)
            ):
                raise ProtocolError(f"no nonce that {other!r} signed for this attempt")
            first = key.public.masking < public.masking
            both = own_nonce + nonce.value if first else nonce.value + own_nonce
            secret = derive(key.shared_secret(public), b"gridpact pair 1" + bytes.fromhex(attempt + both))
            self._pairs.append((1 if first else -1, secret))
        self._last_step = 0

    def hide(self, values: Vector, request: Round) -> bytes:
        if request.step <= self._last_step:
            raise ProtocolError("a step whose mask has been used")
        self._last_step = request.step
        broadcast = bytes.fromhex(fingerprint("gridpact round 1", request.model_dump(exclude={"nonces"})))
        return masked(values, ((sign, derive(secret, broadcast)) for sign, secret in self._pairs))
