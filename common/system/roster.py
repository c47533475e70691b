"""What the house and an agent both need before they open a socket."""

import os
from dataclasses import dataclass
from pathlib import Path

from common.errors import InputError, gather
from common.market.community import Community, cautions, parse_community
from common.protocol.keys import PublicKey, SecretKey
from common.system.logs import log
from common.system.tomlfile import read_text

UNMASKED = (
    "this market runs unmasked: the house reads every member's proposals, and so the shape of its load. "
    'For privacy, set topology = "pool" and contracts = "sealed" under [market]'
)


@dataclass(frozen=True)
class Roster:
    """A community file that has all that separate machines need."""

    community: Community
    text: str
    address: str

    @staticmethod
    def read(path: Path) -> "Roster":
        text = read_text(path)
        community = parse_community(text, str(path))
        problems = []
        if community.house.address is None:
            problems.append('house.address is missing; give it as "tcp://host:port"')
        try:
            gather((None, *community.names), community.key_of)
        except InputError as error:
            problems += error.problems
        if problems:
            raise InputError(*problems).within(str(path))
        for caution in cautions(community):
            log.warning(caution)
        if not community.is_pool:
            log.warning(UNMASKED)
        return Roster(community, text, str(community.house.address))

    @property
    def keys(self) -> dict[str, PublicKey]:
        return {name: self.community.key_of(name) for name in self.community.names}


def load_key(path: Path) -> SecretKey:
    key = SecretKey.load(path)
    if os.name == "posix" and path.stat().st_mode & 0o007:
        log.warning(f"other users can read the secret key {path}; run chmod 600 on it")
    return key


def next_key_file(path: Path) -> Path:
    """Where a new key waits for its day."""
    return path.with_name(f"{path.name}.next")


def load_keys(path: Path) -> list[SecretKey]:
    return [load_key(path), *([load_key(next_key_file(path))] if next_key_file(path).exists() else [])]


def key_for(roster: Roster, keys: list[SecretKey]) -> SecretKey:
    """The one that is on the roster, or else the first."""
    listed = {member.public_key for member in roster.community.members}
    return next((key for key in keys if str(key.public) in listed), keys[0])
