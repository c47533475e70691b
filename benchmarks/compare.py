"""gridpact against the paper's algorithm, the central solve and PyPSA, in one run and at one accuracy.

    make benchmark

Prints a Markdown table and draws the scaling plot. A rival that runs out of time is not tried on larger
communities. Last comes the case `pool-30`, by turns with `central`.
"""

import argparse
import json
import statistics
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from communities import DATE, write_community
from measuring import GRIDPACT, SHARED, compile_sources, measure, require

HERE = Path(__file__).parent
FIXED_RHOS = ("0.01", "0.001", "0.0001")  # best first, as a rule: later ones get no more time than it took
MOST_BILATERAL = MOST_FOR_RIVALS = 100
LIMIT_SECONDS = 400  # for all but the paper's algorithm
CASE_TURNS = 5
REPEAT_BELOW_SECONDS = 4  # short runs are timed three times, and the median counts


@dataclass(frozen=True)
class Row:
    method: str
    failure: str | None = None
    seconds: float = 0.0
    peak_mb: float = 0.0
    cost: float = 0.0
    rounds: str = ""
    bytes_a_member: float = 0.0
    saving: float = 0.0
    proved_gap: float = 0.0


def own(method: str, command: str, path: Path, members: int) -> Row:
    arguments = [GRIDPACT, command, path, "--date", DATE, "--out", path.with_name(command)]
    runs = [measure(arguments, LIMIT_SECONDS)]
    if runs[0].failure:
        return Row(method, runs[0].failure)
    if runs[0].seconds < REPEAT_BELOW_SECONDS:
        runs += [measure(arguments, LIMIT_SECONDS) for _ in range(2)]
    run = sorted(runs, key=lambda each: each.seconds)[len(runs) // 2]
    result = json.loads((path.with_name(command) / "result.json").read_text())
    row = Row(
        method,
        None,
        run.seconds,
        run.peak_mb,
        result["totals"]["cost_final"],
        saving=result["totals"]["saving"],
    )
    if command == "central":
        return row
    rounds = "{trading} + {payment}".format(**result["rounds"])
    traffic = run.loopback_bytes / members
    return replace(row, rounds=rounds, bytes_a_member=traffic, proved_gap=result["optimality_gap"])


def rival(method: str, script: str, arguments: list[object], limit_seconds: float) -> Row:
    run = measure([sys.executable, HERE / script, *arguments], limit_seconds)
    if run.failure:
        return Row(method, run.failure)
    found = json.loads(run.output.splitlines()[-1])
    return Row(
        method,
        None,
        found.get("seconds", run.seconds),
        run.peak_mb,
        found["cost"],
        str(found.get("rounds", "")),
        found.get("bytes", 0),
    )


def contest(
    folder: Path, members: int, slots: int, options: argparse.Namespace, beaten: set[str]
) -> list[Row]:
    path = write_community(folder / "pool", options.data, members, slots)
    central = own("central, Clarabel", "central", path, members)
    rows = [central, own("gridpact, masked pool", "run", path, members)]
    if members <= MOST_BILATERAL:
        mesh = write_community(folder / "mesh", options.data, members, slots, "bilateral")
        rows.append(own("gridpact, bilateral", "run", mesh, members))

    def paper(method: str, rho: str, limit_seconds: float = options.limit) -> Row:
        return rival(method, "rival_paper.py", [path, rho, central.cost, central.saving], limit_seconds)

    def best_fixed(method: str) -> Row:
        best = paper(method, FIXED_RHOS[0])
        best = replace(best, rounds=f"{best.rounds} (ρ = {FIXED_RHOS[0]})")
        for rho in FIXED_RHOS[1:]:
            tried = paper(method, rho, options.limit if best.failure else best.seconds)
            best = best if tried.failure else replace(tried, rounds=f"{tried.rounds} (ρ = {rho})")
        return best

    rivals = {
        "PyPSA, HiGHS": lambda method: rival(method, "rival_pypsa.py", [path], LIMIT_SECONDS),
        "bare solver, Clarabel": lambda method: rival(method, "bare_solver.py", [path], LIMIT_SECONDS),
        "paper, best fixed ρ": best_fixed,
        "paper, ρ = 1/k": lambda method: paper(method, "1/k"),
        "paper, ρ = 1": lambda method: paper(method, "1"),
    }
    for method, run in rivals.items():
        if method not in beaten and members <= MOST_FOR_RIVALS:
            rows.append(run(method))
            if rows[-1].failure and rows[-1].failure.startswith("over"):
                beaten.add(method)
    return rows


def table_line(members: int, slots: int, row: Row, central: Row) -> str:
    cells = ["", row.failure, "", "", ""]
    if not row.failure:
        traffic = f"{row.bytes_a_member / 1000:,.0f}" if row.bytes_a_member else ""
        missed = f"≤ {row.proved_gap / row.saving:.3%}" if row.proved_gap else ""
        if not central.failure and row is not central:
            missed = f"{round((row.cost - central.cost) / central.saving, 5) + 0.0:.3%}"
        cells = [row.rounds, f"{row.seconds:.2f}", traffic, f"{row.peak_mb:,.0f}", missed]
    return "| " + " | ".join(map(str, [slots, f"{members:,}", row.method, *cells])) + " |"


def draw(results: dict[tuple[int, int], list[Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    slot_counts = sorted({slots for _, slots in results})
    methods = list(dict.fromkeys(row.method for rows in results.values() for row in rows if not row.failure))
    colours = ["#000000", "#0072b2", "#56b4e9", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#888888"]
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = figure.subplots(1, len(slot_counts), sharey=True, squeeze=False)[0]
    for axes, slots in zip(panels, slot_counts, strict=True):
        sizes = sorted(members for members, each in results if each == slots)
        for method, colour, marker in zip(methods, colours, "sooDx^v<", strict=False):
            points = [
                (size, row.seconds)
                for size in sizes
                for row in results[size, slots]
                if row.method == method and not row.failure
            ]
            axes.loglog(
                [x for x, _ in points], [y for _, y in points], marker=marker, color=colour, label=method
            )
        axes.set(title=f"{slots} slots", xlabel="members")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def race_on(case: Path) -> None:
    """Medians, of runs by turns so that a slow spell of the machine hits all alike."""
    seconds: dict[str, list[float]] = {"run": [], "run --processes 2": [], "central": []}
    with tempfile.TemporaryDirectory() as out:
        for command in [*seconds] * CASE_TURNS:
            run = measure([GRIDPACT, *command.split(), case, "--date", DATE, "--out", out], LIMIT_SECONDS)
            if run.failure:
                sys.exit(f"{command} on {case} {run.failure}")
            seconds[command].append(run.seconds)
    times = (f"{command} {statistics.median(each):.2f} s" for command, each in seconds.items())
    print(f"\n{case.parent.name}: {', '.join(times)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data", help="the SimBench and price series")
    parser.add_argument("--members", type=int, nargs="+", default=[3, 10, 30, 100, 1000])
    parser.add_argument("--slots", type=int, nargs="+", default=[24, 96], choices=[24, 48, 96])
    parser.add_argument("--limit", type=float, default=15, help="seconds for the paper's algorithm")
    parser.add_argument("--plot", type=Path, default=HERE.parent / "docs" / "images" / "scaling.png")
    options = parser.parse_args()
    case = options.data.parent / "cases" / "pool-30" / "community.toml"
    require(options.data / "price_de_2016_hourly.csv", case)
    compile_sources()
    print("| Slots | Members | Method | Rounds | Seconds | kB a member | Peak MB | Saving missed |")
    print("|--:|--:|---|--:|--:|--:|--:|--:|")
    results = {}
    for slots in options.slots:
        beaten: set[str] = set()
        for members in options.members:
            with tempfile.TemporaryDirectory() as folder:
                rows = results[members, slots] = contest(Path(folder), members, slots, options, beaten)
            print("\n".join(table_line(members, slots, row, rows[0]) for row in rows), flush=True)
    draw(results, options.plot)
    race_on(case)


if __name__ == "__main__":
    main()
