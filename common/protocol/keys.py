"""One secret a party, from which its transport, signing and masking keys derive."""

import base64
import binascii
import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from common.errors import GridpactError, InputError, ProtocolError, trying_to
from common.system.files import sync_folder
from common.system.tomlfile import read_text

_PUBLIC_PREFIX = "gridpact-public-1:"
_SECRET_PREFIX = "gridpact-secret-1:"
_CHECK_BYTES = 3  # catches a key that was mistyped or cut short on its way into a file
_REMEMBERED = 2**14  # more than the largest roster, or a pass over that would push out its own start
_PRIME = 2**255 - 19
_ANY_KEY = X25519PrivateKey.from_private_bytes(bytes(range(32)))


def derive(secret: bytes, purpose: bytes) -> bytes:
    """32 bytes of HKDF-SHA256 with no salt."""
    return HKDF(SHA256(), 32, None, purpose).derive(secret)


def _to_text(prefix: str, raw: bytes) -> str:
    return prefix + base64.urlsafe_b64encode(raw + hashlib.sha256(raw).digest()[:_CHECK_BYTES]).decode()


def _from_text(prefix: str, text: str, length: int) -> bytes | None:
    try:
        raw = base64.urlsafe_b64decode(text.removeprefix(prefix))[:length]
    except (binascii.Error, ValueError):
        return None
    return raw if len(raw) == length and _to_text(prefix, raw) == text else None


@dataclass(frozen=True)
class PublicKey:
    transport: bytes
    signing: bytes
    masking: bytes

    @staticmethod
    @lru_cache(maxsize=_REMEMBERED)
    def parse(text: str) -> "PublicKey":
        if text.startswith(_SECRET_PREFIX):
            raise ValueError("this is a secret key; make a new one, and give the line that keygen prints")
        raw = _from_text(_PUBLIC_PREFIX, text, 96)
        if raw is None:
            raise ValueError("this is not a whole public key; paste the line that `gridpact keygen` printed")
        return PublicKey(raw[:32], raw[32:64], raw[64:])

    def __str__(self) -> str:
        return _to_text(_PUBLIC_PREFIX, self.transport + self.signing + self.masking)

    @cached_property
    def is_weak(self) -> bool:
        """Whether a part is a point of low order, such as all zeros, whose secret anyone knows."""
        y = int.from_bytes(self.signing, "little") % 2**255 % _PRIME
        # Ed25519's points map onto X25519's, which refuses those of low order (RFC 7748, section 4.1).
        signing = 0 if y == 1 else (1 + y) * pow(1 - y, -1, _PRIME) % _PRIME
        try:
            for part in (self.transport, signing.to_bytes(32, "little"), self.masking):
                _ANY_KEY.exchange(X25519PublicKey.from_public_bytes(part))
        except ValueError:
            return True
        return False

    def signed(self, message: bytes, signature: bytes) -> bool:
        return _verifies(self.signing, message, signature)


# Agents that share a process all check the same signatures.
@lru_cache(maxsize=_REMEMBERED)
def _verifies(key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


class OneTimeKey:
    """An X25519 key that is never stored. What rests on it is safe from a later theft of the seed."""

    def __init__(self, secret: bytes) -> None:
        self._key = X25519PrivateKey.from_private_bytes(secret)
        self.public = self._key.public_key().public_bytes_raw().hex()

    def shared_secret(self, public: str) -> bytes:
        try:
            return self._key.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
        except ValueError:
            raise ProtocolError("a one-time key that protects nothing") from None


def is_weak_one_time_key(public: str) -> bool:
    try:
        OneTimeKey(bytes(32)).shared_secret(public)
    except ProtocolError:
        return True
    return False


@dataclass(frozen=True)
class SecretKey:
    seed: bytes = field(default_factory=lambda: os.urandom(32), repr=False)

    @cached_property
    def transport(self) -> bytes:
        return derive(self.seed, b"gridpact transport key")

    @cached_property
    def _signing(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(derive(self.seed, b"gridpact signing key"))

    @cached_property
    def _masking(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(derive(self.seed, b"gridpact masking key"))

    @cached_property
    def public(self) -> PublicKey:
        return PublicKey(
            X25519PrivateKey.from_private_bytes(self.transport).public_key().public_bytes_raw(),
            self._signing.public_key().public_bytes_raw(),
            self._masking.public_key().public_bytes_raw(),
        )

    def __reduce__(self) -> tuple[type["SecretKey"], tuple[bytes]]:
        return SecretKey, (self.seed,)

    def sign(self, message: bytes) -> bytes:
        return self._signing.sign(message)

    def shared_secret(self, other: PublicKey) -> bytes:
        try:
            return self._masking.exchange(X25519PublicKey.from_public_bytes(other.masking))
        except ValueError:  # a point of low order, which would make the secret public
            raise GridpactError(f"the public key {other} was not made by `gridpact keygen`") from None

    def save(self, path: Path) -> None:
        """Write a new file that only its owner can read. An existing file is never replaced."""
        if os.path.lexists(path):
            raise InputError(f"{path} already exists, and a key is never overwritten; choose another name")
        with trying_to(f"create {path}", InputError):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with os.fdopen(descriptor, "w") as file:
                file.write(_to_text(_SECRET_PREFIX, self.seed) + "\n")
                file.flush()
                os.fsync(descriptor)
        except OSError as error:
            path.unlink()
            raise GridpactError(f"cannot write {path}: {error.strerror}") from None
        sync_folder(path.parent)

    @staticmethod
    def load(path: Path) -> "SecretKey":
        text = read_text(path).strip()
        if text.startswith(_PUBLIC_PREFIX):
            raise InputError(f"{path} holds a public key; give the file that `gridpact keygen` wrote")
        seed = _from_text(_SECRET_PREFIX, text, 32)
        if seed is None:
            raise InputError(f"{path} is not a secret key, or is damaged; `gridpact keygen` writes one")
        return SecretKey(seed)
