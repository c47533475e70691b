"""The signed outcome of a day, and how anyone checks it."""

import datetime as dt
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationError

from common.errors import GridpactError, InputError
from common.market.charges import Rates
from common.market.community import Community
from common.market.network import Port, charges_due, net_trade_kw, network_fee, ports_of
from common.market.slots import Day, Vector
from common.protocol.amounts import BALANCE_KW, TICKS_PER_UNIT, Owed, same_amount, ticks
from common.protocol.excerpts import (
    Branch,
    Panel,
    among,
    excerpt_for,
    faults_of_panel,
    line_count,
    member_count,
    root_of,
)
from common.protocol.records import Amount, Count, Extended, Hash, Record, Signature, fingerprint
from common.protocol.seals import Blindings, PlanSealing, opens
from common.system.files import parse_json, read_bytes

OPEN_FORMAT, SEALED_FORMAT, EXCERPTS_FORMAT = 1, 2, 3


class Line(Extended):
    """One trader's part. Positive numbers mean that it buys, and that it pays."""

    member: str
    salt: Hash  # keeps the others from guessing the line behind its hash
    trade_kw: list[Amount]
    payment: Amount
    network_fee: Amount
    trades: dict[str, list[Amount]]  # by partner, as sent; bilateral only
    payments: dict[str, Amount]
    blindings: Blindings | None = None  # of a sealed line

    def digest(self) -> str:
        content = self.model_dump()
        content.update(trades=sorted(self.trades.items()), payments=sorted(self.payments.items()))
        return fingerprint("gridpact line 1", content)

    def flows_kw(self, ports: tuple[Port, ...]) -> Vector:
        idle = [0.0] * len(self.trade_kw)
        rows = [
            self.trade_kw if port.partner is None else self.trades.get(port.partner, idle) for port in ports
        ]
        return np.array(rows).reshape(len(ports), len(idle))

    def owed(self, rates: Rates, prices: Vector, hours: float) -> Owed:
        """With the VAT taken out of `network_fee`."""
        taken_kwh, given_kwh = (
            hours * math.fsum(max(sign * kw, 0.0) for kw in self.trade_kw) for sign in (1, -1)
        )
        vat = rates.vat(np.array(self.trade_kw), prices, hours)
        return Owed(taken_kwh, given_kwh, self.payment, self.network_fee - vat, vat)


def draft_line(
    community: Community, day: Day, name: str, salt: str, flows_kw: Vector, prices: Vector
) -> Line:
    """With no payment and no partners yet."""
    ports = ports_of(community, name)
    trade_kw = net_trade_kw(ports, flows_kw)
    fee = network_fee(ports, flows_kw, day.slot_hours) + charges_due(community, day.starts, trade_kw, prices)
    return Line(
        member=name,
        salt=salt,
        trade_kw=(trade_kw + 0.0).tolist(),
        payment=0.0,
        network_fee=fee,
        trades={},
        payments={},
    )


class Terms(Extended):
    """What is the same in every copy."""

    community: str
    community_digest: Hash
    date: str
    attempt: Count
    currency: str
    slots: list[str]
    members: list[str]  # who took part, traders or not
    price_per_kwh: list[Amount]
    optimality_gap: Amount
    line_hashes: dict[str, Hash]  # the traders; if sealed, every member, so that nobody shows as idle
    sealed: PlanSealing | None = None
    panel: Panel | None = None  # where members get excerpts
    branch: Branch | None = None  # in an excerpt, which has only some of the members, hashes and seals

    @property
    def format(self) -> int:
        return EXCERPTS_FORMAT if self.panel else SEALED_FORMAT if self.sealed else OPEN_FORMAT

    @property
    def traders(self) -> int:
        return self.sealed.totals.traders if self.sealed else line_count(self)

    @property
    def starts(self) -> list[dt.datetime]:
        return [dt.datetime.fromisoformat(slot) for slot in self.slots]

    def root(self) -> str:
        return root_of(self, "gridpact root 1")


