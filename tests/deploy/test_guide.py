"""docs/separate-machines.md, followed on loopback."""

import re
import shlex

import pytest

from tests.deploy.folders import ROOT
from tests.processes import free_port, gridpact, start


@pytest.mark.slow
def test_the_guides_files_and_commands_give_the_payment_that_it_promises(tmp_path):
    guide = (ROOT / "docs" / "separate-machines.md").read_text()
    commands = [
        shlex.split(line, comments=True) for line in re.findall(r"^gridpact (.*)", guide, re.MULTILINE)
    ]
    *keygens, house, farm, homes, verify = commands
    for keygen in keygens:
        public = gridpact(*keygen, cwd=tmp_path).stdout.strip()
        guide = guide.replace(f"gridpact-public-1:{keygen[1].removesuffix('.key').upper()}", public)
    guide = guide.replace("a.example.org:5555", f"127.0.0.1:{free_port()}")
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", guide, re.DOTALL):
        (tmp_path / name).write_text(text)
    parties = [start(*command, cwd=tmp_path) for command in (homes, farm, house)]
    try:
        logs = [party.communicate(timeout=240)[1] for party in parties]
    finally:
        for party in parties:
            party.kill()
    assert [party.returncode for party in parties] == [0, 0, 0], logs
    (paid,) = re.findall(r"homes pays (\S+) EUR", gridpact(*verify, cwd=tmp_path).stdout)
    assert float(paid) == pytest.approx(48, abs=0.05)  # 240 kWh, halfway between 0.10 and 0.30
