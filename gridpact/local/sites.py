"""Every member's site at once, for the commands that may see them all."""

from collections.abc import Callable, Mapping
from pathlib import Path

from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite, prepare_member
from common.errors import InputError, gather
from common.market.community import Community
from common.market.slots import Day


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


def chosen_sites(
    community: Community, community_file: Path, name: str | None, site: Path | None
) -> dict[str, Path]:
    """What --name and --site ask for."""
    if site and not name:
        raise InputError("--site needs --name, to say whose site it is")
    return (
        {community.member(name).name: site} if name and site else site_paths(community, community_file, name)
    )


def read_sources(sites: Mapping[str, Path | SiteSource]) -> dict[str, SiteSource]:
    """Read each site file once, so that an edit during a study cannot split it in two."""
    return gather(sites, lambda name: SiteSource.of(name, sites[name]))


def prepare_sites(
    sources: Mapping[str, Path | SiteSource], community: Community, day: Day, warn: Callable[[str], None]
) -> dict[str, PreparedSite]:
    return gather(sources, lambda name: prepare_member(sources[name], community, name, day, warn))
