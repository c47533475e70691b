from gridpact.commands._options import CommunityFile, Date, Out


def central(community_file: CommunityFile, date: Date, out: Out) -> None:
    """Solve a day with everyone's data in one place, as a reference."""
    from common.market.community import load_community
    from common.market.slots import parse_date
    from common.system.files import make_folder
    from common.system.logs import log
    from gridpact.local.publishing import publish
    from gridpact.local.sites import prepare_sites, site_paths
    from gridpact.reference.clearing import clear_centrally

    community = load_community(community_file)
    day = community.day(parse_date(date))
    sites = prepare_sites(site_paths(community, community_file), community, day, log.warning)
    make_folder(out)
    publish(clear_centrally(community, day, sites), out)
