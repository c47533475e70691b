"""The systemd units: what systemd makes of them, and that their commands work."""

import re
import shutil
import subprocess
from string import Template

import pytest

from tests.deploy.containers import wait_until
from tests.deploy.folders import GRID, ROOT
from tests.processes import GRIDPACT, free_port, keyed_community, start

pytestmark = pytest.mark.parametrize("role", ["house", "agent"])
needs_systemd = pytest.mark.skipif(
    not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed"
)


def unit_text(role):
    text = (ROOT / "deploy" / "systemd" / f"gridpact-{role}.service").read_text()
    return text.replace("/opt/gridpact/bin/gridpact", GRIDPACT)


def analyse(role, folder, *arguments):
    unit = folder / f"gridpact-{role}.service"
    unit.write_text(unit_text(role))
    return subprocess.run(["systemd-analyze", *arguments, unit], capture_output=True, text=True)


@needs_systemd
def test_systemd_has_no_complaint_about_the_unit(role, tmp_path):
    done = analyse(role, tmp_path, "verify")
    assert done.returncode == 0
    assert "gridpact" not in done.stderr  # it reports a misspelt key and still exits 0


@needs_systemd
def test_systemd_rates_the_exposure_at_most_2_of_10(role, tmp_path):
    done = analyse(role, tmp_path, "security", "--offline=true", "--threshold=20")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_the_units_command_runs_as_a_service_until_sigterm(role, tmp_path):
    keyed_community(tmp_path, {"agent": "site/site.toml"})
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "site.toml").write_text(GRID)
    (tmp_path / f"{role}.key").rename(tmp_path / "key")
    variables = {
        "CREDENTIALS_DIRECTORY": tmp_path,
        "STATE_DIRECTORY": tmp_path / "state",
        "GRIDPACT_NAME": "agent",
        "GRIDPACT_OPTIONS": f"--status=127.0.0.1:{free_port()}" if role == "house" else "--wait-seconds=60",
    }
    (line,) = re.findall(r"^ExecStart=\S+ (.*)", unit_text(role).replace("\\\n", ""), re.MULTILINE)
    words = (word.replace("/etc/gridpact", str(tmp_path)) for word in line.split())
    service = start(*(Template(word).substitute(variables) for word in words))
    try:
        wait_until(lambda: (tmp_path / "state" / "alive").exists() or service.poll() is not None, "its start")
        assert service.poll() is None
    finally:
        service.terminate()
        _, log = service.communicate(timeout=60)
    assert service.returncode == 0, log
