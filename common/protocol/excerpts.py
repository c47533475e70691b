"""Terms of which a member can check its own part, without the parts of all the others.

A member's *row* is what the terms say of it. Under `copies = "excerpts"` the rows are the leaves of a Merkle
tree, and the root that all sign covers the tree's top and the witnesses' rows. An *excerpt* is the terms
with only those rows and its holder's, and the branch from that to the top. It has the same root.
"""

import hashlib
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar

from common.errors import ProtocolError
from common.market.community import Community
from common.protocol.groups import Absences, absences, group_without, witnesses_of
from common.protocol.records import Count, Hash, Record, fingerprint
from common.protocol.seals import Sealing

_NO_NODE = bytes(32)  # beside the last of an odd number


class Panel(Record):
    """What an excerpt says of the rows that it leaves out."""

    absent: Absences  # from the terms' members
    witnesses: list[str]  # who get the whole
    members: Count
    lines: Count


class Branch(Record):
    member: str
    place: Count  # of its leaf
    hashes: list[Hash]  # beside the way to the top, from the leaf up


class Rows(Protocol):
    """The terms of an agreement or of a settlement."""

    @property
    def date(self) -> str: ...
    @property
    def members(self) -> list[str]: ...
    @property
    def line_hashes(self) -> dict[str, str]: ...
    @property
    def sealed(self) -> Sealing | None: ...
    @property
    def panel(self) -> Panel | None: ...
    @property
    def branch(self) -> Branch | None: ...
    def model_copy(self, *, update: Mapping[str, Any]) -> Self: ...
    def model_dump(self) -> dict[str, Any]: ...


_Terms = TypeVar("_Terms", bound=Rows)


def panel_for(community: Community, date: str, members: Sequence[str], lines: int) -> Panel | None:
    if not community.has_excerpts:
        return None
    return Panel(
        absent=absences(community.names, members),
        witnesses=list(witnesses_of(tuple(members), community.digest, date)),
        members=len(members),
        lines=lines,
    )


def _joined(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"gridpact node 1" + left + right).digest()


class _Tree:
    def __init__(self, terms: Rows) -> None:
        self.terms = terms
        self.seats = {name: seat for seat, name in enumerate(terms.members)}
        self.places = {name: place for place, name in enumerate(sorted({*self.seats, *terms.line_hashes}))}
        self.levels = [[self._leaf(name) for name in self.places] or [_NO_NODE]]
        while len(level := self.levels[-1]) > 1:
            level += [_NO_NODE] * (len(level) % 2)
            self.levels.append(list(map(_joined, level[::2], level[1::2])))

    def _leaf(self, name: str) -> bytes:
        terms, seat = self.terms, self.seats.get(name)
        sealed = terms.sealed.row(seat) if terms.sealed and seat is not None else []
        row = [name, seat is not None, terms.line_hashes.get(name), *sealed]
        return bytes.fromhex(fingerprint("gridpact row 1", row))

    def branch(self, name: str) -> Branch:
        place = self.places[name]
        hashes = [level[place >> height ^ 1].hex() for height, level in enumerate(self.levels[:-1])]
        return Branch(member=name, place=place, hashes=hashes)

    def top(self) -> bytes:
        if (branch := self.terms.branch) is None:
            return self.levels[-1][0]
        node = self._leaf(branch.member)
        for height, other in enumerate(map(bytes.fromhex, branch.hashes)):
            node = _joined(other, node) if branch.place >> height & 1 else _joined(node, other)
        return node


# The house cuts an excerpt for each member from the same terms, which are too long to look up by value.
_recent_trees: deque[_Tree] = deque(maxlen=4)


def _tree_of(terms: Rows) -> _Tree:
    if terms.branch:
        return _Tree(terms)
    if (tree := next((each for each in tuple(_recent_trees) if each.terms is terms), None)) is None:
        _recent_trees.append(tree := _Tree(terms))
    return tree


def _cut(terms: _Terms, tree: _Tree, names: Collection[str], branch: Branch | None) -> _Terms:
    seats = sorted(tree.seats[name] for name in names if name in tree.seats)
    rows = {
        "members": [terms.members[seat] for seat in seats],
        "line_hashes": {name: terms.line_hashes[name] for name in sorted(names) if name in terms.line_hashes},
        "sealed": terms.sealed and terms.sealed.cut(seats),
    }
    return terms.model_copy(update=rows | {"branch": branch})


def root_of(terms: Rows, purpose: str) -> str:
    top = {}
    if terms.panel:
        tree, branch, kept = _tree_of(terms), terms.branch, set(terms.panel.witnesses)
        if branch:  # a row that neither the branch nor a witness accounts for must change the root
            kept |= tree.places.keys() - {branch.member}
        terms, top = _cut(terms, tree, kept, None), {"top": tree.top().hex()}
    return fingerprint(purpose, terms.model_dump() | {"line_hashes": sorted(terms.line_hashes.items())} | top)


def excerpt_for(terms: _Terms, name: str) -> _Terms:
    """What a member gets of these terms, which may be the whole."""
    if terms.panel is None or terms.branch or name in (witnesses := terms.panel.witnesses):
        return terms
    tree = _tree_of(terms)
    # One that has no row needs only the top, to which any branch leads.
    if (own := name if name in tree.places else next(iter(witnesses), None)) is None:
        return terms
    return _cut(terms, tree, {own, *witnesses}, tree.branch(own))


def among(signatures: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    return {name: signatures[name] for name in names if name in signatures}


def takes_part(terms: Rows, name: str) -> bool:
    return name in (_tree_of(terms).seats if terms.panel else terms.members)


def group_of(terms: Rows, community: Community) -> list[str]:
    """All members of valid terms, also those whom an excerpt leaves out."""
    return group_without(community.names, terms.panel.absent) if terms.panel else terms.members


def member_count(terms: Rows) -> int:
    return terms.panel.members if terms.panel else len(terms.members)


def line_count(terms: Rows) -> int:
    return terms.panel.lines if terms.panel else len(terms.line_hashes)


def is_cut_short_for(terms: Rows, name: str) -> bool:
    """Whether this is another's excerpt, or an excerpt where the member is owed the whole."""
    return bool(
        terms.panel and terms.branch and (name in terms.panel.witnesses or terms.branch.member != name)
    )


def counts_its_rows(terms: Rows) -> bool:
    """What can be told with no community file. The root does not cover a row that comes twice."""
    if (panel := terms.panel) is None:
        return terms.branch is None
    counts = len(terms.members), len(terms.line_hashes)
    return len(set(terms.members)) == counts[0] and (
        bool(terms.branch) or counts == (panel.members, panel.lines)
    )


def faults_of_panel(terms: Rows, community: Community) -> list[str]:
    if community.has_excerpts != bool(terms.panel) or (terms.branch and not terms.panel):
        return ["it is made for excerpts where the community's copies are whole, or the reverse"]
    if (panel := terms.panel) is None:
        return []
    try:
        group = group_of(terms, community)
    except ProtocolError as error:
        return [f"it names {error}"]
    if terms.branch:
        shown, lines = {terms.branch.member, *panel.witnesses}, panel.lines
    else:
        shown, lines = set(group), len(terms.line_hashes)
    if panel != panel_for(community, terms.date, group, lines) or terms.members != [
        name for name in group if name in shown
    ]:
        return ["its members or witnesses are not those of its group"]
    return []
