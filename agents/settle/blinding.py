"""Factors that every member knows and the house does not.

Masks leave the house a true sum, and where one member alone feeds in, or has a tariff of its own, that sum is
its meter. Settling needs only the signs and ratios of sums, so all members scale their answers alike.
"""

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from common.market.metering import PROBES
from common.market.slots import Vector
from common.protocol.keys import derive
from common.protocol.masking import Seat

# The house could average away a factor that changed with every probe, so most of it stays for the slot.
SLOT_OCTAVES, PROBE_OCTAVES = 12, 4


def pad(seat: Seat, other: str) -> bytes:
    """The dealer and one member both know it."""
    return derive(seat.shared_secret(other), b"gridpact envelope 1" + bytes.fromhex(seat.attempt))


def seal(secret: bytes, pad: bytes) -> Vector:
    return np.array(np.frombuffer(secret, "<u4") ^ np.frombuffer(pad, "<u4"), np.float64)


def unseal(envelope: Vector, pad: bytes) -> bytes:
    return bytes(envelope.astype("<i8").astype("<u4") ^ np.frombuffer(pad, "<u4"))


class Factors:
    """The same random factors for all who know the secret."""

    def __init__(self, secret: bytes) -> None:
        self._stream = Cipher(ChaCha20(secret, bytes(16)), None).encryptor()

    def draw(self, count: int, octaves: int) -> Vector:
        """Each is a power of two times a number from 1 to 2, so that every machine gets the same bits."""
        words = np.frombuffer(self._stream.update(bytes(8 * count)), "<u8")
        fraction = (words >> np.uint64(12)) / 2.0**52
        exponent = (words % np.uint64(2**12)).astype(int) % octaves
        return np.asarray(np.ldexp(1 + fraction, exponent))


class Blinding:
    def __init__(self, secret: bytes, slots: int) -> None:
        self._source, self._slots = Factors(secret), slots
        self.by_slot = self._factors(1, SLOT_OCTAVES)

    def for_next_probes(self) -> Vector:
        return self.by_slot * self._factors(PROBES, PROBE_OCTAVES)

    def _factors(self, rows: int, octaves: int) -> Vector:
        return self._source.draw(rows * self._slots, octaves).reshape(rows, -1)
