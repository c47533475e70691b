"""How much of the central search's saving the rounds reach, where members have on/off decisions.

python -m benchmarks.switching
"""

import numpy as np

from tests.agents.site.random_sites import random_equipment
from tests.plan.market.bars import Case

COMMUNITIES, MEMBERS = 30, 5


def main() -> None:
    savings = []
    for seed in range(COMMUNITIES):
        rng = np.random.default_rng(seed)
        case = Case.of({f"home{number}": random_equipment(rng) for number in range(MEMBERS)}, topology="pool")
        savings.append([result["totals"]["saving"] for result in (case.clear(), case.central())])
    rounds, central = np.array(savings).T
    shares = rounds[central > 0] / central[central > 0]
    print(
        f"in all {rounds.sum() / central.sum():.1%}, median {np.median(shares):.1%}, least {shares.min():.1%}"
    )


if __name__ == "__main__":
    main()
