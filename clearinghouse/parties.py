"""Who the house hears from in one attempt, and the questions that it can put to them."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from clearinghouse.exchange import Nodes
from common.community import Community
from common.messages import Phase
from common.network import hub_count, islands, open_ports, ports_of
from common.slots import Vector

POOL = ""  # the one party of a masked pool: the sum of its members. No member can have this name.


class NoAgreement(Exception):
    """The day cannot be cleared, and leaving someone out would not help."""


class Misbehaved(Exception):
    """A party sent numbers that no honest agent sends."""

    def __init__(self, party: str, what: str) -> None:
        super().__init__(what)
        self.party = party


@dataclass(frozen=True)
class Question:
    phase: Phase
    round: int
    values: Mapping[str, Vector]  # by party
    answer_lengths: Mapping[str, int]
    relaxation: float = 0.0
    accuracy: float = 1e-3
    residuals: list[float] = field(default_factory=list)


_Result = TypeVar("_Result")
# A piece of the negotiation: it yields questions and is sent each party's answer.
Dialogue: TypeAlias = Generator[Question, dict[str, Vector], _Result]


@dataclass(frozen=True)
class Island:
    """Members that can reach one another. Each island converges and bargains by itself."""

    members: tuple[str, ...]
    parties: tuple[str, ...]
    hubs: Nodes

    def total(self, answers: Mapping[str, Vector], last: int) -> Vector:
        """The sums of the scalars that end each answer."""
        total: Vector = np.sum([answers[party][-last:] for party in self.parties], axis=0)
        return total


class Parties:
    def __init__(self, community: Community, members: Sequence[str], slots: int) -> None:
        self.community, self.members, self.slots = community, members, slots
        self.hours = community.slot_minutes / 60
        self.mesh = not community.is_pool and not community.links
        self.shape = (hub_count(community), slots)
        self.member_hubs: dict[str, Nodes] = {}
        self.limits_kw: dict[str, Vector] = {}
        present = set(members)
        for name in members:
            ports = ports_of(community, name)
            used = [ports[number] for number in open_ports(ports, present)]
            self.member_hubs[name] = np.array([port.hub for port in used], np.intp)
            self.limits_kw[name] = np.array([port.limit_kw for port in used]).reshape(-1, 1)
        self.hubs = self.member_hubs
        if community.is_pool:
            self.hubs = {POOL: self.member_hubs[members[0]]}
            self.limits_kw[POOL] = np.sum(list(self.limits_kw.values()), axis=0)
        self.islands = [
            Island(
                group,
                (POOL,) if community.is_pool else group,
                np.unique(np.concatenate([self.member_hubs[name] for name in group])),
            )
            for group in islands(community, members)
        ]

    def check_limit(self, party: str, flows_kw: Vector) -> None:
        if (np.abs(flows_kw) > self.limits_kw[party] * (1 + 1e-6) + 1e-6).any():
            raise Misbehaved(party, "a trade over its limit")
