"""The live market's messages, on a connection of their own. docs/reference/protocol.md explains each."""

from collections.abc import Collection, Sequence
from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from common.errors import ProtocolError
from common.market.community import MAX_POOL_MEMBERS, Community
from common.market.live import STEPS
from common.protocol.groups import absences, group_without
from common.protocol.keys import is_weak_one_time_key
from common.protocol.messages import decode
from common.protocol.records import Amount, Extended, Hash, Signature

# A house that knows no live market answers these with `rejected`, and holds nothing against their sender.
LIVE_VERSION = 3
LIVE_ROUTE = b"gridpact live "  # how the routing id of that connection starts
BID_VALUES = STEPS + 2  # the demand at each step, then `rest_kw` and `storage_kwh`
LOADING_VALUES = 2 * STEPS  # which follow under a shared transformer
SECRET_BYTES = 32
_SIGNED_BYTES = 32 + 64  # a nonce and its signature
_WIDTH = 64  # the most entries in a map: a member of the largest pool has 28 neighbours

Place = Annotated[float, Field(ge=0, le=STEPS - 1)]  # on the ladder, in steps
Tick = Annotated[int, Field(ge=0, lt=2**35)]  # epoch seconds, up to the year 3000


class LiveMessage(Extended):
    protocol: int = LIVE_VERSION
    tick: Tick


class Attend(LiveMessage):
    """I have a bid for this tick. Send again whatever you have said about it."""

    type: Literal["attend"] = "attend"
    community_digest: Hash
    nonce: Hash  # new each time that the agent starts
    min_group_size: Annotated[int, Field(ge=1, le=MAX_POOL_MEMBERS + 1)]
    first_tick: Tick  # that I will answer
    signature: Signature | None = None  # of the nonce, under sealed contracts


class Dealt(LiveMessage):
    type: Literal["dealt"] = "dealt"
    salt: Hash
    envelopes: bytes  # one secret, sealed for each member of the roster in turn


class Bid(LiveMessage):
    type: Literal["bid"] = "bid"
    values: bytes  # blinded and masked


class Heard(LiveMessage):
    """The price that I made of the crossing."""

    type: Literal["heard"] = "heard"
    price_per_kwh: Amount


class Leave(LiveMessage):
    type: Literal["leave"] = "leave"


class Deal(LiveMessage):
    type: Literal["deal"] = "deal"
    nonces: bytes | None = None  # under sealed contracts: each member's with its signature, or zeros

    @staticmethod
    def for_nonces(tick: int, attends: Sequence[Attend | None]) -> "Deal":
        """`attends` has an entry for each member of the roster."""
        signed = (
            bytes.fromhex(f"{each.nonce}{each.signature}") if each else bytes(_SIGNED_BYTES)
            for each in attends
        )
        return Deal(tick=tick, nonces=b"".join(signed))

    def signed_nonces(self, members: int) -> list[tuple[str, str]]:
        raw = (self.nonces or b"").ljust(members * _SIGNED_BYTES, b"\0")
        texts = (raw[place * _SIGNED_BYTES : (place + 1) * _SIGNED_BYTES].hex() for place in range(members))
        return [(text[:64], text[64:]) for text in texts]


class BidRequest(LiveMessage):
    """It holds all that a member needs, so a new group takes no round of its own."""

    type: Literal["bid_request"] = "bid_request"
    group: bytes  # see `write_group`
    nonces: dict[str, Hash]  # of the receiver and its neighbours
    dealer: str
    salt: Hash
    envelope: Annotated[bytes, Field(min_length=SECRET_BYTES, max_length=SECRET_BYTES)]
    signatures: dict[str, Signature] | None = None  # of those nonces, under sealed contracts


class Crossing(LiveMessage):
    """Of the blinded sums. Only members can turn it into a price."""

    type: Literal["crossing"] = "crossing"
    place: Place
    rest_ratio: float | None
    toll_places: Annotated[list[Place], Field(max_length=2)] | None = None  # of a transformer: in, then out


class NoPrice(LiveMessage):
    type: Literal["no_price"] = "no_price"
    reason: str


LiveToHouse: TypeAlias = Attend | Dealt | Bid | Heard | Leave
LiveToAgent: TypeAlias = Deal | BidRequest | Crossing | NoPrice


def write_group(community: Community, group: Collection[str]) -> bytes:
    """A byte for each member of the roster, 1 if it takes part; or where they get excerpts, the absences."""
    if community.has_excerpts:
        return bytes.fromhex(absences(community.names, group))
    return bytes(name in group for name in community.names)


def read_group(community: Community, raw: bytes) -> list[str]:
    if community.has_excerpts:
        return group_without(community.names, raw.hex())
    if len(raw) != len(community.names):
        raise ProtocolError("a group that does not fit the roster")
    return [name for name, present in zip(community.names, raw, strict=True) if present]


def live_nonce_statement(community: Community, nonce: str) -> bytes:
    return b"gridpact live nonce 1" + bytes.fromhex(community.digest + nonce)


def is_vouched_for(community: Community, name: str, nonce: str, signature: str | None) -> bool:
    """Whether this is a one-time key that the member has signed."""
    return (
        signature is not None
        and community.key_of(name).signed(live_nonce_statement(community, nonce), bytes.fromhex(signature))
        and not is_weak_one_time_key(nonce)
    )


def decode_live_to_house(raw: bytes) -> LiveToHouse:
    message: LiveToHouse = decode(raw, LiveToHouse, _WIDTH, LIVE_VERSION)
    return message


def decode_live_to_agent(raw: bytes) -> LiveToAgent:
    message: LiveToAgent = decode(raw, LiveToAgent, _WIDTH, LIVE_VERSION)
    return message
