"""A community file with one member added, removed or given another key. Comments and layout stay."""

from functools import lru_cache
from typing import Any

from common.market.community import parse_community
from common.protocol.changes import Change
from common.system.roster import Roster


@lru_cache(maxsize=8)
def _roster(text: str, address: str) -> Roster:
    return Roster(parse_community(text, "the roster after this change"), text, address)


def _document(roster: Roster) -> Any:
    import tomlkit  # a party whose roster never changes need not load it

    return tomlkit.parse(roster.text.rstrip("\n") + "\n")


def with_member(roster: Roster, change: Change, key: str, place: int) -> Roster:
    import tomlkit

    document = _document(roster)
    members = document["members"]
    entry: Any = tomlkit.table() if isinstance(members, tomlkit.items.AoT) else tomlkit.inline_table()
    entry.update(name=change.name, trade_limit_kw=change.trade_limit_kw, public_key=key)
    entry.update({"weight": change.weight} if change.weight else {})
    members.insert(min(place, len(members)), entry)
    return _roster(document.as_string(), roster.address)


def amended(roster: Roster, change: Change) -> Roster:
    """Raises InputError if the result is no valid community, as with a key that another party has."""
    community = roster.community
    if change.old_key is None:
        return with_member(roster, change, str(change.new_key), len(community.names))
    document, place = _document(roster), community.names.index(change.name)
    if change.new_key:
        document["members"][place]["public_key"] = change.new_key
        return _roster(document.as_string(), roster.address)
    del document["members"][place]
    for number, link in reversed(list(enumerate(community.links))):
        if change.name in link.between:
            del document["links"][number]
    return _roster(document.as_string(), roster.address)
