"""Everything that crosses a socket. docs/protocol.md says what each message means."""

import itertools
from functools import cache
from typing import Annotated, Any, Literal, TypeAlias, get_args

import msgpack
import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from common.agreement import Agreement, Amount, Count, Hash, Line, Record, Signature, Terms
from common.errors import ProtocolError
from common.slots import Vector

PROTOCOL_VERSION = 1
# The largest honest messages are a round for 199 links and 312 slots, and an agreement of 2,000 long names.
MAX_MESSAGE_BYTES = 2 * 2**20
LARGEST_VALUE = 2.0**40  # of any number in a round, masked or not
MAX_ATTEMPTS = 10  # of a pool, that get as far as a round: each shows the house another set of totals
# The most arrays and maps in a message, and the most entries in each. Within the size limit alone,
# a message of a million empty arrays would hold up the house for everyone.
_WIDTH_TO_HOUSE, _WIDTH_TO_AGENT = 32, 4096

Phase: TypeAlias = Literal["trading", "trimming", "payment", "disclosure"]
Refusal: TypeAlias = Literal["group_too_small", "bad_request", "bad_offer", "own_failure", "sits_out"]


class VersionError(ProtocolError):
    """The other side speaks another version of the protocol."""


class Message(Record):
    protocol: int = PROTOCOL_VERSION
    date: Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$")]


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
    phase: Phase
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


class Invite(Step):
    type: Literal["invite"] = "invite"
    members: list[str]


class Round(Step):
    type: Literal["round"] = "round"
    phase: Phase
    round: Count
    values: bytes
    relaxation: Annotated[float, Field(ge=0, le=2)] = 0.0
    accuracy: Annotated[float, Field(ge=1e-9, le=1e-2)] = 1e-3
    residuals: Annotated[list[Amount], Field(max_length=2)] = Field(default_factory=list)
    nonces: dict[str, Nonce] = Field(default_factory=dict)


class Offer(Step):
    type: Literal["offer"] = "offer"
    terms: Terms
    line: Line


class Agreed(Message):
    type: Literal["agreed"] = "agreed"
    agreement: Agreement


class Closed(Message):
    """No attempt up to `attempt` will ever bind the member that gets this."""

    type: Literal["closed"] = "closed"
    attempt: Count
    reason: str


Reply: TypeAlias = Ready | Answer | Consent
Request: TypeAlias = Invite | Round | Offer
ToHouse: TypeAlias = Hello | Reply | Withdraw | Received
ToAgent: TypeAlias = Waiting | Rejected | Request | Agreed | Closed


def encode(message: Message) -> bytes:
    return bytes(msgpack.packb(message.model_dump()))


def decode_to_house(raw: bytes) -> ToHouse:
    message: ToHouse = _decode(raw, ToHouse, _WIDTH_TO_HOUSE)
    return message


def decode_to_agent(raw: bytes) -> ToAgent:
    message: ToAgent = _decode(raw, ToAgent, _WIDTH_TO_AGENT)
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


def _decode(raw: bytes, kinds: Any, width: int) -> Any:
    containers = itertools.count(1)

    def counted(container: Any) -> Any:
        if next(containers) > width:
            raise ValueError
        return container

    if len(raw) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message of {len(raw)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
    try:
        data = msgpack.unpackb(
            raw, max_ext_len=0, max_array_len=width, max_map_len=width, list_hook=counted, object_hook=counted
        )
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ProtocolError("a message that is not msgpack within the limits") from None
    if (
        not isinstance(data, dict)
        or type(data.get("protocol")) is not int
        or type(data.get("type")) is not str
    ):
        raise ProtocolError("a message with no protocol version or no type")
    if data["protocol"] != PROTOCOL_VERSION:
        raise VersionError(f"protocol version {data['protocol']}, not {PROTOCOL_VERSION}")
    try:
        return _validator(kinds).validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise ProtocolError(f"a malformed message ({place!r:.80}: {first['type']})") from None


def pack(*parts: Vector | float) -> Vector:
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def to_bytes(values: Vector) -> bytes:
    return values.astype("<f8").tobytes()


def from_bytes(raw: bytes, count: int) -> Vector:
    if len(raw) != 8 * count:
        raise ProtocolError(f"{len(raw) / 8:g} values where {count} were due")
    values = np.frombuffer(raw, "<f8").astype(np.float64)
    if not (np.abs(values) < LARGEST_VALUE).all():
        raise ProtocolError("a value that is NaN, infinite or out of range")
    return values
