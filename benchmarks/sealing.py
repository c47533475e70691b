"""What sealing adds to a whole run of a pool: the same day with open and with sealed contracts, by turns."""

import argparse
import statistics
import tempfile
from pathlib import Path

from communities import DATE, write_community
from measuring import GRIDPACT, SHARED, compile_sources, measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data")
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--slots", type=int, nargs="+", default=[24, 96])
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    compile_sources()
    for slots in options.slots:
        with tempfile.TemporaryDirectory() as scratch:
            files = {"open": write_community(Path(scratch), options.data, options.members, slots)}
            files["sealed"] = files["open"].with_name("sealed.toml")
            files["sealed"].write_text(
                files["open"].read_text().replace("[market]\n", '[market]\ncontracts = "sealed"\n')
            )
            seconds: dict[str, list[float]] = {"open": [], "sealed": []}
            for _ in range(options.pairs):
                for contracts, file in files.items():
                    run = measure(
                        [GRIDPACT, "run", file, "--date", DATE, "--out", Path(scratch) / "out"], 900
                    )
                    assert run.failure is None, run.failure
                    seconds[contracts].append(run.seconds)
                    kilobytes = run.loopback_bytes / options.members / 1000
                    print(
                        f"{slots} slots, {contracts}: {run.seconds:.2f} s, {kilobytes:.0f} kB a member",
                        flush=True,
                    )
        plain, sealed = map(statistics.median, seconds.values())
        print(
            f"{slots} slots: medians {plain:.2f} s open and {sealed:.2f} s sealed, {sealed / plain - 1:+.1%}"
        )


if __name__ == "__main__":
    main()
