"""The roster's messages, and invitations. docs/reference/roster-protocol.md explains each."""

import base64
import hashlib
from typing import Annotated, Literal, TypeAlias, TypeVar

import msgpack
from pydantic import Field, ValidationError

from common.errors import InputError, ProtocolError
from common.market.community import House
from common.protocol.changes import Change, KeyText, Proposal, RealDate, TradeLimit, Weight
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.messages import USUAL, Bounds, decode
from common.protocol.records import Amount, Count, Hash, Record, Signature
from common.system.tomlfile import Name

ROSTER_VERSION = 4  # an earlier house answers with `rejected`, and holds nothing against the sender
ROSTER_ROUTE = b"gridpact roster "
MAX_PROPOSALS = 100  # open at one time
MAX_CLOCK_ERROR_SECONDS = 5.0  # far more than NTP leaves, and well within a live tick's first half
# What the house says of a member. Any other text names a fault.
READY = "ready"
RUNNING = "running; its data for the day is not tried yet"
UNHEARD = "no word from its agent, which is stopped or of an earlier release"
_WIDTH_TO_HOUSE = 16
_INVITATION_PREFIX = "gridpact-invitation-1:"
_CHECK_BYTES = 3

_Record = TypeVar("_Record", bound=Record)


def roll_seconds(members: int) -> float:
    """Between an agent's calls. However large the community, the house hears at most 50 a second."""
    return max(2.0, members / 50)


class RosterMessage(Record):
    protocol: int = ROSTER_VERSION


class Report(Record):
    """What an agent's service says of itself."""

    date: RealDate  # of its next gate
    community_digest: Hash  # under which it would join that day
    clock: Amount
    has_data: bool | None  # whether its site could be planned for that day; None until it has tried
    own_consent: bool | None  # None while its site file cannot say
    is_stopping: bool = False


class Roll(RosterMessage):
    """What is new?"""

    type: Literal["roll"] = "roll"
    head: Hash  # the digest of my community file after all the changes that I hold
    known: bytes  # their codes
    report: Report | None = None


class Propose(RosterMessage):
    type: Literal["propose"] = "propose"
    proposal: Proposal


class Approve(RosterMessage):
    type: Literal["approve"] = "approve"
    root: Hash
    signature: Signature


class Remind(RosterMessage):
    """You have lost this change."""

    type: Literal["remind"] = "remind"
    enacted: bytes


class Place(Record):
    """What an invitation offers."""

    key: KeyText  # the invitation's own
    name: Name
    trade_limit_kw: TradeLimit
    weight: Weight | None
    not_before: RealDate
    valid_until: RealDate


class Reserve(RosterMessage):
    type: Literal["reserve"] = "reserve"
    place: Place


class Cancel(RosterMessage):
    """Drop the invitations and open proposals about this name."""

    type: Literal["cancel"] = "cancel"
    name: str


class Knock(RosterMessage):
    type: Literal["knock"] = "knock"


class Open(Record):
    proposal: Proposal  # with no consents but the member's own and the caller's
    consents: Count
    needed: Count
    awaited: list[str]  # who asks for its own consent, and has not given it

    def __str__(self) -> str:
        waits = [f"{self.consents} of the {self.needed} consents that it takes"] * (self.needed > 0)
        waits += [f"it waits for {', '.join(self.awaited)}"] * bool(self.awaited)
        change = self.proposal.change
        return "; ".join([f"{self.proposal}, from {change.not_before} (code {change.code})", *waits])


class News(RosterMessage):
    type: Literal["news"] = "news"
    clock: Amount
    head: Hash
    known: bytes
    enacted: bytes  # the next change that the caller lacks, if any
    open: Annotated[list[Open], Field(max_length=MAX_PROPOSALS)]
    readiness: dict[str, str]  # for the operator every member's, and else the caller's own
    invited: list[Place]  # for the operator, the invitations that can still be used


class Welcome(RosterMessage):
    type: Literal["welcome"] = "welcome"
    place: Place
    used_for: Change | None
    community_file: bytes
    history: list[bytes]  # the changes that led to it


class Refused(RosterMessage):
    type: Literal["refused"] = "refused"
    reason: str


ToRegistrar: TypeAlias = Roll | Propose | Approve | Remind | Reserve | Cancel | Knock
FromRegistrar: TypeAlias = News | Welcome | Refused


def decode_to_registrar(raw: bytes, bounds: Bounds = USUAL) -> ToRegistrar:
    message: ToRegistrar = decode(raw, ToRegistrar, _WIDTH_TO_HOUSE, ROSTER_VERSION, bounds.bytes)
    return message


def decode_from_registrar(raw: bytes, bounds: Bounds = USUAL) -> FromRegistrar:
    message: FromRegistrar = decode(raw, FromRegistrar, bounds.width_to_agent, ROSTER_VERSION, bounds.bytes)
    return message


def from_json(kind: type[_Record], raw: bytes) -> _Record:
    try:
        return kind.model_validate_json(raw)
    except ValidationError:
        raise ProtocolError("a change of the roster that cannot be read") from None


def write_invitation(address: str, house: PublicKey, key: SecretKey) -> str:
    raw = msgpack.packb([address, house.transport, house.signing, house.masking, key.seed])
    checked = raw + hashlib.sha256(raw).digest()[:_CHECK_BYTES]
    return _INVITATION_PREFIX + base64.urlsafe_b64encode(checked).decode().rstrip("=")


def read_invitation(text: str) -> tuple[str, PublicKey, SecretKey]:
    """The house's address and key, and the key that gets its holder in. Mail may have broken the line."""
    text = "".join(text.split())
    try:
        raw = base64.urlsafe_b64decode(text.removeprefix(_INVITATION_PREFIX) + "==")[:-_CHECK_BYTES]
        address, transport, signing, masking, seed = msgpack.unpackb(raw)
        house, key = PublicKey.parse(str(PublicKey(transport, signing, masking))), SecretKey(seed)
        if House(address=address).address and key.public and write_invitation(address, house, key) == text:
            return address, house, key
    except (ValueError, TypeError, msgpack.UnpackException):
        pass
    raise InputError(
        f"this is not a whole invitation; paste all that `gridpact invite` printed, from {_INVITATION_PREFIX}"
    )
