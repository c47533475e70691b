"""The question and the answer of each phase. docs/reference/protocol.md defines every field.

On the wire each is one vector of its fields in order, with tables row by row.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Annotated, Generic, NamedTuple, Self, TypeVar

import numpy as np

from common.market.community import Community
from common.market.metering import PROBES
from common.market.slots import Vector
from common.protocol.messages import PhaseName, from_bytes

SEED_WORDS = 8  # of 32 bits, which a float carries exactly


@dataclass(frozen=True)
class Size:
    """The rows and columns of one member's tables. A pool's sums have the same."""

    slots: int
    ports: int
    partners: int
    payees: int
    mesh: bool
    transformers: int = 0  # 1 if the members share one

    @staticmethod
    def of(community: Community, slots: int, open_ports: int, island_members: int) -> "Size":
        others, mesh = island_members - 1, community.is_mesh
        payees = min(1, others) if community.is_pool else others
        transformers = int(community.transformer is not None and others > 0)
        return Size(slots, open_ports, others if mesh else open_ports, payees, mesh, transformers)

    @staticmethod
    def settling(slots: int, envelopes: int = 0) -> "Size":
        return Size(slots, 0, envelopes, 0, False)


Scalar = Annotated[float, lambda size: ()]
ByPort = Annotated[Vector, lambda size: (size.ports, size.slots)]
ByPartner = Annotated[Vector, lambda size: (size.partners, size.slots)]
ByMeshPartner = Annotated[Vector, lambda size: (size.partners if size.mesh else 0, size.slots)]
ByPayee = Annotated[Vector, lambda size: (size.payees, 1)]
BySlot = Annotated[Vector, lambda size: (size.slots,)]
ByProbe = Annotated[Vector, lambda size: (PROBES, size.slots)]
BySide = Annotated[Vector, lambda size: (3, size.slots)]
OneSeed = Annotated[Vector, lambda size: (SEED_WORDS,)]
SeedByPartner = Annotated[Vector, lambda size: (size.partners, SEED_WORDS)]


class Tolls(NamedTuple):
    toll: Vector
    watched: Vector  # 1 or 0


class Loading(NamedTuple):
    meter_kw: Vector
    sensitivity: Vector


class Rooms(NamedTuple):
    toll: Vector
    watched: Vector
    inward_kw: Vector  # what is left of the limit, or lacking
    outward_kw: Vector
    give: Vector  # of all members


class PlannedLoading(NamedTuple):
    meter_kw: Vector
    give: Vector
    alone_kw: Vector


def _rows_of(table: type[NamedTuple]) -> object:
    return lambda size: (size.transformers * len(table._fields), size.slots)


# Without a transformer these are empty, and add nothing to a message.
TollRows = Annotated[Vector, _rows_of(Tolls)]
LoadingRows = Annotated[Vector, _rows_of(Loading)]
RoomRows = Annotated[Vector, _rows_of(Rooms)]
PlannedRows = Annotated[Vector, _rows_of(PlannedLoading)]
TransformerRow = Annotated[Vector, lambda size: (size.transformers, size.slots)]
TransformerFlag = Annotated[Vector, lambda size: (size.transformers,)]


def nothing() -> Vector:
    return np.empty(0)


@dataclass(frozen=True)
class Values:
    """With no fields of its own, it is the question of a phase that needs none."""

    def pack(self) -> Vector:
        return np.concatenate([[], *map(np.ravel, vars(self).values())], dtype=np.float64)

    @classmethod
    def _shapes(cls, size: Size) -> list[tuple[int, ...]]:
        return [vars(each.type)["__metadata__"][0](size) for each in fields(cls)]

    @classmethod
    def length(cls, size: Size) -> int:
        return sum(map(math.prod, cls._shapes(size)))

    @classmethod
    def unpack(cls, values: Vector, size: Size) -> Self:
        parts = []
        for shape in cls._shapes(size):
            part, values = values[: math.prod(shape)], values[math.prod(shape) :]
            parts.append(part.reshape(shape) if shape else part.item())
        return cls(*parts)

    @classmethod
    def read(cls, raw: bytes, size: Size) -> Self:
        return cls.unpack(from_bytes(raw, cls.length(size)), size)


@dataclass(frozen=True)
class TradePrices(Values):
    prices: ByPartner
    shares: ByMeshPartner
    transformer: TollRows = field(default_factory=nothing)


@dataclass(frozen=True)
class TradeBid(Values):
    proposals: ByPartner
    sensitivities: ByPartner
    gain: Scalar
    residual: Scalar
    money_scale: Scalar
    transformer: LoadingRows = field(default_factory=nothing)


@dataclass(frozen=True)
class Sides(Values):
    bought_kw: ByPort
    sold_kw: ByPort


@dataclass(frozen=True)
class TrimFactors(Values):
    buying: ByPort
    selling: ByPort
    prices: ByPort
    transformer: RoomRows = field(default_factory=nothing)


@dataclass(frozen=True)
class Deliverable(Sides):
    gain: Scalar
    gap: Scalar
    idle_gap: Scalar
    leaving: Scalar
    weight: Scalar
    transformer: PlannedRows = field(default_factory=nothing)


@dataclass(frozen=True)
class PaymentPrices(Values):
    prices: ByPayee
    shares: ByPayee
    overload: TransformerRow = field(default_factory=nothing)


@dataclass(frozen=True)
class PaymentBid(Values):
    proposals: ByPayee
    sensitivities: ByPayee
    residual: Scalar


@dataclass(frozen=True)
class Disclosure(Values):
    flows_kw: ByPort
    payment: Scalar
    ceiling: Scalar
    party: TransformerFlag = field(default_factory=nothing)


@dataclass(frozen=True)
class Envelopes(Values):
    sealed: SeedByPartner


@dataclass(frozen=True)
class Envelope(Values):
    sealed: OneSeed


@dataclass(frozen=True)
class Probes(Values):
    prices: ByProbe  # in steps


@dataclass(frozen=True)
class Excess(Values):
    blinded_kw: ByProbe


@dataclass(frozen=True)
class MeterPrice(Values):
    price: BySlot  # in steps


@dataclass(frozen=True)
class MeterSides(Values):
    blinded_kw: BySide


@dataclass(frozen=True)
class MeterShare(Values):
    share: BySlot


@dataclass(frozen=True)
class LiveShare(MeterShare):
    paid: BySlot  # the price in steps


@dataclass(frozen=True)
class Totals(Values):
    taken_kwh: Scalar
    given_kwh: Scalar
    payment: Scalar
    network_fee: Scalar
    vat: Scalar


Asked = TypeVar("Asked", bound=Values)
Answered = TypeVar("Answered", bound=Values)


@dataclass(frozen=True)
class Phase(Generic[Asked, Answered]):
    name: PhaseName
    question: type[Asked]
    answer: type[Answered]


TRADING = Phase("trading", TradePrices, TradeBid)
FIRST_TRIMMING = Phase("trimming", Values, Sides)
TRIMMING = Phase("trimming", TrimFactors, Deliverable)
PAYMENT = Phase("payment", PaymentPrices, PaymentBid)
DISCLOSURE = Phase("disclosure", Values, Disclosure)  # the contract itself: in the clear, also in a pool

# Settling. The first member deals a secret to the others, with which all blind their sums alike.
DEALING = Phase("dealing", Values, Envelopes)
OPENING = Phase("opening", Envelope, Values)
PRICING = Phase("pricing", Probes, Excess)
SHARING = Phase("sharing", MeterPrice, MeterSides)
TOTALS = Phase("disclosure", MeterShare, Totals)  # or a `LiveShare`
