"""Communities of the Python API from plain tables."""

import gridpact


def community(sites, timezone="Europe/Berlin", slot_minutes=60, transformer=None, **market):
    members = [{"name": name, "trade_limit_kw": 100, "site": site} for name, site in sites.items()]
    return gridpact.Community(
        name="test",
        timezone=timezone,
        currency="EUR",
        slot_minutes=slot_minutes,
        members=members,
        market=market,
        transformer=transformer,
    )
