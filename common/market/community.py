"""The community file: public, and the same for everyone."""

import datetime as dt
import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    StrictBool,
    StrictInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from common.errors import InputError
from common.market.charges import Charges, Rates
from common.market.slots import SLOT_MINUTES, Day, zone
from common.market.transformer import Limits, Transformer
from common.protocol.keys import PublicKey
from common.system.tomlfile import (
    Name,
    NonNegative,
    Positive,
    Table,
    nearest,
    parse_toml,
    read_text,
    repeated,
    validate,
)

MAX_POOL_MEMBERS = 10_000  # the house hears each of them in every round, on one core
MAX_WHOLE_COPIES = 2000  # together they grow with the square of the pool: 3 GB a day for this many
MAX_BILATERAL_MEMBERS = 200  # a member's messages grow with its number of partners
MAX_TRADE_LIMIT_KW = 1e9
MAX_WAIT_SECONDS = 86_400
MAX_CORRECTION_DAYS = 90  # with the longest wait for meters, the days that fit in one message
_PAST = "a signed day"  # its file is not held to today's time zones or rules for keys

_Key = Annotated[str, AfterValidator(lambda text: str(PublicKey.parse(text.strip())))]
_Seconds = Annotated[float, Field(strict=True, gt=0, le=MAX_WAIT_SECONDS)]


def _known_slot(minutes: int) -> int:
    if minutes not in SLOT_MINUTES:
        raise ValueError(f"found {minutes}; use one of {', '.join(map(str, SLOT_MINUTES))}")
    return minutes


class Market(Table):
    topology: Literal["bilateral", "pool"] = "bilateral"
    sharing: Literal["equal", "weights", "volume", "market"] = "equal"
    resale: StrictBool = True
    fee_per_kwh: NonNegative = 0.0
    min_margin_per_kwh: NonNegative = 0.001
    typical_price_per_kwh: Annotated[float, Field(strict=True, gt=0, le=1e6)] = 0.2
    join_seconds: _Seconds = 300.0
    round_seconds: _Seconds = 60.0
    max_rounds: Annotated[int, Field(strict=True, ge=1, le=100_000)] = 1000
    gate_time: dt.time = dt.time(14)
    settlement: Literal["firm", "metered"] = "firm"
    contracts: Literal["open", "sealed"] = "open"
    copies: Literal["whole", "excerpts"] = "whole"
    live_seconds: Annotated[int, Field(strict=True, ge=0, le=3600)] = 0
    settle_hours: Annotated[float, Field(strict=True, gt=0, le=24 * 14)] = 12.0
    correction_days: Annotated[int, Field(strict=True, ge=0, le=MAX_CORRECTION_DAYS)] = 60

    @field_validator("gate_time")
    @classmethod
    def _local(cls, time: dt.time) -> dt.time:
        if time.tzinfo is not None:
            raise ValueError('give a local time with no offset, such as "14:00"')
        return time


class House(Table):
    address: str | None = None
    public_key: _Key | None = None

    @field_validator("address")
    @classmethod
    def _tcp(cls, address: str | None) -> str | None:
        if address is not None:
            match = re.fullmatch(r"tcp://([A-Za-z0-9][A-Za-z0-9._-]*|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", address)
            if not match or not 0 < int(match[2]) < 65536:
                raise ValueError(f'{address!r} is not of the form "tcp://host:port"')
        return address


class Billing(Table):
    transfers: Literal["account", "direct"] = "account"
    account: Name = "the community's account"
    details: Annotated[str, Field(strict=True, max_length=200)] = ""  # such as an IBAN


class Member(Table):
    name: Name
    trade_limit_kw: Annotated[float, Field(strict=True, ge=0, le=MAX_TRADE_LIMIT_KW)]
    site: str | None = None
    public_key: _Key | None = None
    weight: Annotated[float, Field(strict=True, ge=1e-6, le=1e9)] | None = None


class Link(Table):
    """`limit_kw` and `fee_per_kwh` apply to what is sent; `loss` is the share that does not arrive."""

    between: tuple[Name, Name]
    limit_kw: Positive | None = None
    loss: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.0
    fee_per_kwh: NonNegative = 0.0


