"""A small community that clears in a few rounds, in each topology."""

import datetime as dt
import hashlib
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite, prepare_site
from common.market.community import Community
from common.market.slots import Day
from common.protocol.keys import SecretKey

DATE = dt.date(2026, 6, 1)
TOPOLOGIES = ("bilateral", "links", "pool")
BUY, SELL = 0.30, 0.10
# Net load in kW, before and after noon. The hermit's trade limit is zero, so it never has a line.
NET_LOAD_KW = {"farm": (-12, -8), "mill": (6, 3), "school": (4, -2), "hermit": (1, 1)}
LIMIT_KW = {"farm": 20, "mill": 20, "school": 20, "hermit": 0}


def key_of(name):
    return SecretKey(hashlib.sha256(name.encode()).digest())


def net_load_kw(name):
    return [float(kw) for kw in NET_LOAD_KW[name] for _ in range(12)]


def site_tables(name):
    net_kw = net_load_kw(name)
    return {
        "grid": {"import_limit_kw": 30, "export_limit_kw": 30, "buy_price": BUY, "sell_price": SELL},
        "loads": [{"name": "base", "power_kw": [max(kw, 0.0) for kw in net_kw]}],
        "renewables": [{"name": "wind", "available_kw": [max(-kw, 0.0) for kw in net_kw]}],
    }


def grid_bill(name, trade_kw=(0.0,) * 24):
    """With no storage, what is not traded goes through the meter. This owes nothing to the solvers."""
    metered = (load - trade for load, trade in zip(net_load_kw(name), trade_kw, strict=True))
    return sum(kw * (BUY if kw > 0 else SELL) for kw in metered)


def community_of(limits_kw, topology, links=(), **market):
    return Community.model_validate(
        {
            "name": "village",
            "timezone": "Europe/Berlin",
            "currency": "EUR",
            "market": {"topology": "pool" if topology == "pool" else "bilateral"} | market,
            "house": {"public_key": str(key_of("house").public)},
            "members": [
                {"name": name, "trade_limit_kw": limit, "public_key": str(key_of(name).public)}
                for name, limit in limits_kw.items()
            ],
            "links": links,
        }
    )


@dataclass(frozen=True)
class Village:
    community: Community
    day: Day
    sites: dict[str, PreparedSite]


@cache
def village(topology, min_group_size=None, metered=False, sealed=False, excerpts=False):
    links = [
        {"between": ["farm", "mill"], "limit_kw": 5, "loss": 0.02, "fee_per_kwh": 0.01},
        {"between": ["farm", "school"]},
    ]
    community = community_of(
        LIMIT_KW,
        topology,
        links if topology == "links" else (),
        join_seconds=60,
        round_seconds=30,
        max_rounds=100,
        settlement="metered" if metered else "firm",
        contracts="sealed" if sealed else "open",
        copies="excerpts" if excerpts else "whole",
    )
    day = community.day(DATE)
    privacy = {"privacy": {"min_group_size": min_group_size}} if min_group_size else {}
    sites = {
        name: prepare_site(SiteSource(site_tables(name) | privacy, Path(), name), community, name, day, print)
        for name in community.names
    }
    return Village(community, day, sites)


def toml_text(tables):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + "}"
        return f"[{', '.join(map(inline, value))}]" if isinstance(value, list) else json.dumps(value)

    return "".join(f"{key} = {inline(value)}\n" for key, value in tables.items())


def community_file(community, folder):
    path = folder / "community.toml"
    path.write_text(toml_text(community.model_dump(mode="json", exclude_defaults=True)))
    return path
