"""Every member's site at once, for the commands that may see them all."""

from collections.abc import Callable, Mapping
from pathlib import Path

from agents.prepare import PreparedSite, prepare_site
from agents.site import SiteSource
from common.community import Community
from common.errors import InputError
from common.slots import Day


def site_paths(community: Community, community_file: Path, only: str | None = None) -> dict[str, Path]:
    members = community.members if only is None else [community.member(only)]
    missing = [
        f"{community_file}: members[{member.name!r}].site is missing; a local run needs every site"
        for member in members
        if member.site is None
    ]
    if missing:
        raise InputError(*missing)
    return {member.name: community_file.parent / str(member.site) for member in members}


def prepare_member(
    source: Path | SiteSource, community: Community, name: str, day: Day, warn: Callable[[str], None]
) -> PreparedSite:
    try:
        source = SiteSource.read(source) if isinstance(source, Path) else source
        return prepare_site(source, community, name, day, warn)
    except InputError as error:
        raise error.within(name) from None


def prepare_sites(
    sources: Mapping[str, Path | SiteSource], community: Community, day: Day, warn: Callable[[str], None]
) -> dict[str, PreparedSite]:
    """An InputError lists the faults of all sites."""
    prepared, problems = {}, list[str]()
    for name, source in sources.items():
        try:
            prepared[name] = prepare_member(source, community, name, day, warn)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return prepared
