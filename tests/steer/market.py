"""A live market's machines, joined in memory by a network that can lose, delay and repeat messages."""

import datetime as dt
import heapq
import itertools
import math
import random
from collections import defaultdict
from functools import cache

import numpy as np

from agents.steer.machine import LiveAgent
from clearinghouse.steer.machine import Dropped, LiveHouse, Priced
from common.market.community import parse_community
from common.market.live import LiveBid, clear, ladder
from common.protocol.keys import SecretKey
from common.protocol.live import decode_live_to_agent, decode_live_to_house
from common.protocol.messages import encode

HOUSE, TYPICAL = "house", 0.2
MIDNIGHT = int(dt.datetime.fromisoformat("2026-06-02T00:00+02:00").timestamp())


@cache
def key_of(name):
    return SecretKey(name.encode().ljust(32))


def community_text(size, seconds=30, address="tcp://127.0.0.1:1"):
    text = 'name = "live"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\nslot_minutes = 15\n'
    text += f'[market]\ntopology = "pool"\nsettlement = "metered"\nlive_seconds = {seconds}\n'
    text += f'[house]\naddress = "{address}"\npublic_key = "{key_of(HOUSE).public}"\n'
    for name in (f"m{number}" for number in range(size)):
        text += f'[[members]]\nname = "{name}"\ntrade_limit_kw = 100\npublic_key = "{key_of(name).public}"\n'
    return text


def home_bid(flow_kw, battery_kw=3.0, worth=0.2):
    """A home that buys at 0.30 and sells at 0.10, with a battery that turns round at its `worth`."""
    prices = ladder(TYPICAL)
    demand_kw = flow_kw + battery_kw * np.clip((worth - prices) / 0.02, -1, 1)
    demand_kw = np.where(prices > 0.3, np.minimum(demand_kw, 0), demand_kw)
    return LiveBid(np.where(prices < 0.1, np.maximum(demand_kw, 0), demand_kw), flow_kw, 2 * battery_kw)


def bid_of(name, tick):
    rng = random.Random(f"{name} {tick}")
    return home_bid(rng.uniform(-3, 3), rng.uniform(1, 5), rng.uniform(0.13, 0.27))


def total_of(bids):
    return LiveBid(*(sum(parts) for parts in zip(*(vars(bid).values() for bid in bids), strict=True)))


def in_the_clear(bids):
    return clear(total_of(bids), TYPICAL)


class Market:
    """It begins a tick before midnight. `run` goes on for some ticks, and gives their prices."""

    def __init__(
        self, size=5, seed=0, seconds=30, least=None, bids=bid_of, terms="", sealed=False, excerpts=False
    ):
        text = community_text(size, seconds).replace(
            "[market]\n",
            "[market]\n" + 'contracts = "sealed"\n' * sealed + 'copies = "excerpts"\n' * excerpts,
        )
        self.community = parse_community(text + terms, "community.toml")
        self.names, self.seconds, self.least, self.bids = self.community.names, seconds, least or {}, bids
        self.rng, self.now = random.Random(seed), MIDNIGHT - seconds - 0.001
        self.loss = self.repeats = 0.0
        self.delay, self.skews = 0.05, defaultdict(float)
        self.cut_off, self.tamper = set(), lambda name, message: message
        self.house, self.agents, self.routes = None, {}, {}
        self.sent = []  # (sender, receiver, message)
        self.prices, self.outcomes, self.dropped = {}, defaultdict(dict), []
        self._events, self._order, self._alarms = [], itertools.count(), {}
        for party in (HOUSE, *self.names):
            self.start(party)

    def start(self, party):
        if party == HOUSE:
            self.house = LiveHouse(self.community)
        else:
            now, least = self.now + self.skews[party], self.least.get(party)
            self.agents[party] = LiveAgent(
                self.community, party, key_of(party), least, now, self.rng.randbytes
            )
            self.routes[party] = self.rng.randbytes(16)
        self.after(0.001, self._turn, party)

    def kill(self, party):
        if party == HOUSE:
            self.house = None
        self.agents.pop(party, None)

    def leave(self, name):
        self._to_house(name, [self.agents.pop(name).leave()])

    def after(self, seconds, event, *arguments):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), event, arguments))

    def run(self, ticks):
        """It stops a second before the next tick."""
        first = math.ceil(self.now / self.seconds) * self.seconds
        until = first + ticks * self.seconds - 1
        while self._events and self._events[0][0] <= until:
            self.now, _, event, arguments = heapq.heappop(self._events)
            event(*arguments)
        self.now = until
        return [self.prices.get(first + number * self.seconds) for number in range(ticks)]

    def groups(self):
        """By tick, whom the house asked."""
        return {
            message.tick: [name for name, flag in zip(self.names, message.group, strict=True) if flag]
            for _, _, message in self.sent
            if message.type == "bid_request"
        }

    def _turn(self, party):
        if party == HOUSE and self.house:
            self._from_house(self.house.tick(self.now))
            self._wake(party, self.house.deadline)
        elif agent := self.agents.get(party):
            now = self.now + self.skews[party]
            if agent.outcome:
                self.outcomes[agent.current][party] = agent.outcome
            if not agent.is_trading and (tick := agent.open_tick(now)):
                self._to_house(party, agent.offer(self.bids(party, tick), now))
            self._to_house(party, agent.tick(now))
            due = agent.deadline if agent.is_trading else agent.current + self.seconds
            self._wake(party, due - self.skews[party])

    def _wake(self, party, moment):
        if self._alarms.get(party) != moment or moment <= self.now:
            self._alarms[party] = moment
            self.after(max(moment - self.now, 0) + 1e-4, self._turn, party)

    def _post(self, name, event, *arguments):
        if name not in self.cut_off and self.rng.random() >= self.loss:
            for _ in range(1 + (self.rng.random() < self.repeats)):
                self.after(self.delay * self.rng.expovariate(1), event, name, *arguments)

    def _to_house(self, name, messages):
        for message in messages:
            message = self.tamper(name, message)
            if message:
                self.sent.append((name, HOUSE, message))
                self._post(name, self._house_hears, self.routes[name], encode(message))

    def _from_house(self, actions):
        for action in actions:
            if isinstance(action, Priced):
                assert action.tick not in self.prices
                self.prices[action.tick] = action.price_per_kwh
            elif isinstance(action, Dropped):
                self.dropped.append((action.member, action.reason))
            else:
                self.sent.append((HOUSE, action.member, action.message))
                self._post(action.member, self._agent_hears, action.route, encode(action.message))

    def _house_hears(self, name, route, raw):
        if self.house:
            self._from_house(self.house.receive(name, route, decode_live_to_house(raw), self.now))
            self._turn(HOUSE)

    def _agent_hears(self, name, route, raw):
        if name in self.agents and route == self.routes[name]:
            now = self.now + self.skews[name]
            self._to_house(name, self.agents[name].receive(decode_live_to_agent(raw), now))
            self._turn(name)
