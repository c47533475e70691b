"""docs/how-to/separate-machines.md and then docs/how-to/joining.md, followed on loopback."""

import contextlib
import re
import shlex

import pytest

from tests.deploy.folders import ROOT
from tests.joining.street import CODE
from tests.pilot.pilot import until
from tests.processes import free_port, gridpact, start


def commands_in(text):
    return [shlex.split(line) for line in re.findall(r"^ *gridpact (.*)", text, re.MULTILINE)]


@pytest.mark.slow
def test_the_guides_lead_from_nothing_to_a_newcomer_that_is_ready(tmp_path):
    guide = (ROOT / "docs" / "how-to" / "separate-machines.md").read_text()
    *keygens, house, farm, check = commands_in(guide)
    for keygen in keygens:
        public = gridpact(*keygen, cwd=tmp_path).stdout.strip()
        guide = guide.replace(f"gridpact-public-1:{keygen[1].removesuffix('.key').upper()}", public)
    guide = guide.replace("a.example.org:5555", f"127.0.0.1:{free_port()}")
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", guide, re.DOTALL):
        (tmp_path / name).write_text(text)
    joining = (ROOT / "docs" / "how-to" / "joining.md").read_text()

    def step(number, party):
        files = f"community.toml --key {party}.key --state {party}-state"
        return commands_in(joining.replace("$FILES", files))[number]

    with contextlib.ExitStack() as stack:

        def serve(command, folder):
            process = stack.enter_context(start(*command, cwd=folder))
            stack.callback(process.kill)
            until((folder / command[command.index("--state") + 1] / "alive").exists)

        serve([*house, "--status", "127.0.0.1:0"], tmp_path)
        serve(farm, tmp_path)
        assert "farm is ready" in gridpact(*check, cwd=tmp_path).stdout
        invitation = gridpact(*step(0, "house"), cwd=tmp_path).stdout.strip()
        join = [word.replace("INVITATION", invitation) for word in step(1, "")]
        answers = ("--yearly-kwh", 4000, "--buy-price", 0.3, "--sell-price", 0.1)
        printed = gridpact(*join, *answers, cwd=tmp_path).stdout
        agent, own_check = commands_in(printed)
        serve(agent, tmp_path / "bakery")
        code = re.search(f"Your code is ({CODE})", printed)[1]
        listed = gridpact(*step(2, "farm")[:-1], code, cwd=tmp_path).stdout
        first_day = re.search(r"From (\S+): bakery joins", listed)[1]
        assert "bakery is ready" in gridpact(*own_check, "--date", first_day, cwd=tmp_path / "bakery").stdout
