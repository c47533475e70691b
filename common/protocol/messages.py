"""Everything that crosses a socket. docs/reference/protocol.md says what each message means."""

import itertools
from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_args

import msgpack
import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from common.errors import ProtocolError
from common.market.community import MAX_WHOLE_COPIES, Community
from common.market.metering import PROBES
from common.market.slots import Vector
from common.protocol.agreement import Agreement, Line, Terms
from common.protocol.groups import Absences
from common.protocol.records import Amount, Count, Extended, Hash, Record, Signature
from common.protocol.settlement import Due, Revision, Settlement, SettlementTerms

PROTOCOL_VERSION = 1
# Of the messages about lost agreements and about meters. A house of version 1 answers them with `rejected`,
# and holds nothing against their sender, as it would for an unknown type.
EXTENDED_VERSION = 2
# A connection whose routing id starts with this is for settling, whatever the house is clearing meanwhile.
SETTLING_ROUTE = b"gridpact settle "
# The largest honest messages are a round for 199 links and 312 slots, and an agreement of 2,000 long names.
MAX_MESSAGE_BYTES = 2 * 2**20
LARGEST_VALUE = 2.0**40  # of any number in a round, masked or not
MAX_ATTEMPTS = 10  # of a pool, that get as far as a round: each shows the house another set of totals
# The most arrays and maps in a message, and the most entries in each. Within the size limit alone,
# a message of a million empty arrays would hold up the house for everyone.
_WIDTH_TO_HOUSE = 128
LAST_ATTEMPT = 2**20 - 1  # that a member may claim, since the house counts on from it
MAX_HOLDINGS = 100  # days: a backup from the last quarter can be made whole
SETTLING_DAYS = 110  # that services look back: the longest wait for meters, and then for corrections
FEWEST_TRADING_ROUNDS = 3  # before each trimming
# A bound can stay loose, as where a lossy link meets a negative price. Converged trades are taken with
# whatever gap can be proved after this many tries at ever smaller residuals, or this many rounds.
MAX_TRIES, PATIENT_ROUNDS = 6, 200
# The reason that a house gives for a day whose ledger entry ends in the middle of an attempt.
BROKEN_OFF = "the house stopped during the clearing, and was not back before the day began"

Date = Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$")]

PhaseName: TypeAlias = Literal[
    "trading",
    "trimming",
    "payment",
    "disclosure",
    "dealing",
    "opening",
    "pricing",
    "sharing",
    "closing",
    "rounding",
    "tallying",
    "sealing",
]
# In a pool, the answers of all other phases are masked.
CLEAR_PHASES = ("disclosure", "dealing", "opening", "sealing")
Refusal: TypeAlias = Literal["group_too_small", "bad_request", "bad_offer", "own_failure", "sits_out"]


class Bounds(NamedTuple):
    """Of one message."""

    bytes: int
    width_to_agent: int


USUAL = Bounds(MAX_MESSAGE_BYTES, 4096)
LARGE = Bounds(40 * 2**20, 2**14)  # for a witness's copy among 10,000 long names, with their roster


def bounds_of(community: Community) -> Bounds:
    """They widen well before they must, since a past day's roster may have been longer than this one."""
    return LARGE if community.has_excerpts and len(community.members) > MAX_WHOLE_COPIES // 2 else USUAL


class VersionError(ProtocolError):
    """The other side speaks another version of the protocol."""


class Message(Record):
    protocol: int = PROTOCOL_VERSION
    date: Date


class Step(Message):
    """A request of the house, or the one reply to it. Steps count from 0 within an attempt."""

    attempt: Count
    step: Count


class Nonce(Record):
    value: Hash
    signature: Signature


class Hello(Message):
    type: Literal["hello"] = "hello"
    community_digest: Hash


class Ready(Step):
    type: Literal["ready"] = "ready"
    nonce: Nonce


class Answer(Step):
    type: Literal["answer"] = "answer"
    phase: PhaseName
    round: Count
    values: bytes


class Consent(Step):
    type: Literal["consent"] = "consent"
    signature: Signature


