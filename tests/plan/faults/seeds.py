"""Run the simulation for any number of seeds, on every core: `python -m tests.plan.faults.seeds COUNT`."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

from gridpact.cli import use_one_thread


def run(seed, sealed):
    """What the schedule did, and the invariant that it broke, if any."""
    from tests.plan.faults.simulation import Simulation

    try:
        return {each for each in Simulation(seed, sealed=sealed).run().seen if isinstance(each, str)}, None
    except Exception as error:
        return set(), f"{type(error).__name__}: {error}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, help="by default one a core")
    parser.add_argument("--sealed", action="store_true", help="pools with sealed contracts")
    options = parser.parse_args()
    use_one_thread()
    seeds, seen, failures = range(options.first, options.first + options.count), Counter(), 0
    with ProcessPoolExecutor(options.workers) as workers:
        for seed, (events, failure) in zip(
            seeds, workers.map(run, seeds, repeat(options.sealed), chunksize=10), strict=True
        ):
            seen.update(events)
            if failure:
                failures += 1
                replay = f"python -m tests.plan.faults.simulation {seed}{' --sealed' * options.sealed}"
                print(
                    f"{replay}  # {failure:.200}",
                    flush=True,
                )
    print(", ".join(f"{event}: {count}" for event, count in sorted(seen.items())))
    print(f"{len(seeds)} schedules from seed {options.first}; {failures} broke an invariant.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
