"""What the house remembers of a day, and what follows from that for a member that asks.

A ledger may have been restored, so its silence does not prove that a root was never agreed. But an agreement
matters only once a member holds it. The house therefore releases a signature when every member of that
attempt has since called without the agreement, and otherwise says that it cannot tell.
"""

from collections.abc import Container
from dataclasses import dataclass, field

from common.market.community import Community
from common.protocol.agreement import Agreement, release
from common.protocol.excerpts import takes_part
from common.protocol.keys import SecretKey
from common.protocol.messages import BROKEN_OFF, Agreed, Closed, Pledged, Released, Undecided

LOST = "this day was agreed, but the ledger has lost it and no member has brought its copy yet"
_MOST_NAMED = 10  # in one reason


@dataclass
class DayRecord:
    attempt: int = 0
    agreement: Agreement | None = None  # one that is being recovered may still lack lines
    failure: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    informed: set[str] = field(default_factory=set)
    # For each member, the attempt up to which it is known to hold no agreement.
    empty_handed: dict[str, int] = field(default_factory=dict)


def verdict(record: DayRecord, date: str, name: str) -> Agreed | Closed:
    """What a member is told about a day that is over, or over for it."""
    if record.agreement and takes_part(record.agreement.terms, name):
        return Agreed(date=date, agreement=record.agreement.copy_for(name))
    reason = f"the house left this member out: {record.left_out[name]}" if name in record.left_out else None
    # An agent of the first release takes `closed` as its release, so it must cover no attempt in doubt.
    attempt = 0 if record.failure in (BROKEN_OFF, LOST) else record.attempt
    return Closed(date=date, attempt=attempt, reason=reason or record.failure or "the day is closed")


def answer_pledge(
    record: DayRecord,
    name: str,
    pledged: Pledged,
    heard: Container[str],
    community: Community,
    key: SecretKey,
) -> Agreed | Closed | Released | Undecided:
    """`heard` holds those who have called this run of the house without an agreement for the day."""
    if record.agreement and record.agreement.root == pledged.root:
        return verdict(record, pledged.date, name)
    members = set(
        pledged.members.decode(errors="replace").split("\n") if pledged.members else community.names
    )
    members -= set((pledged.absent or b"").decode(errors="replace").split("\n"))
    members -= {name, *(record.agreement.terms.members if record.agreement else ())}  # who joined another
    unheard = [
        other
        for other in community.names
        if other in members and other not in heard and record.empty_handed.get(other, -1) < pledged.attempt
    ]
    if not unheard:
        signature = key.sign(release(pledged.root, name)).hex()
        return Released(date=pledged.date, root=pledged.root, signature=signature)
    who = ", ".join(unheard[:_MOST_NAMED]) + " and others" * (len(unheard) > _MOST_NAMED)
    reason = f"the house cannot tell whether attempt {pledged.attempt} was agreed until it hears from {who}"
    return Undecided(date=pledged.date, root=pledged.root, reason=reason)


def learn(record: DayRecord, copy: Agreement) -> bool:
    """Take in a member's verified copy. Returns whether it held anything new."""
    known, copy = record.agreement, copy.for_the_house()
    if known and (known.root != copy.root or copy.lines.keys() <= known.lines.keys()):
        return False
    whole, lines = known or copy, (known.lines if known else {}) | copy.lines
    if whole.terms.branch:
        return False
    in_order = {name: lines[name] for name in whole.terms.line_hashes if name in lines}
    record.agreement = whole.model_copy(update={"holder": "house", "lines": in_order})
    record.attempt, record.failure, record.left_out = max(record.attempt, copy.terms.attempt), None, {}
    return True
