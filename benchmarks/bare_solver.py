"""Clarabel's own time on the joint schedule, with no start-up, files or modelling: the limit for any tool.

python benchmarks/bare_solver.py COMMUNITY
"""

import json
import sys
from pathlib import Path

import cvxpy as cp
from plain_sites import read_sites
from rival_paper import Microgrid


def main(path: str) -> None:
    hours, sites = read_sites(Path(path))
    microgrids = [Microgrid(site, hours, 1) for site in sites]
    cost = cp.sum([each.cost for each in microgrids])
    limits = [limit for each in microgrids for limit in each.problem.constraints]
    balance = cp.sum([each.trades for each in microgrids]) == 0
    problem = cp.Problem(cp.Minimize(cost + cp.sum([each.margin for each in microgrids])), [*limits, balance])
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        sys.exit(f"Clarabel ended with {problem.status}")
    print(json.dumps({"cost": cost.value, "seconds": problem.solver_stats.solve_time}))


if __name__ == "__main__":
    main(*sys.argv[1:])
