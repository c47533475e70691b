"""The roster's connection at the house: who is let in, and what each kind of caller may ask."""

import datetime as dt
import time
from collections.abc import Callable, Mapping

from clearinghouse.rounds.allowance import LOOKUP_BURST, LOOKUPS_PER_SECOND, Allowance
from clearinghouse.service.attendance import Attendance
from clearinghouse.service.registrar import Registrar
from common.errors import GridpactError, ProtocolError
from common.market.gates import Clock
from common.protocol.changes import Enacted, Proposal, days_after
from common.protocol.keys import PublicKey
from common.protocol.membership import (
    Approve,
    Cancel,
    FromRegistrar,
    Knock,
    News,
    Open,
    Propose,
    Refused,
    Remind,
    Reserve,
    Roll,
    ToRegistrar,
    Welcome,
    decode_to_registrar,
    from_json,
)
from common.protocol.messages import SETTLING_DAYS, bounds_of
from common.system.logs import log
from common.system.service import Settings
from common.system.transport import Delivery

GUEST = "\n"  # and its key, is the name of a caller that is no member. No member's name can hold it.


class Reception:
    def __init__(
        self,
        settings: Settings,
        registrar: Registrar,
        admit: Callable[[Mapping[str, PublicKey]], None],
        clock: Clock,
        date: dt.date,
    ) -> None:
        self._settings, self._registrar, self._admit, self._clock = settings, registrar, admit, clock
        self.date = date  # of the current or next gate
        self._attendance = Attendance()
        self._calls, self._requests = Allowance(), Allowance(LOOKUP_BURST, LOOKUPS_PER_SECOND)
        self._callers: dict[str, PublicKey] = {}
        self._coming: dict[str, str] = {}  # by key, the members after every change
        self._open: list[Open] = []
        self._seen: tuple[object, ...] = ()

    def refresh(self) -> None:
        """Take stock of whom to let in. A retired key still has to hear that it is retired."""
        settings, registrar = self._settings, self._registrar
        timeline, register = settings.timeline, registrar.register
        stand = settings.settling, settings.key, timeline.changes, register
        if self._seen and all(now is then for now, then in zip(stand, self._seen, strict=True)):
            return
        self._seen, community = stand, timeline.head.community
        self._coming = {str(member.public_key): member.name for member in community.members}
        since = days_after(registrar.today, -SETTLING_DAYS)
        guests = {
            str(settings.key.public),
            *self._coming,
            *(each.place.key for each in register.invitations),
            *(each.change.new_key for each in register.proposals),
            *(each.change.old_key for each in timeline.changes if each.act.first_day > since),
        }
        # The socket knows a caller by its transport key alone, and the last name for one holds.
        self._callers = {GUEST + key: PublicKey.parse(key) for key in guests if key}
        self._callers.pop(operator := GUEST + str(settings.key.public))
        self._callers |= {operator: settings.key.public} | settings.settling.keys
        self._open = [
            Open(
                proposal=_trimmed(each, *each.consenting(community)),  # one lapses with its key
                consents=len(each.consenting(community)),
                needed=each.consents_needed(community),
                awaited=registrar.awaited(each),
            )
            for each in register.proposals
        ]
        self._admit(self._callers)

    def readiness(self) -> dict[str, str]:
        community = self._settings.timeline.on(self.date).community
        return {name: self._attendance.readiness(name, community, self.date) for name in community.names}

    def changes(self) -> tuple[str, ...]:
        """Those that are open or still to start, a sentence each."""
        today = self._registrar.today
        coming = [each for each in self._settings.timeline.changes if each.act.first_day >= today]
        return (
            *(f"From {each.act.first_day}: {each.proposal}" for each in coming),
            *(f"Proposed: {each}" for each in self._open),
        )

    def answer(self, delivery: Delivery) -> FromRegistrar | None:
        caller, now = delivery.member, time.monotonic()
        if caller not in self._callers or not self._calls.admits(caller, now):
            return None
        try:
            message = decode_to_registrar(delivery.body, bounds_of(self._settings.roster.community))
            if not (isinstance(message, Roll) or self._requests.admits(caller, now)):
                raise ProtocolError("too many requests; try again in a minute")
            return self._answer(caller, message)
        except GridpactError as error:
            if not isinstance(error, ProtocolError):
                log.error(str(error))
                return Refused(reason="the house cannot store it; its log says why")
            return Refused(reason=f"{error!s:.500}")

    def _answer(self, caller: str, message: ToRegistrar) -> FromRegistrar:
        registrar, key = self._registrar, self._callers[caller]
        name = self._coming.get(str(key)) if caller.startswith(GUEST) else caller
        is_operator = key == self._settings.key.public
        match message:
            case Knock():
                return self._welcome(str(key))
            case Roll() if name or is_operator or not self._is_invitation(str(key)):
                if name and message.report:
                    self._attendance.hear(name, message.report, self._clock())
                    registrar.note(name, message.report.own_consent)
                return self._news(name, is_operator, message)
            case Reserve() if is_operator:
                registrar.reserve(message.place)
            case Cancel() if is_operator:
                registrar.cancel(message.name)
            case Cancel() if message.name == name:
                registrar.withdraw(message.name)
            case Propose() if is_operator and message.proposal.change.new_key is None:
                registrar.propose(message.proposal.with_consents({}))
            case Propose() if name and message.proposal.change.name == name and message.proposal.is_own:
                registrar.propose(message.proposal.with_consents({name: message.proposal.consents[name]}))
            case Propose() if not name and not is_operator:
                registrar.redeem(str(key), message.proposal)
            case Approve() if name and self._has_signed(name, key, message):
                registrar.approve(name, message.root, message.signature)
            case Remind():
                self._settings.timeline.take_up(lost := from_json(Enacted, message.enacted))
                log.warning(f"recovered a change that the house had lost: {lost.proposal}")
                registrar.review()
            case _:
                raise ProtocolError("this key may not ask for that")
        return self._news(name, is_operator, None)

    def _is_invitation(self, key: str) -> bool:
        return any(each.place.key == key for each in self._registrar.register.invitations)

    def _has_signed(self, name: str, key: PublicKey, approval: Approve) -> bool:
        """With the key that it has so far, or the one to which it is changing."""
        community = self._settings.timeline.head.community
        keys = {key, community.key_of(name)} if name in community.by_name else {key}
        made = (each.proposal for each in self._settings.timeline.changes)
        return any(
            each.change.root == approval.root and each.change.is_consent(one, approval.signature)
            for each in (*self._registrar.register.proposals, *made)
            for one in keys
        )

    def _welcome(self, key: str) -> Welcome:
        invitation, timeline = self._registrar.invitation(key), self._settings.timeline
        return Welcome(
            place=invitation.place,
            used_for=invitation.used_for,
            community_file=timeline.head.text.encode(),
            history=[
                each.model_copy(update={"proposal": _trimmed(each.proposal)}).model_dump_json().encode()
                for each in timeline.changes
            ],
        )

    def _news(self, name: str | None, is_operator: bool, roll: Roll | None) -> News:
        self.refresh()
        timeline, registrar = self._settings.timeline, self._registrar
        lacked = roll and timeline.next_for(roll.head, roll.known)
        community = timeline.on(self.date).community
        own = {name: self._attendance.readiness(name, community, self.date)} if name else {}
        return News(
            clock=self._clock(),
            head=timeline.head.community.digest,
            known=timeline.known,
            enacted=lacked.model_dump_json().encode() if lacked else b"",
            open=[each.model_copy(update={"proposal": _trimmed(each.proposal, name)}) for each in self._open],
            readiness=self.readiness() if is_operator else own,
            invited=[
                each.place
                for each in registrar.register.invitations
                if is_operator and each.used_for is None and registrar.today <= each.place.valid_until
            ],
        )


def _trimmed(proposal: Proposal, *names: str | None) -> Proposal:
    kept = {*names, proposal.change.name}
    return proposal.with_consents({name: text for name, text in proposal.consents.items() if name in kept})