def consent(root: str) -> bytes:
    """What a trader signs."""
    return b"gridpact consent 1" + bytes.fromhex(root)


def commitment(root: str) -> bytes:
    """What the house signs, once every trader has."""
    return b"gridpact commitment 1" + bytes.fromhex(root)


def release(root: str, member: str) -> bytes:
    """What the house signs, once it is sure that it never committed to the root."""
    return b"gridpact release 1" + bytes.fromhex(root) + member.encode()


class Agreement(Record):
    format: Annotated[int, Field(ge=OPEN_FORMAT, le=EXCERPTS_FORMAT)]
    holder: Literal["house", "trader", "other"]
    root: Hash
    terms: Terms
    lines: dict[str, Line]
    signatures: dict[str, Signature]
    house_signature: Signature

    @property
    def missing_lines(self) -> set[str]:
        """That a whole copy of the house would hold."""
        return set() if self.terms.sealed else self.terms.line_hashes.keys() - self.lines.keys()

    def lacks_line_of(self, member: str) -> bool:
        return member in self.terms.line_hashes and member not in self.lines

    def for_the_house(self) -> "Agreement":
        """All of a member's copy that may leave its machine."""
        return self.model_copy(update={"holder": "house", "lines": {}}) if self.terms.sealed else self

    def with_line(self, line: Line) -> "Agreement":
        return self.model_copy(update={"holder": "trader", "lines": {line.member: line}})

    def copy_for(self, member: str) -> "Agreement":
        copy = self
        if (terms := excerpt_for(self.terms, member)) is not self.terms:
            signatures = among(self.signatures, terms.line_hashes)
            copy = self.model_copy(update={"terms": terms, "signatures": signatures})
        if terms.sealed or not line_count(terms):
            return copy
        own = {member: self.lines[member]} if member in self.lines else {}
        return copy.model_copy(update={"holder": "trader" if own else "other", "lines": own})


def load_agreement(path: Path) -> Agreement:
    return parse_agreement(read_bytes(path), path)


def parse_agreement(raw: bytes, path: Path | str) -> Agreement:
    data = parse_json(raw, path)
    if isinstance(data, dict) and isinstance(data.get("format"), int) and data["format"] > EXCERPTS_FORMAT:
        raise InputError(f"{path} has format {data['format']}, which needs a newer gridpact")
    try:
        return Agreement.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise GridpactError(f"{path} is not a valid agreement: {place}: {first['msg']}") from None


def faults_of_terms(terms: Terms, community: Community) -> list[str]:
    if terms.community_digest != community.digest:
        return ["it was made under a different community file"]
    try:
        Day.recorded(terms.date, community.timezone, community.slot_minutes, terms.slots)
    except InputError as error:
        return [str(error)]
    checks = {
        "its name or currency is not the community's": (terms.community, terms.currency)
        == (community.name, community.currency),
        "it does not have one price a slot": len(terms.price_per_kwh) == len(terms.slots),
        "it names someone who is not a member": set(terms.line_hashes)
        <= set(terms.members)
        <= set(community.names),
        "it is sealed where the community's contracts are open, or the reverse": community.is_sealed
        == bool(terms.sealed),
    }
    faults = [fault for fault, passed in checks.items() if not passed] or faults_of_panel(terms, community)
    if faults or not terms.sealed:
        return faults
    if sorted(terms.line_hashes) != sorted(terms.members) or len(terms.sealed.traded) != len(terms.slots):
        return ["it does not have a sealed line of every member, for every slot"]
    return terms.sealed.faults(terms.members, len(terms.slots), out_of=member_count(terms))


