"""What the sums before and after a member leaves show of it: python -m tests.steer.leaving

Joining is the same, backwards. The house knows who left, and sees ten ticks on each side. Nobody's flow
changes meanwhile, which is the worst case. It has a linear estimate of the leaver's net load, fitted on two
thirds of the trials with their true answers. The figure is that estimate's correlation in the other third.
"""

import numpy as np

from agents.steer.blinding import LadderBlinding
from common.market.live import STEPS, clear
from tests.steer.market import TYPICAL, home_bid, total_of

TICKS, RUN = 10, 8
VIEWS = ("the price", "the price and blinded sums", "the price and true sums")


def by_runs(values):
    return values[: STEPS // RUN * RUN].reshape(-1, RUN).mean(axis=1)


def seen(bids, names, secret, first_tick):
    total = total_of(bids)
    price = [clear(total, TYPICAL).price_per_kwh]
    blinded = np.array(
        [LadderBlinding(secret, names, 0, first_tick + tick).blind(total)[:STEPS] for tick in range(TICKS)]
    )
    signs = np.sign(blinded[0])
    sizes = signs * np.log2(np.abs(blinded) + (blinded == 0)).mean(axis=0)
    return [
        np.array(price),
        np.concatenate([price, by_runs(signs), by_runs(sizes)]),
        np.concatenate([price, by_runs(total.demand_kw)]),
    ]


def correlations(members, trials, seed=0):
    rng, names = np.random.default_rng(seed), [f"m{number}" for number in range(members)]
    flows, changes = [], []
    for _ in range(trials):
        flows_kw = rng.uniform(-3, 3, members)
        bids = [home_bid(kw, rng.uniform(1, 5), rng.uniform(0.13, 0.27)) for kw in flows_kw]
        secret = rng.bytes(32)
        before, after = seen(bids, names, secret, 0), seen(bids[1:], names[1:], secret, TICKS)
        flows.append(flows_kw[0])
        changes.append([np.append(one - other, 1.0) for one, other in zip(before, after, strict=True)])
    cut, found = 2 * trials // 3, {}
    for view, rows in zip(VIEWS, zip(*changes, strict=True), strict=True):
        weights = np.linalg.lstsq(np.array(rows[:cut]), flows[:cut], rcond=1e-9)[0]
        found[view] = float(np.corrcoef(np.array(rows[cut:]) @ weights, flows[cut:])[0, 1])
    return found


if __name__ == "__main__":
    for size in (5, 20, 100):
        print(size, "members:", {view: round(value, 2) for view, value in correlations(size, 3000).items()})