class Withdraw(Message):
    type: Literal["withdraw"] = "withdraw"
    reason: Refusal


class Received(Message):
    type: Literal["received"] = "received"


class Waiting(Message):
    type: Literal["waiting"] = "waiting"


class Rejected(Message):
    type: Literal["rejected"] = "rejected"
    cause: Literal["version", "date", "community"]
    reason: str


class Invite(Step, Extended):
    type: Literal["invite"] = "invite"
    members: list[str]
    absent: Absences | None = None  # in place of those names, where members get excerpts


class Round(Step):
    type: Literal["round"] = "round"
    phase: PhaseName
    round: Count
    values: bytes
    relaxation: Annotated[float, Field(ge=0, le=2)] = 0.0
    accuracy: Annotated[float, Field(ge=1e-9, le=1e-2)] = 1e-3
    residuals: Annotated[list[Amount], Field(max_length=2)] = Field(default_factory=list)
    nonces: dict[str, Nonce] = Field(default_factory=dict)


class Offer(Step, Extended):
    type: Literal["offer"] = "offer"
    terms: Terms
    line: Line | None = None  # the house has no sealed one


class Agreed(Message):
    type: Literal["agreed"] = "agreed"
    agreement: Agreement


class Closed(Message):
    """No attempt up to `attempt` will ever bind the member that gets this."""

    type: Literal["closed"] = "closed"
    attempt: Count
    reason: str


class Extension(Message):
    protocol: int = EXTENDED_VERSION


class Pledged(Extension, Extended):
    """I signed this root, and go on only once it can never bind me."""

    type: Literal["pledged"] = "pledged"
    attempt: Annotated[int, Field(ge=0, le=LAST_ATTEMPT)]
    root: Hash
    members: bytes  # of that attempt, a name a line; none stands for the whole roster
    # In place of those, where members get excerpts. By name, since the house's roster may be a later one.
    absent: bytes | None = None


class Released(Extension):
    type: Literal["released"] = "released"
    root: Hash
    signature: Signature


class Undecided(Extension):
    """The house cannot tell whether that root was agreed."""

    type: Literal["undecided"] = "undecided"
    root: Hash
    reason: str


class Holdings(Extension):
    """The roots of all the agreements that I hold, from `date` on."""

    type: Literal["holdings"] = "holdings"
    roots: Annotated[dict[Date, Hash], Field(max_length=MAX_HOLDINGS)]


class Wanted(Extension):
    """Send your copy of the agreement of `date`, unless the house is `content`."""

    type: Literal["wanted"] = "wanted"
    content: bool


class Copy(Extension):
    type: Literal["copy"] = "copy"
    agreement: bytes  # agreement.json
    community_file: bytes  # may be empty if the house has that agreement's terms


class Inquiry(Extension):
    """The root of my latest settlement of each day from `date` on. Which days need me?"""

    type: Literal["inquiry"] = "inquiry"
    roots: Annotated[dict[Date, Hash], Field(max_length=SETTLING_DAYS)]


class Summons(Extension):
    """Call about these days. Each has the digest of its community file."""

    type: Literal["summons"] = "summons"
    days: Annotated[dict[Date, Hash], Field(max_length=SETTLING_DAYS)]


class Call(Extension):
    """I am here to settle this day. Send again whatever I owe a reply to."""

    type: Literal["call"] = "call"
    community_digest: Hash
    roster_digest: Hash
    contract: Hash | None  # of my line in the day's agreement
    readings: Hash | None  # my commitment to them
    wait: bool  # for readings that I do not have yet
    revision: Revision  # of the latest settlement that I hold, or 0
    root: Hash | None  # of the same
    attempt: Annotated[int, Field(ge=0, le=LAST_ATTEMPT)]  # the last that I joined


class SettlementOffer(Extension, Extended):
    type: Literal["settlement_offer"] = "settlement_offer"
    attempt: Count
    step: Count
    terms: SettlementTerms
    line: Due | None = None


class Settled(Extension):
    type: Literal["settled"] = "settled"
    settlement: Settlement
    roster_file: bytes  # whose keys signed it, if that is not today's
    latest: bool


