"""A community on loopback. The house and the mill are real commands.

The other members are the same agents on real sockets, but in a thread, which saves three start-ups.
"""

import base64
import json
import subprocess
import sys
import threading
import time
from pathlib import Path

from agents.plan.machine import AgentMachine
from agents.service.shell import Agent, take_part
from agents.service.state import DayFolder
from agents.site.prepare import prepare_member
from common.market.community import load_community
from common.protocol.agreement import faults_of, load_agreement
from common.protocol.keys import SecretKey
from tests.plan.faults.invariants import check_agreement, check_result
from tests.plan.faults.village import DATE, NET_LOAD_KW, site_tables, toml_text
from tests.processes import GRIDPACT, keyed_community

OTHERS = ["farm", "school", "hermit"]
EVERYONE = list(NET_LOAD_KW)
PATIENCE_SECONDS = 240  # only ever waited out by a test that fails


class Pilot:
    def __init__(self, folder, topology="pool", join_seconds=200, round_seconds=200):
        self.folder, self._processes, self._thread = folder, [], None
        sites = {name: folder / f"{name}.toml" for name in EVERYONE}
        market = f'topology = "{topology}"\njoin_seconds = {join_seconds}\nround_seconds = {round_seconds}'
        self.file = keyed_community(folder, sites, market, limit_kw=20)
        for name, path in sites.items():
            path.write_text(toml_text(site_tables(name)))
        self.community = load_community(self.file)
        self.keys = {name: SecretKey.load(folder / f"{name}.key") for name in ("house", *EVERYONE)}
        self._machines = []

    def house(self, fault=None, **options):
        return self._start(fault, "house", self.file, {"key": self.folder / "house.key"} | options, "house")

    def mill(self, fault=None, community_file=None, **options):
        own = {"name": "mill", "site": self.folder / "mill.toml", "key": self.folder / "mill.key"}
        return self._start(fault, "agent", community_file or self.file, own | options, "mill")

    def _start(self, fault, command, community_file, options, party):
        program = [sys.executable, "-m", "tests.plan.faults.rigged", fault] if fault else [GRIDPACT]
        options = {"state": self.folder / party, "date": DATE} | options
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
        process = subprocess.Popen(
            [*program, command, community_file, *flags],
            cwd=Path(__file__).parents[3],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._processes.append(process)
        return process

    def others(self):
        community, day, agents = self.community, self.community.day(DATE), []
        for name in OTHERS:
            site = prepare_member(self.folder / f"{name}.toml", community, name, day, print)
            folder = DayFolder(self.day(name), name, self.file.read_text())
            machine = AgentMachine(
                community,
                day,
                name,
                self.keys[name],
                site,
                time.monotonic(),
                folder.pledge(),
                PATIENCE_SECONDS,
            )
            agents.append(Agent(machine, self.keys[name], folder))
        self._machines = [agent.machine for agent in agents]
        arguments = (agents, community.house.address, community.key_of(None))
        self._thread = threading.Thread(
            target=take_part, args=arguments, kwargs={"talkative": False}, daemon=True
        )
        self._thread.start()

    def ends(self, process, status):
        """All that the process printed, which must hold no traceback and no secret."""
        output, _ = process.communicate(timeout=PATIENCE_SECONDS)
        assert process.returncode == status, output
        assert "Traceback" not in output, output
        for key in self.keys.values():
            for secret in (key.seed, key.transport):
                assert secret.hex() not in output
                assert repr(secret) not in output
                assert base64.urlsafe_b64encode(secret[:30]).decode() not in output
        return output

    def day(self, party):
        return self.folder / party / DATE.isoformat()

    def result(self, name):
        return json.loads((self.day(name) / "result.json").read_text())

    def check_cleared(self, members):
        """One agreement, among exactly these members, and each has it on disk."""
        self._thread.join(PATIENCE_SECONDS)
        agreement = load_agreement(self.day("house") / "agreement.json")
        assert agreement.terms.members == members
        assert agreement.lines
        check_agreement(agreement, self.community)
        for name in members:
            copy = load_agreement(self.day(name) / "agreement.json")
            assert (copy.root, faults_of(copy, self.community)) == (agreement.root, [])
            check_result(name, self.result(name), agreement)
            assert not (self.day(name) / "signed.json").exists()
        return agreement

    def check_mill_stands_alone(self):
        assert self.result("mill")["status"] == "no_agreement"
        check_result("mill", self.result("mill"), None)
        assert (self.day("mill") / "schedule.csv").exists()

    def close(self):
        for process in self._processes:
            process.kill()
            process.communicate()
        for machine in self._machines:
            machine.give_up("the test is over")
        if self._thread:
            self._thread.join(PATIENCE_SECONDS)
