"""A stage's arithmetic as a generator, which yields questions and is sent the answers."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from common.market.slots import Vector
from common.protocol.messages import PhaseName
from common.protocol.phases import Answered, Asked, Phase, Size

POOL = ""  # the bidder that stands for all members' masked sum. No member can have this name.


class NoAgreement(Exception):
    """The attempt cannot end in an agreement, and no bidder is known to be at fault."""


class NoConvergence(NoAgreement):
    """The rounds ran out, as they can among honest members."""


class Misbehaved(Exception):
    """A bidder sent numbers that no honest agent sends."""

    def __init__(self, bidder: str, what: str) -> None:
        super().__init__(what)
        self.bidder = bidder


@dataclass(frozen=True)
class Poll:
    """One step's questions, packed, by bidder."""

    phase: PhaseName
    round: int
    values: Mapping[str, Vector]
    answer_lengths: Mapping[str, int]
    hints: Mapping[str, Any]  # the optional fields of a `Round`


_Result = TypeVar("_Result")
# A piece of an attempt: it yields polls and is sent each bidder's answer.
Dialogue: TypeAlias = Generator[Poll, dict[str, Vector], _Result]


def ask(
    phase: Phase[Asked, Answered],
    number: int,
    questions: Mapping[str, Asked],
    sizes: Mapping[str, Size],
    **hints: Any,
) -> Dialogue[dict[str, Answered]]:
    values = {bidder: question.pack() for bidder, question in questions.items()}
    lengths = {bidder: phase.answer.length(sizes[bidder]) for bidder in questions}
    answers = yield Poll(phase.name, number, values, lengths, hints)
    return {bidder: phase.answer.unpack(answers[bidder], sizes[bidder]) for bidder in questions}
