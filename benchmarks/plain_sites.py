"""The benchmark's files as plain numbers, for the rivals, which load nothing of gridpact."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

MARGIN_PER_KWH = 0.001


def read_sites(path: Path) -> tuple[float, list[dict[str, Any]]]:
    """The slot's length in hours, and each site's tables with arrays in place of files."""
    community = tomllib.loads(path.read_text())
    sites = []
    for member in community["members"]:
        table = np.genfromtxt(path.with_name(f"{member['name']}.csv"), delimiter=",", names=True)

        def resolve(node: Any, table: np.ndarray = table) -> Any:
            if isinstance(node, list):
                return resolve(node[0])
            if isinstance(node, dict):
                if "file" in node:
                    return table[node["column"]] * node["scale"]
                return {key: resolve(value) for key, value in node.items()}
            return node

        site = resolve(tomllib.loads(path.with_name(member["site"]).read_text())) | member
        plant_kw = site["renewables"]["available_kw"] + site.get("batteries", {}).get("discharge_kw", 0)
        sites.append(site | {"export_cap_kw": np.minimum(plant_kw, site["grid"]["export_limit_kw"])})
    return community["slot_minutes"] / 60, sites
