from gridpact.commands._options import CommunityFile, Date, Out


def central(community_file: CommunityFile, date: Date, out: Out) -> None:
    """Solve a day with everyone's data in one place, as a reference."""
    from common.community import load_community
    from common.files import make_folder
    from common.logs import log
    from common.slots import parse_date
    from gridpact.central import clear_centrally
    from gridpact.publishing import publish
    from gridpact.sites import prepare_sites, site_paths

    community = load_community(community_file)
    day = community.day(parse_date(date))
    sites = prepare_sites(site_paths(community, community_file), community, day, log.warning)
    make_folder(out)
    publish(clear_centrally(community, day, sites), out)