class Community(Table):
    format: Literal[1] = 1
    name: Name
    timezone: str
    currency: Name
    slot_minutes: Annotated[StrictInt, AfterValidator(_known_slot)] = 60
    market: Market = Field(default_factory=Market)
    charges: Charges = Field(default_factory=Charges)
    transformer: Transformer | None = None
    billing: Billing = Field(default_factory=Billing)
    house: House = Field(default_factory=House)
    members: tuple[Member, ...]
    links: tuple[Link, ...] = ()

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str, info: ValidationInfo) -> str:
        try:
            if info.context != _PAST:
                zone(name)
        except InputError as error:
            raise ValueError(str(error)) from None
        return name

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        keys = [] if info.context == _PAST else self._key_problems()
        charges = self.charges.problems(self.slot_minutes)
        terms = self._network_problems() + self._live_problems() + charges
        if problems := self._roster_problems() + keys + terms:
            raise ValueError("\n".join(problems))
        return self

    def _roster_problems(self) -> list[str]:
        problems = name_clashes(self.names)
        most = MAX_POOL_MEMBERS if self.is_pool else MAX_BILATERAL_MEMBERS
        if not 1 <= len(self.members) <= most:
            problems.append(
                f"there are {len(self.members)} members; a bilateral market takes 1 to "
                f"{MAX_BILATERAL_MEMBERS} and a pool 1 to {MAX_POOL_MEMBERS}"
            )
        elif len(self.members) > MAX_WHOLE_COPIES and not self.has_excerpts:
            problems.append(
                f"there are {len(self.members)} members, and at most {MAX_WHOLE_COPIES} can each get the "
                'whole agreement; set market.copies = "excerpts"'
            )
        for member in self.members:
            if self.market.sharing == "weights" and member.weight is None:
                problems.append(
                    f'members[{member.name!r}].weight is missing, and sharing = "weights" needs it'
                )
        return problems

    def _key_problems(self) -> list[str]:
        problems, owners = [], dict[bytes, str]()
        texts = {"the house": self.house.public_key} | {
            repr(each.name): each.public_key for each in self.members
        }
        for party, key in ((party, PublicKey.parse(text)) for party, text in texts.items() if text):
            if key.is_weak:
                problems.append(
                    f"the public_key of {party} protects nothing; `gridpact keygen` makes one that does"
                )
            elif others := {
                owners.setdefault(part, party) for part in (key.transport, key.signing, key.masking)
            } - {party}:
                problems.append(
                    f"{party} has the same public_key as {min(others)}, or a part of it; "
                    "each party needs its own from `gridpact keygen`"
                )
        return problems

    def _network_problems(self) -> list[str]:
        problems = []
        if self.links and self.is_pool:
            problems.append('[[links]] need market.topology = "bilateral"; a pool has no links')
        if self.links and self.market.fee_per_kwh:
            problems.append("market.fee_per_kwh does not apply with [[links]]; give each link its own")
        if self.links and self.charges != Charges():
            problems.append("[charges] do not apply with [[links]]; give each link its own fee_per_kwh")
        if self.is_metered and not self.is_pool:
            problems.append(
                'market.settlement = "metered" needs market.topology = "pool", whose masks hide the meters'
            )
        if self.is_sealed and not self.is_pool:
            problems.append(
                'market.contracts = "sealed" needs market.topology = "pool", whose masks hide the rounds'
            )
        if self.has_excerpts and not self.is_pool:
            problems.append('market.copies = "excerpts" needs market.topology = "pool"')
        if self.transformer is not None:
            problems += self.transformer.problems(self.slot_minutes)
            if not self.is_pool:
                problems.append('[transformer] needs market.topology = "pool", whose masks hide the meters')
        pairs = set()
        for number, link in enumerate(self.links, 1):
            problems += [
                f"links[{number}].between: {end!r} is not a member; {nearest(end, self.names)}"
                for end in link.between
                if end not in self.by_name
            ]
            pair = frozenset(link.between)
            if len(pair) == 1:
                problems.append(f"links[{number}] joins {link.between[0]!r} to itself")
            elif pair in pairs:
                problems.append(f"links[{number}] repeats the link {' - '.join(link.between)}; merge the two")
            pairs.add(pair)
        return problems

    def _live_problems(self) -> list[str]:
        seconds, problems = self.market.live_seconds, []
        if seconds and not self.is_metered:
            problems.append(
                'market.live_seconds needs market.settlement = "metered": steering departs from the schedule'
            )
        if seconds and 60 * self.slot_minutes % seconds:
            problems.append(
                f"market.live_seconds is {seconds}, and a slot of {self.slot_minutes} minutes must hold a "
                "whole number of ticks; use 30, for example"
            )
        return problems

    @property
    def is_live(self) -> bool:
        return self.market.live_seconds > 0

    @property
    def is_pool(self) -> bool:
        return self.market.topology == "pool"

    @property
    def is_metered(self) -> bool:
        return self.market.settlement == "metered"

    @property
    def is_sealed(self) -> bool:
        return self.market.contracts == "sealed"

    @property
    def has_excerpts(self) -> bool:
        return self.market.copies == "excerpts"

    def rates(self, starts: Sequence[dt.datetime]) -> Rates:
        """All that is due on shared energy in these slots, but for the fees of links."""
        return self.charges.rates(starts, self.market.fee_per_kwh)

    def transformer_limits(self, day: Day) -> Limits | None:
        if self.transformer is None:
            return None
        return self.transformer.limits(day.starts, self.market.typical_price_per_kwh)

    def trades_must_show(self, day: Day) -> bool:
        """Whether a member may buy only what its meter takes in, and sell only what it gives out."""
        return self.is_metered or bool(self.rates(day.starts).pay_a_premium.any())

    @property
    def is_mesh(self) -> bool:
        """Whether every member trades directly with every other."""
        return not self.is_pool and not self.links

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(member.name for member in self.members)

    @cached_property
    def by_name(self) -> dict[str, Member]:
        return {member.name: member for member in self.members}

    @cached_property
    def digest(self) -> str:
        """A hash of all that members must agree on, however their copy is laid out or encoded.

        Site paths and the house's address may differ between machines. Defaults are left out so that
        a key added in a later release does not change the hash of an older file.
        """
        local: Any = {"house": {"address"}, "members": {"__all__": {"site"}}}
        terms = self.model_dump(mode="json", exclude=local, exclude_defaults=True)
        terms = {key: value for key, value in terms.items() if value != {}}
        return hashlib.sha256(json.dumps(terms, sort_keys=True, separators=(",", ":")).encode()).hexdigest()

    def day(self, date: dt.date) -> Day:
        return Day(date, self.timezone, self.slot_minutes).shifted(0)

    def member(self, name: str) -> Member:
        member = self.by_name.get(unicodedata.normalize("NFC", name))
        if member is None:
            raise InputError(f"{name!r} is not a member of {self.name!r}; {nearest(name, self.names)}")
        return member

    def key_of(self, name: str | None) -> PublicKey:
        """A member's public key, or the house's for None."""
        text = self.house.public_key if name is None else self.by_name[name].public_key
        if text is None:
            owner = "house" if name is None else f"members[{name!r}]"
            raise InputError(f"{owner}.public_key is missing; `gridpact keygen` makes one")
        return PublicKey.parse(text)

    def with_keys(self, house: PublicKey, members: dict[str, PublicKey], address: str | None = None) -> Self:
        """The same community under other keys, as a run on one machine makes for itself."""
        data = self.model_dump()
        data["house"] = {"address": address, "public_key": str(house)}
        for member in data["members"]:
            member["public_key"] = str(members[member["name"]])
        return self.model_validate(data)


def name_clashes(names: Iterable[str]) -> list[str]:
    return [f"two members are named {name!r}; give each its own name" for name in repeated(names)]


def parse_community(text: str, place: str) -> Community:
    return validate(Community, parse_toml(text, place), place)


def parse_past_community(text: str, place: str) -> Community:
    """The file under which an agreement was made."""
    return validate(Community, parse_toml(text, place), place, _PAST)


def load_past_community(path: Path) -> Community:
    return parse_past_community(read_text(path), str(path))


def load_community(path: Path) -> Community:
    return parse_community(read_text(path), str(path))


def cautions(community: Community) -> list[str]:
    """What is allowed, but may not be what the members expect."""
    found = []
    if community.is_pool and len(community.members) == 2:
        found.append(
            "in a pool of two, each member can infer the other's proposals from the totals; "
            "masks keep a member private only among three or more"
        )
    if community.market.sharing != "weights" and any(member.weight for member in community.members):
        found.append('members have a weight, which counts only with market.sharing = "weights"')
    if community.links:
        linked = {name for link in community.links for name in link.between}
        found += [
            f"{name!r} has no link, and so cannot trade" for name in community.names if name not in linked
        ]
    return found
