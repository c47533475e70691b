"""Naming a group in few bytes, and choosing its witnesses, where members get excerpts."""

import hashlib
import heapq
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import compress
from typing import Annotated

import numpy as np
from pydantic import Field

from common.errors import ProtocolError
from common.market.community import MAX_POOL_MEMBERS

# A bit for each member of the roster, in hex. It ends with the last that is set, so a full house takes none.
Absences = Annotated[str, Field(pattern=r"^([0-9a-f]{2})*$", max_length=MAX_POOL_MEMBERS // 4)]


def absences(roster: Sequence[str], group: Iterable[str]) -> str:
    present = set(group)
    bits = np.packbits([name not in present for name in roster], bitorder="little")
    return bits.tobytes().rstrip(b"\0").hex()


def group_without(roster: Sequence[str], absent: str) -> list[str]:
    raw = bytes.fromhex(absent)
    if int.from_bytes(raw, "little").bit_length() > len(roster):
        raise ProtocolError("a group that does not fit the roster")
    bits = np.unpackbits(np.frombuffer(raw.ljust(len(roster) // 8 + 1, b"\0"), np.uint8), bitorder="little")
    return list(compress(roster, (bits == 0).tolist()))


@lru_cache(maxsize=4)  # agents that share a process all ask the same
def witnesses_of(group: tuple[str, ...], community_digest: str, date: str) -> tuple[str, ...]:
    """⌈log₂ M⌉ members and at least one, by lot.

    The digest covers every name, so none can be made up to win a given day: it would change all the lots.
    """

    def lot(name: str) -> bytes:
        return hashlib.sha256(f"gridpact witness 1 {community_digest} {date} {name}".encode()).digest()

    return tuple(heapq.nsmallest(max(1, (len(group) - 1).bit_length()), group, key=lot))
