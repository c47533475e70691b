"""Changes of the roster, and who must sign one. docs/reference/roster-protocol.md gives the reasons."""

import datetime as dt
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field

from common.market.community import MAX_TRADE_LIMIT_KW, Community
from common.market.gates import ONE_DAY
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.messages import SETTLING_DAYS, Date
from common.protocol.records import Count, Hash, Record, Signature, fingerprint
from common.system.tomlfile import Name

CODE_BYTES = 10  # few enough to read out, and too many to find another change with the same
OPEN_DAYS = 30  # after its first possible day, for which a change can gather consents
_PROOF, _CONSENT, _ENACTMENT = (f"gridpact roster {word} 1".encode() for word in ("proof", "consent", "act"))

KeyText = Annotated[str, AfterValidator(lambda text: str(PublicKey.parse(text)))]
RealDate = Annotated[
    Date, Field(pattern=r"^2[0-9]{3}-"), AfterValidator(lambda text: dt.date.fromisoformat(text).isoformat())
]
TradeLimit = Annotated[float, Field(ge=0, le=MAX_TRADE_LIMIT_KW)]
Weight = Annotated[float, Field(ge=1e-6, le=1e9)]


def code_of(digest: str) -> str:
    """A hash as people compare it."""
    return "-".join(digest[at : at + 4] for at in range(0, 2 * CODE_BYTES, 4))


def days_after(date: str, days: int) -> str:
    return (dt.date.fromisoformat(date) + days * ONE_DAY).isoformat()


class Change(Record):
    """One member's key before and after. A newcomer has none before, and a leaver none after."""

    format: Literal[1] = 1
    house: KeyText
    name: Name
    old_key: KeyText | None
    new_key: KeyText | None
    trade_limit_kw: TradeLimit
    weight: Weight | None
    not_before: RealDate
    salt: Hash

    @property
    def root(self) -> str:
        return fingerprint("gridpact roster change 1", self.model_dump())

    @property
    def code(self) -> str:
        return code_of(self.root)

    @property
    def expires(self) -> str:
        return days_after(self.not_before, OPEN_DAYS)

    def consent(self, key: SecretKey) -> str:
        return key.sign(_CONSENT + bytes.fromhex(self.root)).hex()

    def is_consent(self, key: PublicKey, signature: str) -> bool:
        return key.signed(_CONSENT + bytes.fromhex(self.root), bytes.fromhex(signature))

    def proof(self, new_key: SecretKey) -> str:
        return new_key.sign(_PROOF + bytes.fromhex(self.root)).hex()


class Proposal(Record):
    change: Change
    proof: Signature | None  # that someone holds the new key, and wants this
    consents: dict[str, Signature]

    @property
    def is_own(self) -> bool:
        """Whether the member's key so far has signed it."""
        change = self.change
        signature = self.consents.get(change.name)
        return bool(
            change.old_key and signature and change.is_consent(PublicKey.parse(change.old_key), signature)
        )

    @property
    def is_own_leave(self) -> bool:
        return self.change.new_key is None and self.is_own

    def __str__(self) -> str:
        change = self.change
        if change.old_key is None:
            weight = f" and a weight of {change.weight:g}" if change.weight else ""
            return f"{change.name} joins, with a trade limit of {change.trade_limit_kw:g} kW{weight}"
        if change.new_key is None:
            return f"{change.name} leaves" if self.is_own else f"{change.name} is removed by the house"
        if self.is_own:
            return f"{change.name} changes its key"
        return f"the key of {change.name} is replaced, without the old key's signature"

    def with_consents(self, consents: dict[str, str]) -> Self:
        return self.model_copy(update={"consents": consents})

    def consenting(self, community: Community) -> set[str]:
        """The other members whose signatures hold."""
        return {
            name
            for name, signature in self.consents.items()
            if name != self.change.name
            and name in community.by_name
            and self.change.is_consent(community.key_of(name), signature)
        }

    def consents_needed(self, community: Community) -> int:
        """More than half of the other members, unless the member itself has signed."""
        return 0 if self.is_own else len(set(community.names) - {self.change.name}) // 2 + 1

    def misfit(self, community: Community) -> str | None:
        """Why it cannot apply to this roster, whoever consents."""
        change, member = self.change, community.by_name.get(self.change.name)
        if change.house != community.house.public_key:
            return "it is meant for another house"
        if change.old_key == change.new_key:
            return "it changes nothing"
        if change.old_key != (member and member.public_key):
            return f"{change.name!r} is on the roster with another key, or not at all"
        if member and (member.trade_limit_kw, member.weight) != (change.trade_limit_kw, change.weight):
            return f"it misstates the terms of {change.name!r}"
        if change.new_key and not PublicKey.parse(change.new_key).signed(
            _PROOF + bytes.fromhex(change.root), bytes.fromhex(self.proof or "")
        ):
            return "the new key has not signed it"
        return None


class Act(Record):
    """What the house adds to a proposal that has its consents."""

    root: Hash
    before: Hash  # the digest of the community file that it changes
    place: Count  # of the member on that roster, and for a newcomer the end
    first_day: RealDate
    settles_until: RealDate | None  # the last day on which a leaver can settle its days and open its months

    @property
    def signed_bytes(self) -> bytes:
        return _ENACTMENT + bytes.fromhex(fingerprint("gridpact roster act 1", self.model_dump()))


class Enacted(Record):
    proposal: Proposal
    act: Act
    house_signature: Signature

    @property
    def change(self) -> Change:
        return self.proposal.change

    def objection(self, community: Community) -> str | None:
        """Why nobody who holds this roster may take it up."""
        proposal, change, act = self.proposal, self.change, self.act
        if act.before != community.digest:
            return "it changes another community file than this one"
        if act.root != change.root or not community.key_of(None).signed(
            act.signed_bytes, bytes.fromhex(self.house_signature)
        ):
            return "the house has not signed it"
        if misfit := proposal.misfit(community):
            return misfit
        if act.place != place_of(community, change.name):
            return "it moves a member on the roster"
        if not change.not_before <= act.first_day <= change.expires:
            return "it starts on another day than was signed"
        if act.settles_until and (
            change.new_key or act.settles_until > days_after(act.first_day, SETTLING_DAYS)
        ):
            return "it keeps a former member for too long"
        found, needed = len(proposal.consenting(community)), proposal.consents_needed(community)
        return f"{found} of the members have consented, and it takes {needed}" if found < needed else None


def place_of(community: Community, name: str) -> int:
    return community.names.index(name) if name in community.by_name else len(community.names)