class Opened(Extension):
    """My money for the month that begins on `date`."""

    type: Literal["opened"] = "opened"
    opening: bytes  # the file


Reply: TypeAlias = Ready | Answer | Consent
Request: TypeAlias = Invite | Round | Offer | SettlementOffer
ToHouse: TypeAlias = Hello | Reply | Withdraw | Received | Pledged | Holdings | Copy | Inquiry | Call | Opened
ToAgent: TypeAlias = (
    Waiting | Rejected | Request | Agreed | Closed | Released | Undecided | Wanted | Summons | Settled
)


_EXTENDED_TYPES = {kind.model_fields["type"].default for kind in Extension.__subclasses__()}


def largest_to_house(community: Community) -> int:
    """Ample for an answer, and for a member's copy of an agreement with the community file."""
    members = len(community.members)
    rows = (PROBES if community.is_metered else 4) + (0 if community.is_pool else members)
    ample = 2**16 + 2**12 * members + 32 * rows * (26 * 60 // community.slot_minutes)
    return min(bounds_of(community).bytes, ample)


def encode(message: Record) -> bytes:
    return bytes(msgpack.packb(message.model_dump()))


def decode_to_house(raw: bytes, bounds: Bounds = USUAL) -> ToHouse:
    message: ToHouse = decode(raw, ToHouse, _WIDTH_TO_HOUSE, most_bytes=bounds.bytes)
    return message


def decode_to_agent(raw: bytes, bounds: Bounds = USUAL) -> ToAgent:
    message: ToAgent = decode(raw, ToAgent, bounds.width_to_agent, most_bytes=bounds.bytes)
    return message


@cache
def _validator(kinds: Any) -> TypeAdapter[Any]:
    return TypeAdapter(Annotated[kinds, Field(discriminator="type")])


def build_validators() -> None:
    """Do now what the first message of each kind would otherwise wait for."""
    for kinds in (ToHouse, ToAgent):
        _validator(kinds)
        for kind in (*get_args(kinds), Nonce, Line, Terms, Agreement):
            kind.model_rebuild()


def decode(
    raw: bytes, kinds: Any, width: int, version: int | None = None, most_bytes: int = MAX_MESSAGE_BYTES
) -> Any:
    """One of these kinds, of that version or else of its type's own."""
    containers = itertools.count(1)

    def counted(container: Any) -> Any:
        if next(containers) > width:
            raise ValueError
        return container

    def table(entries: Iterable[tuple[Any, Any]]) -> Any:
        if len(pairs := list(entries)) > len(found := dict(pairs)):
            raise ProtocolError("a message with a key twice in one map")
        return counted(found)

    if len(raw) > most_bytes:
        raise ProtocolError(f"a message of {len(raw)} bytes, over the limit of {most_bytes}")
    try:
        data = msgpack.unpackb(
            raw,
            max_ext_len=0,
            max_array_len=width,
            max_map_len=width,
            list_hook=counted,
            object_pairs_hook=table,
        )
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ProtocolError("a message that is not msgpack within the limits") from None
    if (
        not isinstance(data, dict)
        or type(data.get("protocol")) is not int
        or type(data.get("type")) is not str
    ):
        raise ProtocolError("a message with no protocol version or no type")
    due = version or (EXTENDED_VERSION if data["type"] in _EXTENDED_TYPES else PROTOCOL_VERSION)
    if data["protocol"] != due:
        raise VersionError(f"protocol version {data['protocol']}, not {due}")
    try:
        return _validator(kinds).validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ProtocolError(f"a malformed message ({place!r:.80}: {first['type']})") from None


def to_bytes(values: Vector) -> bytes:
    return values.astype("<f8").tobytes()


def from_bytes(raw: bytes, count: int) -> Vector:
    if len(raw) != 8 * count:
        raise ProtocolError(f"{len(raw) / 8:g} values where {count} were due")
    values = np.frombuffer(raw, "<f8").astype(np.float64)
    if not (np.abs(values) < LARGEST_VALUE).all():
        raise ProtocolError("a value that is NaN, infinite or out of range")
    return values
