import sys
import unicodedata
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Key
from gridpact.commands._roster import FirstDay, OwnState, first_day_of, session


def invite(
    community_file: CommunityFile,
    key: Key,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The newcomer, or a member whose key is lost.")
    ],
    trade_limit_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="The most that it may buy or sell in a slot.")
    ] = None,
    weight: Annotated[float | None, typer.Option(metavar="N", help='For sharing = "weights".')] = None,
    first_day: FirstDay = None,
    state: OwnState = None,
) -> None:
    """As the operator of a running house, print a one-time invitation."""
    wanted, name = first_day_of(first_day), unicodedata.normalize("NFC", name)
    with session(community_file, key, state) as house:
        text, place = house.invite(name, trade_limit_kw, weight, wanted)
        is_member = name in house.party.timeline.head.community.by_name
    what = f"replaces the key of the member {name}" if is_member else f"lets {name} join"
    print(
        f"This {what}, from {place.not_before} if the members consent. It works once, until "
        f"{place.valid_until}.\nSend it privately. Its holder runs: gridpact join INVITATION --out FOLDER\n",
        file=sys.stderr,
    )
    print(text)
