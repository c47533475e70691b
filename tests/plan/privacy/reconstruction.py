"""What a curious house can make of a transcript. Run as a module, it prints the figures."""

import json
import tempfile
from pathlib import Path

import numpy as np

from tests.plan.market.communities import ordinary_community
from tests.processes import gridpact

SLOTS, MEMBERS = 24, 6


def toml_table(table):
    return "".join(f"{key} = {json.dumps(np.asarray(value).tolist())}\n" for key, value in table.items())


def run_with_transcript(folder, seed, topology):
    """The transcript's lines, and each member's private net load."""
    arguments = ordinary_community(seed, members=MEMBERS)
    text = f'name = "t"\ntimezone = "UTC"\ncurrency = "EUR"\n[market]\ntopology = "{topology}"\n'
    net_loads = {}
    for name, site in arguments["sites"].items():
        limit = site["grid"]["import_limit_kw"]
        text += "[[members]]\n" + toml_table({"name": name, "site": f"{name}.toml", "trade_limit_kw": limit})
        tables = [f"[[{kind}]]\n{toml_table(site[kind][0])}" for kind in site if kind != "grid"]
        (folder / f"{name}.toml").write_text(f"[grid]\n{toml_table(site['grid'])}" + "".join(tables))
        plant, flexible = site.get("renewables", [{}])[0], site.get("flexible_loads", [{}])[0]
        net_loads[name] = (
            site["loads"][0]["power_kw"] + flexible.get("preferred_kw", 0) - plant.get("available_kw", 0)
        )
    (folder / "community.toml").write_text(text)
    transcript = folder / "transcript.jsonl"
    gridpact(
        "run",
        folder / "community.toml",
        "--date",
        "2016-01-18",
        "--out",
        folder / "out",
        "--transcript",
        transcript,
    )
    return [json.loads(line) for line in transcript.read_text().splitlines()], net_loads


def proposals(lines, name, partners):
    """A member's net proposal in each trading round."""
    rounds = {
        line["round"]: line["values"]
        for line in lines
        if (line["member"], line["phase"]) == (name, "trading")
    }
    return np.array(
        [np.reshape(values[: partners * SLOTS], (partners, SLOTS)).sum(axis=0) for values in rounds.values()]
    )


def correlations(topology, seeds):
    """For each site: of the reconstruction from the rounds, and of the final trade, with its net load."""
    from_rounds, from_contract = [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            lines, net_loads = run_with_transcript(Path(folder), seed, topology)
        for name, net_load in net_loads.items():
            # The first price is flat and lies between the tariffs, so a site proposes about its net load.
            guess = proposals(lines, name, 1 if topology == "pool" else MEMBERS - 1)[0]
            from_rounds.append(np.corrcoef(guess, net_load)[0, 1])
            final = next(
                line["values"] for line in lines if (line["member"], line["phase"]) == (name, "disclosure")
            )
            if np.ptp(final[:SLOTS]):
                from_contract.append(np.corrcoef(final[:SLOTS], net_load)[0, 1])
    return np.array(from_rounds), np.array(from_contract)


if __name__ == "__main__":
    for topology in ("bilateral", "pool"):
        for source, found in zip(("rounds", "final trades"), correlations(topology, range(10)), strict=True):
            quartiles = np.percentile(found, [25, 50, 75]).round(2)
            print(f"{topology}, {source}: {len(found)} sites, mean {found.mean():.2f}, quartiles {quartiles}")