def faults_of_line(name: str, line: Line, terms: Terms, community: Community) -> list[str]:
    """Whether a line is the one that the terms name, and adds up in itself."""
    if line.member != name or line.digest() != terms.line_hashes.get(name):
        return [f"the line of {name!r} does not match its hash"]
    if any(len(series) != len(terms.slots) for series in (line.trade_kw, *line.trades.values())):
        return [f"the line of {name!r} does not have one value a slot"]
    ports = ports_of(community, name)
    flows_kw = line.flows_kw(ports)
    if community.is_pool:
        split = not line.trades and not line.payments
    else:
        others = terms.line_hashes.keys() - {name}
        partners = others & {port.partner for port in ports} if community.links else others
        net_kw = (
            net_trade_kw(ports, flows_kw) if community.links else sum(map(np.array, line.trades.values()))
        )
        split = (
            partners.issuperset(line.trades)
            and others.issuperset(line.payments)
            and np.allclose(net_kw, line.trade_kw, rtol=1e-12, atol=BALANCE_KW)
            and sum(map(ticks, line.payments.values())) == ticks(line.payment)
        )
    fee = network_fee(ports, flows_kw, community.slot_minutes / 60)
    fee += charges_due(community, terms.starts, np.array(line.trade_kw), np.array(terms.price_per_kwh))
    checks = {
        "is not a whole multiple of 0.0001": all(
            ticks(amount) / TICKS_PER_UNIT == amount for amount in (line.payment, *line.payments.values())
        ),
        "is not the sum of its parts": split,
        "has the wrong network fee": same_amount(line.network_fee, fee),
    }
    if terms.sealed:
        owed = line.owed(
            community.rates(terms.starts), np.array(terms.price_per_kwh), community.slot_minutes / 60
        )
        seal = terms.sealed.by_member(terms.members)[name]
        checks["does not open its seal"] = opens(seal, line.blindings, owed.money, line.trade_kw)
    return [f"the line of {name!r} {fault}" for fault, passed in checks.items() if not passed]


def faults_of_balance(lines: Mapping[str, Line], community: Community) -> list[str]:
    faults = []
    if sum(ticks(line.payment) for line in lines.values()):
        faults.append("the payments do not sum to zero")
    if lines and not community.links:
        total_kw = np.sum([line.trade_kw for line in lines.values()], axis=0)
        if np.abs(total_kw).max() > BALANCE_KW:
            faults.append("the trades do not sum to zero in every slot")
    for name, line in lines.items():
        for partner in line.trades.keys() | line.payments.keys():
            other = lines.get(partner)
            if (
                other is None
                or line.payments.get(partner, 0.0) != -other.payments.get(name, 0.0)
                or np.abs(np.add(line.trades.get(partner, 0.0), other.trades.get(name, 0.0))).max()
                > BALANCE_KW
            ):
                faults.append(f"{name!r} and {partner!r} do not have the same dealings with each other")
    return faults


def faults_of(agreement: Agreement, community: Community) -> list[str]:
    """Why this is not a binding agreement of the community; empty if it is."""
    terms, root = agreement.terms, agreement.root
    if terms.root() != root:
        return ["its terms do not match its root hash"]
    if faults := faults_of_terms(terms, community):
        return faults
    if agreement.format != terms.format:
        faults.append("its format is not that of its terms")
    if not community.key_of(None).signed(commitment(root), bytes.fromhex(agreement.house_signature)):
        faults.append("the house's signature is not valid")
    if agreement.signatures.keys() != terms.line_hashes.keys():
        return [*faults, "its signatures are not exactly those of its traders"]
    signed = consent(root)
    faults += [
        f"the signature of {name!r} is not valid"
        for name, signature in agreement.signatures.items()
        if not community.key_of(name).signed(signed, bytes.fromhex(signature))
    ]
    held = {"house": 0 if terms.sealed else line_count(terms), "trader": 1, "other": 0}[agreement.holder]
    if len(agreement.lines) != held or (agreement.holder != "house" and not line_count(terms)):
        faults.append("it does not hold the lines that its holder's copy should")
    for name, line in agreement.lines.items():
        faults += faults_of_line(name, line, terms, community)
    if not faults and agreement.holder == "house":
        faults += faults_of_balance(agreement.lines, community)
    return faults
