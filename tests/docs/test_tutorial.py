"""The tutorial and the README's replay, followed command by command in an empty folder."""

import re
import shlex

import numpy as np
import pytest

from gridpact.examples import Example
from tests.deploy.folders import ROOT
from tests.processes import gridpact


def follow(text, folder):
    """Runs each block of commands, adds each of TOML to the community file, and expects each of output."""
    printed, compared = "", 0
    for kind, block in re.findall(r"```(\w*)\n(.*?)```", text.replace("\\\n", ""), re.DOTALL):
        if kind == "toml":
            with (folder / "pilot" / "community.toml").open("a") as file:
                file.write(f"\n{block}")
        for line in block.splitlines():
            if line.startswith("gridpact "):
                printed = gridpact(*shlex.split(line, comments=True)[1:], cwd=folder).stdout
            elif not kind and line.strip():
                assert " ".join(line.split()) in " ".join(printed.split())
                compared += 1
    return compared


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path):
    tutorial = (ROOT / "docs" / "tutorial.md").read_text()
    assert follow(tutorial, tmp_path) == 10
    assert (tmp_path / "september" / "report.html").exists()

    # Each kWh that the corner feeds in while a neighbour draws one saves the spread of the tariff.
    series, weeks = Example.STREET.folder / "series", slice(28 * 24, 56 * 24)
    loads = np.loadtxt(series / "loads.csv", delimiter=",", skiprows=1, usecols=(1, 2, 6))[weeks]
    roof_kw = 4 * np.loadtxt(series / "pv.csv", delimiter=",", skiprows=1, usecols=1)[weeks]
    shared_kwh = np.minimum((roof_kw - loads[:, 0]).clip(0), loads[:, 1:].sum(axis=1)).sum()
    assert float(re.search(r"total .* (\S+)\n", tutorial)[1]) == pytest.approx(0.25 * shared_kwh, abs=0.02)


@pytest.mark.slow
def test_the_readme_leads_with_what_its_replay_prints(tmp_path):
    readme = (ROOT / "README.md").read_text()
    assert follow(readme[: readme.index("## Install")], tmp_path) == 6
