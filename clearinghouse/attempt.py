"""One attempt in messages: a request to every member, and the next once all have replied."""

from collections.abc import Callable, Sequence

from pydantic import ValidationError

from clearinghouse.negotiation import Draft, negotiate
from clearinghouse.parties import POOL, Misbehaved, NoAgreement, Question
from common.agreement import Agreement, commitment, consent
from common.community import Community
from common.errors import ProtocolError
from common.keys import SecretKey
from common.masking import FIELD_BYTES, attempt_digest, neighbours, nonce_statement, unmasked_total
from common.messages import (
    Answer,
    Consent,
    Invite,
    Nonce,
    Offer,
    Ready,
    Reply,
    Request,
    Round,
    from_bytes,
    to_bytes,
)
from common.slots import Day, Vector


class Attempt:
    def __init__(
        self,
        community: Community,
        day: Day,
        key: SecretKey,
        number: int,
        members: Sequence[str],
        entropy: Callable[[int], bytes],
    ) -> None:
        self._community, self._key = community, key
        self.members = tuple(members)
        self._invite = Invite(date=day.date.isoformat(), attempt=number, step=0, members=list(members))
        self._digest = attempt_digest(community, self._invite)
        self._dialogue = negotiate(community, day, number, members, entropy)
        self._step = 0
        self._replies: dict[str, Reply] = {}
        self._nonces: dict[str, Nonce] = {}
        self._values: dict[str, Vector] = {}
        self._hidden: list[bytes] = []
        self._signatures: dict[str, str] = {}
        self._root = ""
        self.awaited: dict[str, Request] = dict.fromkeys(members, self._invite)
        self.question: Question | None = None
        self.draft: Draft | None = None
        self.agreement: Agreement | None = None

    def take(self, name: str, reply: Reply) -> None:
        """Raises ProtocolError for a reply that no honest agent sends. Late copies are harmless."""
        now, then = (self._invite.attempt, self._step), (reply.attempt, reply.step)
        if then < now or reply == self._replies.get(name):
            return
        if then > now or name not in self.awaited:
            raise ProtocolError("a reply to a step that was not asked, or a second reply to one")
        question, public = self.question, self._community.key_of(name)
        match self.awaited[name], reply:
            case Invite(), Ready(nonce=nonce):
                if not public.signed(
                    nonce_statement(self._digest, nonce.value), bytes.fromhex(nonce.signature)
                ):
                    raise ProtocolError("a nonce with a bad signature")
                self._nonces[name] = nonce
            case Round(), Answer() if question and (reply.phase, reply.round) == (
                question.phase,
                question.round,
            ):
                if POOL not in question.answer_lengths:
                    self._values[name] = from_bytes(reply.values, question.answer_lengths[name])
                elif len(reply.values) == FIELD_BYTES * question.answer_lengths[POOL]:
                    self._hidden.append(reply.values)
                else:
                    raise ProtocolError("a masked answer of the wrong length")
            case Offer(), Consent():
                if not public.signed(consent(self._root), bytes.fromhex(reply.signature)):
                    raise ProtocolError("a bad signature")
                self._signatures[name] = reply.signature
            case _:
                raise ProtocolError("a reply of the wrong kind or round")
        self._replies[name] = reply
        del self.awaited[name]

    def advance(self) -> None:
        """With every reply in, fill `awaited` again or set `agreement`. Raises Misbehaved or NoAgreement."""
        self._step += 1
        if self.draft is None:
            try:
                self.question = (
                    self._dialogue.send(self._answers()) if self.question else next(self._dialogue)
                )
                self._ask(self.question)
            except StopIteration as stop:
                self._offer(stop.value)
            except ValidationError:
                raise NoAgreement("the members' numbers add up to more than a message can carry") from None
        if self.draft is not None and not self.awaited:
            self.agreement = Agreement(
                format=1,
                holder="house",
                root=self._root,
                terms=self.draft.terms,
                lines=self.draft.lines,
                signatures={name: self._signatures[name] for name in self.draft.lines},
                house_signature=self._key.sign(commitment(self._root)).hex(),
            )

    def _answers(self) -> dict[str, Vector]:
        try:
            answers = {POOL: unmasked_total(self._hidden)} if self._hidden else self._values
        except ProtocolError as error:
            raise Misbehaved(POOL, str(error)) from None
        self._values, self._hidden = {}, []
        return answers

    def _ask(self, question: Question) -> None:
        rounds = {
            party: Round(
                date=self._invite.date,
                attempt=self._invite.attempt,
                step=self._step,
                phase=question.phase,
                round=question.round,
                values=to_bytes(values),
                relaxation=question.relaxation,
                accuracy=question.accuracy,
                residuals=question.residuals,
            )
            for party, values in question.values.items()
        }
        for place, name in enumerate(self.members):
            self.awaited[name] = rounds.get(POOL) or rounds[name]
            if POOL in rounds and self._step == 1:
                nonces = {other: self._nonces[other] for other in neighbours(self.members, place)}
                self.awaited[name] = rounds[POOL].model_copy(update={"nonces": nonces})

    def _offer(self, draft: Draft) -> None:
        self.draft, self._root = draft, draft.terms.root()
        self.awaited = {
            name: Offer(
                date=self._invite.date,
                attempt=self._invite.attempt,
                step=self._step,
                terms=draft.terms,
                line=line,
            )
            for name, line in draft.lines.items()
        }
