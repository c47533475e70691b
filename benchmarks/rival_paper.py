"""The paper's Algorithm 1, step 1, written the usual way in cvxpy.

    python benchmarks/rival_paper.py COMMUNITY RHO BEST_COST BEST_SAVING

RHO is a number or "1/k". The rival is told the optimum, and stops in the first round that comes within
0.1% of the best saving once what is unmatched is settled with the grid. No real stopping rule does better.
"""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from plain_sites import MARGIN_PER_KWH, read_sites


class Microgrid:
    def __init__(self, site: dict[str, Any], hours: float, partners: int) -> None:
        grid, slots = site["grid"], len(site["export_cap_kw"])
        imports, exports, output = (cp.Variable(slots, nonneg=True) for _ in range(3))
        self.trades = cp.Variable((partners, slots))
        net = cp.sum(self.trades, axis=0)
        self.cost = hours * (grid["buy_price"] @ imports - grid["sell_price"] * cp.sum(exports))
        surplus = output + imports - exports + net - site["loads"]["power_kw"]
        limits = [imports <= grid["import_limit_kw"], exports <= site["export_cap_kw"]]
        limits += [output <= site["renewables"]["available_kw"], cp.abs(net) <= site["trade_limit_kw"]]
        if battery := site.get("batteries"):
            charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
            stored = battery["charge_efficiency"] * charge - discharge / battery["discharge_efficiency"]
            level = battery["initial_kwh"] + hours * cp.cumsum(stored)
            limits += [
                charge / battery["charge_kw"] + discharge / battery["discharge_kw"] <= 1,
                cp.sum(stored) == 0,
            ]
            limits += [level <= battery["capacity_kwh"]]
            limits += [level >= (1 - battery["depth_of_discharge"]) * battery["capacity_kwh"]]
            self.cost += hours * battery["wear_per_kwh"] * cp.sum(charge + discharge)
            surplus += discharge - charge
        if flexible := site.get("flexible_loads"):
            power = cp.Variable(slots)
            limits += [power >= flexible["min_kw"], power <= flexible["max_kw"]]
            limits += [cp.sum(power) == flexible["preferred_kw"].sum()]
            self.cost += hours * flexible["discomfort"] * cp.sum_squares(power - flexible["preferred_kw"])
            surplus -= power
        self.rho, self.pull = cp.Parameter(nonneg=True), cp.Parameter((partners, slots))
        steering = self.rho / 2 * cp.sum_squares(self.trades) - cp.sum(cp.multiply(self.pull, self.trades))
        self.margin = MARGIN_PER_KWH / 2 * hours * cp.norm1(net)
        self.problem = cp.Problem(cp.Minimize(self.cost + self.margin + steering), [*limits, surplus == 0])


def main(path: str, rule: str, best_cost: str, best_saving: str) -> None:
    hours, sites = read_sites(Path(path))
    count, slots = len(sites), len(sites[0]["export_cap_kw"])
    microgrids = [Microgrid(site, hours, count - 1) for site in sites]
    buy = np.max([site["grid"]["buy_price"] for site in sites], axis=0)
    sell = min(site["grid"]["sell_price"] for site in sites)
    trades, targets, multipliers = (np.zeros((count, count, slots)) for _ in range(3))
    for number in itertools.count(1):
        rho = 1 / number if rule == "1/k" else float(rule)
        for own, microgrid in enumerate(microgrids):
            others = np.arange(count) != own
            microgrid.rho.value = rho
            microgrid.pull.value = rho * targets[own, others] + multipliers[own, others]
            microgrid.problem.solve(warm_start=True)
            trades[own, others] = microgrid.trades.value
        one_way = rho * trades - multipliers
        targets = (one_way - one_way.transpose(1, 0, 2)) / (2 * rho)
        multipliers += rho * (targets - trades)
        unmatched = trades.sum(axis=(0, 1))
        cost = (
            sum(each.cost.value for each in microgrids)
            + hours * np.where(unmatched > 0, buy, sell) @ unmatched
        )
        if abs(cost - float(best_cost)) <= 1e-3 * float(best_saving):
            # Each round, a member sends its trades and gets targets and multipliers back.
            print(json.dumps({"rounds": number, "cost": cost, "bytes": number * 3 * (count - 1) * slots * 8}))
            return


if __name__ == "__main__":
    main(*sys.argv[1:])
