"""A pilot's people at their command lines."""

import re

from tests.processes import errors, gridpact

FILES = ("community.toml", "--key", "secret.key", "--state", "state")
CODE = r"[0-9a-f]{4}(?:-[0-9a-f]{4}){4}"


class Street:
    def __init__(self, pilot):
        self.pilot = pilot

    def run(self, who, command, *options, expect=0):
        done = gridpact(command, *FILES, *options, cwd=self.pilot.folder / who, expect=expect)
        return done.stdout + errors(done.stderr) if expect else done.stdout

    def invite(self, name, *options):
        limit = () if name in self.pilot.keys else ("--trade-limit-kw", 100)
        return self.run("house", "invite", "--name", name, *limit, *options).strip()

    def join(self, invitation, folder, expect=0):
        """With 10 kW around the clock. Returns the newcomer's code, or the complaint."""
        answers = ("--yearly-kwh", 87_600, "--buy-price", 0.3, "--sell-price", 0.1)
        done = gridpact("join", invitation, "--out", self.pilot.folder / folder, *answers, expect=expect)
        if expect:
            return errors(done.stderr)
        return (found := re.search(f"Your code is ({CODE})", done.stdout)) and found[1]

    def approve(self, code, *members):
        for name in members:
            self.run(name, "roster", "--approve", code)

    def page_says(self, *texts):
        self.pilot.until(lambda: all(text in self.pilot.get("/")[1] for text in texts))

    def clear(self, eve, *members):
        """The day after `eve`, in June 2026. Returns who is in its agreement."""
        self.pilot.set_time(f"2026-06-{eve:02} 14:00")
        date = f"2026-06-{eve + 1:02}"
        assert [self.pilot.outcome(name, date)["status"] for name in members] == ["agreed"] * len(members)
        return self.pilot.read("house", date, "agreement.json")["terms"]["members"]
