"""docs/reference/python.md, as one script with no main guard, beside a user's own common.py and agents/."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import tomlkit

import gridpact
from common.system.roster import UNMASKED
from tests import processes
from tests.gridpact.studies.pair import GRID

MANUAL = (Path(__file__).resolve().parents[3] / "docs/reference/python.md").read_text(encoding="utf-8")


def test_every_example_runs_and_only_the_examples_print(tmp_path):
    processes.gridpact("init", tmp_path / "pilot")
    market = tmp_path / "market"
    file = processes.keyed_community(market, {"barn": "barn.toml", "dairy": "unused.toml"})
    (market / "barn.toml").write_text(GRID + '[[renewables]]\nname = "roof"\navailable_kw = 15\n')
    street = processes.keyed_community(tmp_path / "street", {"anna": "unused.toml"})
    tables = tomlkit.parse(street.read_text())
    tables.setdefault("market", {}).update(topology="pool", settlement="metered", live_seconds=1)
    street.write_text(tomlkit.dumps(tables))
    (tmp_path / "common.py").write_text("raise SystemExit('the wrong common.py')")
    (tmp_path / "agents").mkdir()
    examples = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    assert len(examples) == 7
    # After the day's gate, a site with no history yet rightly warns that it sits out.
    live = next(number for number, example in enumerate(examples) if "run_live_agent" in example)
    examples.insert(live, "import logging; logging.getLogger('gridpact').setLevel('ERROR')")
    (tmp_path / "script.py").write_text("\n".join(["print = lambda *_, **__: None", *examples]), "utf-8")

    def party(*command, name):
        return processes.start(
            *command, "--key", market / f"{name}.key", "--state", market / name, "--date", "2026-06-01"
        )

    others = [
        party("house", file, name="house"),
        party("agent", file, "--name", "barn", "--site", market / "barn.toml", name="barn"),
    ]
    try:
        script = [sys.executable, "script.py"]
        done = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    finally:
        for process in others:
            process.kill()
            process.communicate()
    assert (done.returncode, done.stdout, done.stderr) == (
        0,
        "",
        f"{UNMASKED}\n",
    )
    assert (tmp_path / "june-first/report.html").exists()
    # The barn's 15 kW replace imports at 0.30, where alone it could export 5 kW at 0.10.
    result = json.loads((tmp_path / "dairy-state/2026-06-01/result.json").read_text())
    assert result["members"]["dairy"]["saving"] == pytest.approx(24 * (15 * 0.3 - 5 * 0.1) / 2, abs=0.01)


def test_every_public_name_exists_and_is_in_the_manual():
    for name in gridpact.__all__:
        assert getattr(gridpact, name).__name__ == name
        assert f"`{name}`" in MANUAL
