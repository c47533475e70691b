"""The secrets that a member shares with others in the live market, for masks and for the dealt secret.

Under sealed contracts the nonce is a one-time public key, which is signed and dies with the machine, and
every secret rests on such keys as well as on the roster's.
"""

from collections.abc import Callable

from common.errors import ProtocolError
from common.market.community import Community
from common.protocol.keys import OneTimeKey, SecretKey, derive
from common.protocol.live import SECRET_BYTES, BidRequest, Deal, Dealt, is_vouched_for, live_nonce_statement


class Keyring:
    def __init__(self, community: Community, key: SecretKey, entropy: Callable[[int], bytes]) -> None:
        self._community, self._key, self._entropy = community, key, entropy
        fresh = entropy(32)
        self._one_time = OneTimeKey(fresh) if community.is_sealed else None
        self.nonce = self._one_time.public if self._one_time else fresh.hex()
        self.signature = (
            key.sign(live_nonce_statement(community, self.nonce)).hex() if self._one_time else None
        )
        # By member, since the key exchange is the slow part.
        self._lasting: dict[str, bytes] = {}
        self._passing: dict[str, tuple[str, bytes]] = {}

    def mask_key(self, other: str, request: BidRequest, scope: str) -> tuple[int, bytes]:
        """And whether this member adds or subtracts its stream."""
        if (nonce := request.nonces.get(other)) is None:
            raise ProtocolError(f"no nonce of {other!r}")
        if self._one_time and self._passing.get(other, ("",))[0] != nonce:
            if not is_vouched_for(self._community, other, nonce, (request.signatures or {}).get(other)):
                raise ProtocolError(f"a nonce that {other!r} did not sign")
            self._passing[other] = nonce, self._one_time.shared_secret(nonce)
        first = self._key.public.masking < self._community.key_of(other).masking
        both = self.nonce + nonce if first else nonce + self.nonce
        secret = self._lasting_with(other) + (self._passing[other][1] if self._one_time else b"")
        return 1 if first else -1, derive(secret, b"gridpact live pair 1" + bytes.fromhex(scope + both))

    def dealt_secret(self, request: BidRequest) -> bytes:
        passing = self._one_time.shared_secret(request.salt) if self._one_time else b""
        return _xor(request.envelope, self._pad(request.dealer, request.salt, passing))

    def deal(self, request: Deal, tick: int) -> Dealt:
        """Under seals the salt is a one-time key too, and an envelope needs a nonce that is signed."""
        secret, fresh, names = self._entropy(SECRET_BYTES), self._entropy(32), self._community.names
        if self._one_time is None:
            envelopes = (_xor(secret, self._pad(name, fresh.hex())) for name in names)
            return Dealt(tick=tick, salt=fresh.hex(), envelopes=b"".join(envelopes))
        own = OneTimeKey(fresh)
        envelopes = (
            _xor(secret, self._pad(name, own.public, own.shared_secret(nonce)))
            if is_vouched_for(self._community, name, nonce, signature)
            else bytes(SECRET_BYTES)
            for name, (nonce, signature) in zip(names, request.signed_nonces(len(names)), strict=True)
        )
        return Dealt(tick=request.tick, salt=own.public, envelopes=b"".join(envelopes))

    def _pad(self, other: str, salt: str, passing: bytes = b"") -> bytes:
        purpose = b"gridpact live envelope 1" + bytes.fromhex(self._community.digest + salt)
        return derive(self._lasting_with(other) + passing, purpose)

    def _lasting_with(self, other: str) -> bytes:
        if other not in self._lasting:
            self._lasting[other] = self._key.shared_secret(self._community.key_of(other))
        return self._lasting[other]


def _xor(one: bytes, other: bytes) -> bytes:
    return bytes(left ^ right for left, right in zip(one, other, strict=True))
