"""Pools whose members get excerpts, and who holds what in them."""

import hashlib
import math

from common.market.community import parse_community

EXCERPTS = 'copies = "excerpts"\n'
DAYS = "2026-03-02", "2026-03-03", "2026-03-04"


def community_of(pool):
    return parse_community(pool.text, "community.toml")


def roles(pool, date=DAYS[0]):
    """The witnesses and the others, by the lot that docs/reference/protocol.md gives."""
    digest = community_of(pool).digest
    drawn = sorted(
        pool.names,
        key=lambda name: hashlib.sha256(f"gridpact witness 1 {digest} {date} {name}".encode()).digest(),
    )
    count = math.ceil(math.log2(len(drawn)))
    return drawn[:count], drawn[count:]


def plain_trader(pool, date=DAYS[0]):
    """One that is no witness."""
    return next(name for name in roles(pool, date)[1] if name != "hermit")


def told(pool, name, kind):
    return [
        each for member, is_sender, each in pool.wire if (member, is_sender, each.type) == (name, False, kind)
    ]
