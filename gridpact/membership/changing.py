"""What the operator and the members do to the roster, through the running house."""

import datetime as dt
import os
from collections.abc import Iterator
from dataclasses import dataclass

from pydantic import ValidationError

from common.errors import InputError, trying_to
from common.market.gates import ONE_DAY
from common.protocol.changes import Change, Enacted, Proposal
from common.protocol.keys import SecretKey
from common.protocol.membership import Approve, Cancel, News, Place, Propose, Reserve, write_invitation
from common.system.roster import load_key, next_key_file
from gridpact.membership.calls import Line, Party, counted, printable

VALID_DAYS = 7  # of an invitation


@dataclass
class Session:
    party: Party
    line: Line
    news: News
    fresh: list[Enacted]  # that the party's own service has not taken up
    objection: str | None

    @staticmethod
    def begin(party: Party, line: Line) -> "Session":
        return Session(party, line, *party.catch_up(line))

    def refresh(self) -> None:
        self.news, fresh, self.objection = self.party.catch_up(self.line)
        self.fresh += fresh

    def _first_day(self, wanted: dt.date | None) -> str:
        """By default a day whose gate is not today's, so that every agent has a night to hear of it."""
        tomorrow = self.party.tomorrow(self.news)
        if wanted and not tomorrow <= wanted <= tomorrow + 100 * ONE_DAY:
            raise InputError(f"--from is {wanted}; give one of the 100 days from {tomorrow}")
        return (wanted or tomorrow + ONE_DAY).isoformat()

    def _as_operator(self, deed: str) -> None:
        if self.party.name is not None:
            raise InputError(f"only the operator can {deed}; give the house's --key")

    def _as_member(self, deed: str) -> str:
        if self.party.name is None:
            raise InputError(f"only a member can {deed}; give a member's --key")
        return self.party.name

    def invite(
        self, name: str, trade_limit_kw: float | None, weight: float | None, first_day: dt.date | None
    ) -> tuple[str, Place]:
        """For a member's own name, the invitation replaces its lost key."""
        self._as_operator("invite")
        head, key = self.party.timeline.head, SecretKey()
        community = head.community
        if member := community.by_name.get(name):
            if (trade_limit_kw, weight) != (None, None):
                raise InputError(f"{name!r} is a member; to replace its lost key, give only --name")
            trade_limit_kw, weight = member.trade_limit_kw, member.weight
        elif community.links:
            raise InputError("a newcomer here needs [[links]]; edit the community file and hand it out")
        elif trade_limit_kw is None:
            raise InputError("--trade-limit-kw is missing: the most that the newcomer may buy or sell")
        elif weight is None and community.market.sharing == "weights":
            raise InputError('--weight is missing, and sharing = "weights" needs it')
        try:
            place = Place(
                key=str(key.public),
                name=name,
                trade_limit_kw=trade_limit_kw,
                weight=weight,
                not_before=self._first_day(first_day),
                valid_until=(self.party.tomorrow(self.news) + (VALID_DAYS - 1) * ONE_DAY).isoformat(),
            )
        except ValidationError as error:
            first = error.errors()[0]
            flag, why = str(first["loc"][0]).replace("_", "-"), first["msg"].removeprefix("Value error, ")
            raise InputError(f"--{flag} is {first['input']!r}: {why}") from None
        self.line.news(Reserve(place=place))
        return write_invitation(head.address, community.key_of(None), key), place

    def _change(self, name: str, new_key: SecretKey | None, first_day: dt.date | None) -> Change:
        community = self.party.timeline.head.community
        member = community.member(name)
        return Change(
            house=str(community.key_of(None)),
            name=member.name,
            old_key=member.public_key,
            new_key=str(new_key.public) if new_key else None,
            trade_limit_kw=member.trade_limit_kw,
            weight=member.weight,
            not_before=self._first_day(first_day),
            salt=os.urandom(32).hex(),
        )

    def _signing_key(self, name: str) -> SecretKey:
        """The one on the latest roster, which may be a new key that waits for its day."""
        waiting, community = next_key_file(self.party.key_file), self.party.timeline.head.community
        listed = community.member(name).public_key
        return (
            key if waiting.exists() and str((key := load_key(waiting)).public) == listed else self.party.key
        )

    def _propose_own(self, name: str, new_key: SecretKey | None, first_day: dt.date | None) -> None:
        change = self._change(name, new_key, first_day)
        consents = {name: change.consent(self._signing_key(name))}
        proof = change.proof(new_key) if new_key else None
        self.line.news(Propose(proposal=Proposal(change=change, proof=proof, consents=consents)))

    def leave(self, first_day: dt.date | None) -> None:
        self._propose_own(self._as_member("leave"), None, first_day)

    def new_key(self, first_day: dt.date | None) -> None:
        """The new key is on disk before anyone hears of it, and no key that may be needed is replaced."""
        name, party = self._as_member("change its key"), self.party
        waiting = next_key_file(party.key_file)
        self._first_day(first_day)
        if waiting.exists() and load_key(waiting) == party.key:
            if party.timeline.on(party.tomorrow(self.news)).keys.get(name) != party.key.public:
                raise InputError(f"the key in {waiting} has not started yet by the house's clock")
            with trying_to(f"move {waiting} over {party.key_file}"):
                waiting.replace(party.key_file)
        if not waiting.exists():
            SecretKey().save(waiting)
        elif self._signing_key(name) != party.key:
            raise InputError(f"the key in {waiting} is waiting for its day; change it after that")
        self._propose_own(name, load_key(waiting), first_day)

    def remove(self, name: str, first_day: dt.date | None) -> None:
        self._as_operator("propose to remove a member")
        change = self._change(name, None, first_day)
        self.line.news(Propose(proposal=Proposal(change=change, proof=None, consents={})))

    def cancel(self, name: str) -> None:
        self.line.news(Cancel(name=name))

    def approve(self, code: str) -> Proposal:
        """The code is worked out here, from the change itself. The house cannot lend it to another."""
        name = self._as_member("consent")
        proposals = [*(each.proposal for each in self.news.open), *(each.proposal for each in self.fresh)]
        wanted = "".join(code.lower().replace("-", "").split())
        for proposal in proposals:
            if (change := proposal.change).code.replace("-", "") == wanted:
                if change.name == name:
                    raise InputError("a change about this member is for the others to consent to")
                signature = change.consent(self._signing_key(name))
                self.line.news(Approve(root=change.root, signature=signature))
                return proposal
        if any(each.change.code.replace("-", "") == wanted for each in self.party.timeline.changes):
            raise InputError(f"the change {code} is made already, and needs no more consents")
        raise InputError(
            f"no open change has the code {code!r}; without --approve, this lists those that are. If a "
            "newcomer gave you that code and it is not listed, consent to no other in its name"
        )

    def account(self) -> Iterator[str]:
        """The roster and its changes, as lines to print."""
        party, news = self.party, self.news
        tomorrow, head = party.tomorrow(news), party.timeline.head.community
        community = party.timeline.on(tomorrow).community
        yield f"{community.name}, for {tomorrow}: {counted(community.names)}"
        width = max(map(len, community.names))
        for name in community.names:
            yield f"  {name:{width}}  {printable(news.readiness.get(name, ''))}".rstrip()
        for each in party.timeline.leavers(tomorrow):
            yield f"  {each.change.name} has left, and can settle until {each.act.settles_until}"
        yield f"Roster code: {party.timeline.code(tomorrow)}"
        if news.head != head.digest:
            yield f"The house has another roster: {self.objection or 'compare your community files'}."
        for each in party.timeline.changes:
            if each.act.first_day >= (tomorrow - ONE_DAY).isoformat() or each in self.fresh:
                yield f"From {each.act.first_day}: {each.proposal} (code {each.change.code})"
        for place in news.invited:
            yield f"Invited: {place.name}, until {place.valid_until}"
        for entry in news.open:
            yield printable(f"Proposed: {entry}") + "; you have consented" * (
                party.name in entry.proposal.consents
            )
        if any(
            party.name not in (None, *each.proposal.consents, each.proposal.change.name) for each in news.open
        ):
            yield "To consent, confirm the code with that person, and repeat this with --approve CODE."
