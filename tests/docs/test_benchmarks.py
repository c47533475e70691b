import shutil
import subprocess
import sys

import pytest

from tests.deploy.folders import ROOT

NEEDING_DATA = ["compare", "forecasts", "latency", "leakage", "masking", "replay", "rounds", "sealing"]
NEEDING_DATA += ["warm_start", "year"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NEEDING_DATA)
def test_a_benchmark_whose_data_is_missing_says_so(tmp_path, name):
    copy = shutil.copytree(ROOT / "benchmarks", tmp_path / "checkout" / "benchmarks")
    done = subprocess.run([sys.executable, copy / f"{name}.py"], capture_output=True, text=True, timeout=100)
    assert done.returncode and "gridpact does not ship that data" in done.stderr
    assert "Traceback" not in done.stderr
