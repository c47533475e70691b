"""The joint schedule in PyPSA with HiGHS: one solve, with no stand-alone costs and no payments.

python benchmarks/rival_pypsa.py COMMUNITY
"""

import json
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from plain_sites import MARGIN_PER_KWH, read_sites

# Of the open solvers that PyPSA takes, HiGHS and SCIP solve QPs. HiGHS's interior-point method is several
# times faster here than SCIP or its own default, and with its default linear system or ordering it stalls.
SOLVER = {"solver_name": "highs", "solver": "hipo", "io_api": "direct"}
SOLVER |= {"hipo_system": "augmented", "hipo_ordering": "amd"}


def main(path: str) -> None:
    logging.disable(logging.WARNING)
    hours, sites = read_sites(Path(path))
    slots = len(sites[0]["export_cap_kw"])
    network = pypsa.Network()
    network.set_snapshots(range(slots))
    network.snapshot_weightings = network.snapshot_weightings * hours
    network.add("Bus", ["pool", *(site["name"] for site in sites)])

    def add(component: str, role: str, keys: Any, having: str = "grid") -> None:
        """One component for each site that has the table, in a single call."""
        rows = {f"{site['name']} {role}": keys(site, site[having]) for site in sites if having in site}
        if rows:
            columns = {
                key: {name: row[key] for name, row in rows.items()} for key in next(iter(rows.values()))
            }
            frames = {
                key: pd.DataFrame(values, network.snapshots)
                if np.ndim(next(iter(values.values())))
                else pd.Series(values)
                for key, values in columns.items()
            }
            network.add(component, list(rows), **frames)

    def generator(site: Any, low: Any, high: Any, **more: Any) -> dict[str, Any]:
        return {"bus": site["name"], "p_nom": 1.0, "p_min_pu": low, "p_max_pu": high, **more}

    def link(site: Any, start: str, end: str) -> dict[str, Any]:
        return {
            "bus0": start,
            "bus1": end,
            "p_nom": site["trade_limit_kw"],
            "marginal_cost": MARGIN_PER_KWH / 2,
        }

    def shift(site: Any, load: Any) -> dict[str, Any]:
        low, high = load["preferred_kw"] - load["max_kw"], load["preferred_kw"] - load["min_kw"]
        return generator(
            site, low, high, marginal_cost_quadratic=load["discomfort"], e_sum_min=0.0, e_sum_max=0.0
        )

    def store(site: Any, battery: Any) -> dict[str, Any]:
        usable = battery["depth_of_discharge"] * battery["capacity_kwh"]
        start = battery["initial_kwh"] - (battery["capacity_kwh"] - usable)
        round_trip = battery["charge_efficiency"] * battery["discharge_efficiency"]
        return {
            "bus": site["name"],
            "p_nom": battery["discharge_kw"],
            "max_hours": usable / battery["discharge_kw"],
            "efficiency_store": battery["charge_efficiency"],
            "efficiency_dispatch": battery["discharge_efficiency"],
            "state_of_charge_initial": start,
            "state_of_charge_set": np.append(np.full(slots - 1, np.nan), start),
            # The day ends where it began, so the wear of charging can be put on what is discharged.
            "marginal_cost": battery["wear_per_kwh"] * (1 + 1 / round_trip),
        }

    add("Load", "base", lambda site, load: {"bus": site["name"], "p_set": load["power_kw"]}, "loads")
    add(
        "Load",
        "wish",
        lambda site, load: {"bus": site["name"], "p_set": load["preferred_kw"]},
        "flexible_loads",
    )
    add("Generator", "shift", shift, "flexible_loads")
    add("Generator", "plant", lambda site, plant: generator(site, 0.0, plant["available_kw"]), "renewables")
    add(
        "Generator",
        "import",
        lambda s, grid: generator(s, 0.0, grid["import_limit_kw"], marginal_cost=grid["buy_price"]),
    )
    add(
        "Generator",
        "export",
        lambda s, grid: generator(s, -s["export_cap_kw"], 0.0, marginal_cost=grid["sell_price"]),
    )
    add("StorageUnit", "battery", store, "batteries")
    add("Link", "buys", lambda site, _: link(site, "pool", site["name"]))
    add("Link", "sells", lambda site, _: link(site, site["name"], "pool"))
    _, condition = network.optimize(**SOLVER, log_to_console=False)
    if condition != "optimal":
        sys.exit(f"HiGHS ended with {condition}")
    margin = MARGIN_PER_KWH / 2 * hours * network.links_t.p0.to_numpy().sum()
    print(json.dumps({"cost": network.objective - margin}))


if __name__ == "__main__":
    main(*sys.argv[1:])
