"""How a member takes up an invitation, in any stage."""

from collections.abc import Sequence

from common.errors import ProtocolError
from common.market.community import Community
from common.protocol.groups import group_without
from common.protocol.masking import Seat
from common.protocol.messages import MAX_ATTEMPTS, Invite, Ready

MAX_ANSWERED = 2 * MAX_ATTEMPTS  # a house that restarts counts its attempts afresh
SMALLEST_PRIVATE_POOL = 3
_MEMBERS_A_SECOND = 2000  # well below what a house hears and answers


def spelt_out(community: Community, name: str, invite: Invite) -> Invite:
    """The invitation with its members by name. They must be of the roster, and include this one."""
    if community.has_excerpts != (invite.absent is not None) or (community.has_excerpts and invite.members):
        raise ProtocolError("an invitation that is not in the form that market.copies asks for")
    if invite.absent is not None:
        invite = invite.model_copy(update={"members": group_without(community.names, invite.absent)})
    members, present = invite.members, set(invite.members)
    if name not in present or members != [each for each in community.names if each in present]:
        raise ProtocolError("an invitation whose members are not those of the roster")
    return invite


def first_pause(community: Community, least_seconds: float) -> float:
    """Before asking a quiet house again. A large pool's round takes a while, and longer if all ask."""
    return max(least_seconds, len(community.names) / _MEMBERS_A_SECOND)


def least_group_size(community: Community, min_group_size: int | None) -> int:
    return min_group_size or (min(SMALLEST_PRIVATE_POOL, len(community.names)) if community.is_pool else 1)


def too_small(community: Community, members: Sequence[str], min_group_size: int | None) -> str | None:
    """The reason to stay out of this group, if there is one."""
    least = least_group_size(community, min_group_size)
    reason = f"only {len(members)} members take part, and privacy.min_group_size asks for {least}"
    return reason if len(members) < least else None


def get_ready(seat: Seat) -> Ready:
    return Ready(date=seat.invite.date, attempt=seat.invite.attempt, step=0, nonce=seat.nonce)
