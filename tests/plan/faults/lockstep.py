"""The machines joined by a perfect network, which a test can stop at any message."""

import random
from collections import deque
from functools import cache

from agents.plan.machine import AgentMachine, Outcome, Pledge
from clearinghouse.plan.machine import HouseMachine
from clearinghouse.rounds.attempt import Send
from common.protocol.messages import Released
from tests.plan.faults.village import key_of, village


class Lockstep:
    def __init__(self, topology, absent=(), min_group_size=None):
        self.village = village(topology, min_group_size)
        self._entropy = random.Random(0).randbytes
        self.house = HouseMachine(
            self.village.community, self.village.day, key_of("house"), 0, None, self._entropy
        )
        self.agents, self.routes, self.pledges = {}, {}, {}
        self.pending = deque()  # (member, the route or None if it is for the member, message)
        self.history = []
        for name in self.village.sites:
            if name not in absent:
                self.start(name)

    def start(self, name, with_site=True):
        """A new run of a member's agent, which remembers only its pledge."""
        community, day, site = self.village.community, self.village.day, self.village.sites[name]
        self.agents[name] = AgentMachine(
            community,
            day,
            name,
            key_of(name),
            site if with_site else None,
            0,
            self.pledges.get(name),
            None,
            self._entropy,
        )
        self.routes[name] = self._entropy(17)
        self.pending = deque(entry for entry in self.pending if entry[0] != name)
        self.from_agent(name, self.agents[name].tick(0))

    def restart(self, name):
        """The house hears of it at once, and what was under way in the old attempt is lost."""
        self.start(name)
        self.deliver(*self.pending.pop())
        attempt = self.house.record.attempt
        self.pending = deque(entry for entry in self.pending if getattr(entry[2], "attempt", 0) == attempt)

    def from_agent(self, name, actions):
        for action in actions:
            if isinstance(action, Pledge):
                self.pledges[name] = action
            elif isinstance(action, Released):
                del self.pledges[name]
            elif not isinstance(action, Outcome):
                self.pending.append((name, self.routes[name], action))

    def from_house(self, actions):
        self.pending += [
            (action.member, None, action.message)
            for action in actions
            if isinstance(action, Send) and action.route == self.routes[action.member]
        ]

    def run(self, until=lambda name, message: False, tamper=lambda name, message: message):
        """Deliver messages up to the first for which `until` holds, which is taken out and returned."""
        while self.pending:
            name, route, message = self.pending.popleft()
            if until(name, message):
                return message
            self.deliver(name, route, tamper(name, message))
        return None

    def deliver(self, name, route, message):
        self.history.append((name, message))
        if route:
            self.from_house(self.house.receive(name, route, message, 0))
        else:
            self.from_agent(name, self.agents[name].receive(message, 0))

    def time_out(self):
        self.from_house(self.house.tick(self.house.deadline))


def at(member, kind, phase=None):
    return lambda name, message: (
        name == member and isinstance(message, kind) and (not phase or message.phase == phase)
    )


@cache
def cleared(topology):
    """A finished day, shared between tests that only read it."""
    day = Lockstep(topology)
    day.run()
    return day
