"""What masking adds to a whole run of a pool.

The product cannot run without masks, so the baseline is the same command with the masks, their keys and
the fixed-point numbers patched out.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from measuring import SHARED, compile_sources, measure, require


def run_command(masked: bool) -> None:
    from gridpact.cli import main, use_one_thread

    use_one_thread()
    import numpy as np

    from clearinghouse.rounds import attempt
    from common.protocol.masking import Masks

    def plain(_masks: Any, values: Any, _request: Any) -> bytes:
        return bytes(values.tobytes())

    if not masked:
        Masks.__init__ = lambda *_: None
        Masks.hide = plain
        attempt.FIELD_BYTES = 8
        attempt.neighbours = lambda *_: []
        attempt.unmasked_total = lambda answers: np.sum(
            [np.frombuffer(raw) for raw in sorted(answers)], axis=0
        )
    main()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--community", type=Path, default=SHARED / "cases" / "pool-30" / "community.toml")
    parser.add_argument("--date", default="2016-04-29")
    parser.add_argument("--pairs", type=int, default=5)
    options = parser.parse_args()
    require(options.community)
    compile_sources()
    seconds: dict[str, list[float]] = {"masked": [], "plain": []}
    with tempfile.TemporaryDirectory() as out:
        for _ in range(options.pairs):
            for mode, times in seconds.items():
                run = measure(
                    [
                        sys.executable,
                        __file__,
                        mode,
                        "run",
                        options.community,
                        "--date",
                        options.date,
                        "--out",
                        out,
                    ],
                    600,
                )
                assert run.failure is None, run.failure
                times.append(run.seconds)
                rounds = run.output.splitlines()[-1]
                print(f"{mode}: {run.seconds:.2f} s. {rounds}")
    masked, plain = map(statistics.median, seconds.values())
    print(
        f"medians: {masked:.2f} s with masks and {plain:.2f} s without; masking adds {masked / plain - 1:.1%}"
    )


if __name__ == "__main__":
    if sys.argv[1:2] in (["masked"], ["plain"]):
        run_command(sys.argv.pop(1) == "masked")
    else:
        main()
