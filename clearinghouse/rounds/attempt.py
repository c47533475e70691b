"""One attempt in messages: a request to every member, and the next once all have replied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from pydantic import ValidationError

from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement, Poll
from common.errors import ProtocolError
from common.market.community import Community
from common.market.slots import Vector
from common.protocol.agreement import consent
from common.protocol.groups import absences
from common.protocol.keys import is_weak_one_time_key
from common.protocol.masking import FIELD_BYTES, attempt_digest, neighbours, nonce_statement, unmasked_total
from common.protocol.messages import (
    Answer,
    Consent,
    Invite,
    Nonce,
    Offer,
    Ready,
    Refusal,
    Reply,
    Request,
    Round,
    SettlementOffer,
    ToAgent,
    from_bytes,
    to_bytes,
)

REFUSALS: dict[Refusal, str] = {
    "group_too_small": "the group is smaller than its site file allows",
    "bad_request": "it refused a request of the house",
    "bad_offer": "it refused to sign",
    "own_failure": "it failed on its own side",
    "sits_out": "it sits this day out",
}


@dataclass(frozen=True)
class Send:
    member: str
    route: bytes  # one run of the member's agent
    message: ToAgent


class Draft(Protocol):
    """What an attempt's rounds end in."""

    def root(self) -> str: ...

    def offers(self, **step: Any) -> Mapping[str, Request]:
        """To each member that has to sign."""


_Draft = TypeVar("_Draft", bound=Draft)


class Attempt(Generic[_Draft]):
    def __init__(
        self,
        community: Community,
        date: str,
        number: int,
        members: Sequence[str],
        dialogue: Dialogue[_Draft],
        rules: Community | None = None,  # the file of the day, if `community` is a later one whose keys sign
    ) -> None:
        rules = rules or community
        self._community, self._dialogue, self._is_sealed = community, dialogue, rules.is_sealed
        self.members, self.invited = tuple(members), frozenset(members)
        self._invite = Invite(date=date, attempt=number, step=0, members=list(members))
        self._digest = attempt_digest(community, self._invite)
        if rules.has_excerpts:
            short = {"members": [], "absent": absences(rules.names, members)}
            self._invite = self._invite.model_copy(update=short)
        self._step = 0
        self._replies: dict[str, Reply] = {}
        self._nonces: dict[str, Nonce] = {}
        self._values: dict[str, Vector] = {}
        self._hidden: list[bytes] = []
        self.signatures: dict[str, str] = {}
        self.root = ""
        self.awaited: dict[str, Request] = dict.fromkeys(members, self._invite)
        self.poll: Poll | None = None
        self.draft: _Draft | None = None

    def take(self, name: str, reply: Reply) -> None:
        """Raises ProtocolError for a reply that no honest agent sends. Late copies are harmless."""
        now, then = (self._invite.attempt, self._step), (reply.attempt, reply.step)
        if then < now or reply == self._replies.get(name):
            return
        if then > now or name not in self.awaited:
            raise ProtocolError("a reply to a step that was not asked, or a second reply to one")
        poll, public = self.poll, self._community.key_of(name)
        match self.awaited[name], reply:
            case Invite(), Ready(nonce=nonce):
                if not public.signed(
                    nonce_statement(self._digest, nonce.value), bytes.fromhex(nonce.signature)
                ):
                    raise ProtocolError("a nonce with a bad signature")
                if self._is_sealed and is_weak_one_time_key(nonce.value):
                    raise ProtocolError("a one-time key that protects nothing")
                self._nonces[name] = nonce
            case Round(), Answer() if poll and (reply.phase, reply.round) == (poll.phase, poll.round):
                if POOL not in poll.answer_lengths:
                    self._values[name] = from_bytes(reply.values, poll.answer_lengths[name])
                elif len(reply.values) == FIELD_BYTES * poll.answer_lengths[POOL]:
                    self._hidden.append(reply.values)
                else:
                    raise ProtocolError("a masked answer of the wrong length")
            case Offer() | SettlementOffer(), Consent():
                if not public.signed(consent(self.root), bytes.fromhex(reply.signature)):
                    raise ProtocolError("a bad signature")
                self.signatures[name] = reply.signature
            case _:
                raise ProtocolError("a reply of the wrong kind or round")
        self._replies[name] = reply
        del self.awaited[name]

    def advance(self) -> None:
        """With every reply in, fill `awaited` again or be `signed`. Raises Misbehaved or NoAgreement."""
        self._step += 1
        if self.draft is None:
            try:
                self.poll = self._dialogue.send(self._answers()) if self.poll else next(self._dialogue)
                self._ask(self.poll)
            except StopIteration as stop:
                self._offer(stop.value)
            except ValidationError:
                raise NoAgreement("the members' numbers add up to more than a message can carry") from None

    @property
    def signed(self) -> bool:
        return self.draft is not None and not self.awaited

    def _answers(self) -> dict[str, Vector]:
        try:
            answers = {POOL: unmasked_total(self._hidden)} if self._hidden else self._values
        except ProtocolError as error:
            raise Misbehaved(POOL, str(error)) from None
        self._values, self._hidden = {}, []
        return answers

    @property
    def _header(self) -> dict[str, Any]:
        return {"date": self._invite.date, "attempt": self._invite.attempt, "step": self._step}

    def _ask(self, poll: Poll) -> None:
        rounds = {
            bidder: Round(
                **self._header, phase=poll.phase, round=poll.round, values=to_bytes(values), **poll.hints
            )
            for bidder, values in poll.values.items()
        }
        for place, name in enumerate(self.members):
            self.awaited[name] = rounds.get(POOL) or rounds[name]
            if self._community.is_pool and self._step == 1:
                others = neighbours(self.members, place)
                if self._is_sealed and poll.phase == "dealing":  # the envelopes rest on one-time keys too
                    others += self.members[1:] if place == 0 else self.members[:1]
                nonces = {other: self._nonces[other] for other in others}
                self.awaited[name] = self.awaited[name].model_copy(update={"nonces": nonces})

    def _offer(self, draft: _Draft) -> None:
        self.draft, self.root, self.awaited = draft, draft.root(), dict(draft.offers(**self._header))
