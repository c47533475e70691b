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
from common.protocol.keys import OneTimeKey, SecretKey, derive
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


class Seat:
    """One member's place in one attempt: its nonce, and the secret that it shares with each other member.

    With `forward_secrecy` the nonce is a one-time public key, and the secrets rest on those keys too.
    """

    def __init__(
        self,
        community: Community,
        name: str,
        key: SecretKey,
        invite: Invite,
        fresh: bytes,
        forward_secrecy: bool,
    ) -> None:
        self._community, self._key, self.name, self.invite = community, key, name, invite
        self.attempt = attempt_digest(community, invite)
        self._one_time = OneTimeKey(fresh) if forward_secrecy else None
        value = self._one_time.public if self._one_time else fresh.hex()
        self.nonce = Nonce(value=value, signature=key.sign(nonce_statement(self.attempt, value)).hex())
        self.nonces: Mapping[str, Nonce] = {}  # of others, from the first round

    def shared_secret(self, other: str) -> bytes:
        lasting = self._key.shared_secret(self._community.key_of(other))
        return lasting + (self._one_time.shared_secret(self._nonce_of(other)) if self._one_time else b"")

    def pair(self, other: str) -> tuple[int, bytes]:
        """Whether this member adds or subtracts the pair's masks, and their secret."""
        first = self._key.public.masking < self._community.key_of(other).masking
        own, theirs = self.nonce.value, self._nonce_of(other)
        purpose = b"gridpact pair 1" + bytes.fromhex(self.attempt + (own + theirs if first else theirs + own))
        return 1 if first else -1, derive(self.shared_secret(other), purpose)

    def _nonce_of(self, other: str) -> str:
        nonce = self.nonce if other == self.name else self.nonces.get(other)
        if nonce is None or not self._community.key_of(other).signed(
            nonce_statement(self.attempt, nonce.value), bytes.fromhex(nonce.signature)
        ):
            raise ProtocolError(f"no nonce that {other!r} signed for this attempt")
        return nonce.value


class Masks:
    """One member's masks for one attempt."""

    def __init__(self, seat: Seat, nonces: Mapping[str, Nonce]) -> None:
        seat.nonces = nonces
        self.pairs = self._pairs_of(seat)
        self.view = seat.attempt  # a hash of that and of every request that has had a masked answer
        self._last_step = 0

    def _pairs_of(self, seat: Seat) -> list[tuple[int, bytes]]:
        members = seat.invite.members
        return [seat.pair(other) for other in neighbours(members, members.index(seat.name))]

    def hide(self, values: Vector, request: Round) -> bytes:
        if request.step <= self._last_step:
            raise ProtocolError("a step whose mask has been used")
        self._last_step = request.step
        broadcast = fingerprint("gridpact round 1", request.model_dump(exclude={"nonces"}))
        self.view = fingerprint("gridpact view 1", [self.view, broadcast])
        return masked(
            values, ((sign, derive(secret, bytes.fromhex(broadcast))) for sign, secret in self.pairs)
        )
