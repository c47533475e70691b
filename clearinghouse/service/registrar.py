"""The house's part in changing the roster: invitations, gathering consents, and stating the day.

It holds each change to the rule that members check. They do not rely on that.
"""

import datetime as dt
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal

from common.errors import ProtocolError
from common.market.gates import ONE_DAY, Clock, gate, next_date
from common.protocol.changes import Act, Change, Enacted, Proposal, days_after, place_of
from common.protocol.membership import MAX_PROPOSALS, Place
from common.protocol.messages import SETTLING_DAYS
from common.protocol.records import Record
from common.system.files import write_json
from common.system.logs import log
from common.system.service import Settings
from common.system.settlements import load_record
from common.system.timeline import ROSTER_FOLDER

REGISTER_FILE = f"{ROSTER_FOLDER}/register.json"
_NOTICE_SECONDS = 600.0  # before a gate, in which running agents are sure to hear of a change


class Invitation(Record):
    place: Place
    used_for: Change | None = None


class Register(Record):
    """It holds no secret: of an invitation, only the public key."""

    format: Literal[1] = 1
    invitations: list[Invitation]
    proposals: list[Proposal]
    own_consent: dict[str, bool]  # of each member whose agent follows changes, whether it asks for that


class Registrar:
    """A request that it will not meet raises ProtocolError, with the reason."""

    def __init__(
        self, settings: Settings, state: Path, clock: Clock, past_names: Callable[[], Iterable[str]]
    ) -> None:
        self._settings, self._path, self._clock = settings, state / REGISTER_FILE, clock
        self._past_names = past_names
        empty = Register(invitations=[], proposals=[], own_consent={})
        self.register = load_record(Register, self._path) if self._path.exists() else empty

    @property
    def today(self) -> str:
        return (next_date(self._settings.roster.community, self._clock()) - ONE_DAY).isoformat()

    def _store(self, **keys: object) -> None:
        if (register := self.register.model_copy(update=keys)) != self.register:
            write_json(self._path, register.model_dump())
            self.register = register

    def note(self, name: str, own_consent: bool | None) -> None:
        own_consent = self.register.own_consent.get(name, False) if own_consent is None else own_consent
        if self.register.own_consent.get(name) != own_consent:
            self._store(own_consent=self.register.own_consent | {name: own_consent})
            self.review()

    def reserve(self, place: Place) -> None:
        """A new invitation for a name takes the place of any earlier one, and of what that was used for."""
        timeline = self._settings.timeline
        taken = {name.casefold() for name in (*self._past_names(), *timeline.head.community.names)}
        if place.name not in timeline.head.community.by_name and (
            place.name.casefold() in taken or timeline.was_member(place.name)
        ):
            raise ProtocolError(f"{place.name!r} is or was a member's name; choose another")
        self._drop(place.name)
        self._store(invitations=[*self.register.invitations, Invitation(place=place)])
        log.info(f"invited {place.name}, until {place.valid_until}")

    def withdraw(self, name: str) -> None:
        """A member takes back what it has itself proposed."""
        kept = [each for each in self.register.proposals if each.change.name != name or not each.is_own]
        if len(kept) == len(self.register.proposals):
            raise ProtocolError(f"{name!r} has no open change of its own")
        self._store(proposals=kept)

    def cancel(self, name: str) -> None:
        if not self._drop(name):
            raise ProtocolError(f"there is no invitation or open change for {name!r}")

    def _drop(self, name: str) -> bool:
        before = self.register
        self._store(
            invitations=[each for each in before.invitations if each.place.name != name],
            proposals=[each for each in before.proposals if each.change.name != name],
        )
        return self.register != before

    def invitation(self, key: str) -> Invitation:
        found = next((each for each in self.register.invitations if each.place.key == key), None)
        if found is None:
            raise ProtocolError("this key belongs to no invitation")
        if found.used_for is None and self.today > found.place.valid_until:
            raise ProtocolError(f"the invitation ran out on {found.place.valid_until}; ask for a new one")
        return found

    def redeem(self, key: str, proposal: Proposal) -> None:
        invitation, change = self.invitation(key), proposal.change
        if invitation.used_for:
            if invitation.used_for != change:
                raise ProtocolError("the invitation has been used")
            return
        terms = {"name", "trade_limit_kw", "weight", "not_before"}
        if (
            change.model_dump(include=terms) != invitation.place.model_dump(include=terms)
            or not change.new_key
        ):
            raise ProtocolError("that is not what the invitation offers")
        used = Invitation(place=invitation.place, used_for=change)
        invitations = [used if each is invitation else each for each in self.register.invitations]
        self.propose(proposal.with_consents({}), invitations=invitations)

    def propose(self, proposal: Proposal, **also: object) -> None:
        """It takes the place of an open one of the same origin about the same member."""
        timeline, change = self._settings.timeline, proposal.change
        if misfit := proposal.misfit(timeline.head.community):
            raise ProtocolError(misfit)
        timeline.after(change)
        if change.expires < self._first_day(change):
            raise ProtocolError(f"it could not start by {change.expires}; choose a later first day")
        if change.not_before > days_after(self.today, SETTLING_DAYS):
            raise ProtocolError(f"{change.not_before} is over {SETTLING_DAYS} days ahead; ask again later")
        others = [
            each
            for each in self.register.proposals
            if (each.change.name, each.is_own) != (change.name, proposal.is_own)
        ]
        if len(others) >= MAX_PROPOSALS:
            raise ProtocolError(f"{MAX_PROPOSALS} changes are open already; try again later")
        self._store(proposals=[*others, proposal], **also)
        log.info(f"proposed: {proposal} (code {change.code})")
        self.review()

    def approve(self, name: str, root: str, signature: str) -> None:
        """A member that asks for its own consent may give it after the change was made."""
        timeline, proposals = self._settings.timeline, self.register.proposals
        found = [
            each
            for each in (*proposals, *(enacted.proposal for enacted in timeline.changes))
            if each.change.root == root
        ]
        if not found:
            raise ProtocolError("there is no such change")
        signed = found[0].with_consents(found[0].consents | {name: signature})
        self._store(proposals=[signed if each is found[0] else each for each in proposals])
        # A consent that a change was made with must stay, for those who have yet to check it.
        if name not in found[0].consents and any(each.proposal is found[0] for each in timeline.changes):
            timeline.store(
                [
                    each.model_copy(update={"proposal": signed}) if each.proposal is found[0] else each
                    for each in timeline.changes
                ]
            )
        self.review()

    def awaited(self, proposal: Proposal) -> list[str]:
        """Who asks for its own consent, and has not given it."""
        community = self._settings.timeline.head.community
        asking = {name for name in community.names if self.register.own_consent.get(name)}
        missing = asking - proposal.consenting(community) - {proposal.change.name}
        return [] if proposal.is_own_leave else sorted(missing)

    def _first_day(self, change: Change) -> str:
        timeline, now = self._settings.timeline, self._clock()
        community = timeline.head.community
        date = next_date(community, now + _NOTICE_SECONDS)
        date += ONE_DAY * (now + _NOTICE_SECONDS >= gate(community, date))
        return max(date.isoformat(), change.not_before, timeline.last_first_day)

    def review(self) -> None:
        """Enact what has its consents, and drop what has run out or no longer fits."""
        for proposal in sorted(self.register.proposals, key=lambda each: each.change.not_before):
            try:
                if not self._enact(proposal):
                    continue
            except ProtocolError as error:
                log.warning(f"dropped the change that {proposal}: {error}")
            self._store(proposals=[each for each in self.register.proposals if each != proposal])
        forgotten = days_after(self.today, -SETTLING_DAYS)  # until then, its holder is told why it is refused
        self._store(
            invitations=[each for each in self.register.invitations if each.place.valid_until > forgotten]
        )

    def _enact(self, proposal: Proposal) -> bool:
        timeline, change = self._settings.timeline, proposal.change
        community, first_day = timeline.head.community, self._first_day(change)
        if first_day > change.expires:
            raise ProtocolError(f"it did not get its consents by {change.expires}")
        if misfit := proposal.misfit(community):
            raise ProtocolError(misfit)
        if len(proposal.consenting(community)) < proposal.consents_needed(community) or self.awaited(
            proposal
        ):
            return False
        # Changes start in the order in which they are made, so a distant one would hold up all others.
        if dt.date.fromisoformat(first_day) > next_date(community, self._clock()) + 2 * ONE_DAY:
            return False
        # An agent of an earlier release could not settle beside a former member.
        following = {
            *self.register.own_consent,
            *(each.change.name for each in timeline.changes),
            change.name,
        }
        by_hand = sorted(set(community.names) - following)
        has_books = change.new_key is None and not by_hand
        act = Act(
            root=change.root,
            before=community.digest,
            place=place_of(community, change.name),
            first_day=first_day,
            settles_until=days_after(first_day, SETTLING_DAYS) if has_books else None,
        )
        signature = self._settings.key.sign(act.signed_bytes).hex()
        timeline.take_up(Enacted(proposal=proposal, act=act, house_signature=signature))
        log.info(f"from {first_day}, {proposal} (code {change.code})")
        if by_hand:
            stranded = f"; and {change.name} cannot settle once it has left" * (change.new_key is None)
            log.warning(
                f"the agents of {', '.join(by_hand)} have never asked for changes. Any of an earlier release "
                f"needs a copy of {self._path.with_name('community.toml')} for {first_day}{stranded}"
            )
        return True
