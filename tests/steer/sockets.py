"""The house's ticker and members' links over loopback, each in a thread of its own."""

import contextlib
import threading
from collections import defaultdict

from agents.service.live_link import LiveLink
from clearinghouse.service.ticker import Ticker
from common.market.community import parse_community
from common.protocol.messages import largest_to_house
from common.system.roster import Roster
from common.system.transport import HouseSocket
from tests.pilot.pilot import until
from tests.processes import free_port
from tests.steer.market import HOUSE, MIDNIGHT, bid_of, community_text, key_of


class Wired(contextlib.AbstractContextManager):
    """Unless it is given a clock, time stands still between calls of `step`."""

    def __init__(self, folder, size=4, clock=None):
        address = f"tcp://127.0.0.1:{free_port()}"
        text = community_text(size, address=address)
        self.roster = Roster(parse_community(text, "community.toml"), text, address)
        self.folder, self.names, self.now = folder, self.roster.community.names, MIDNIGHT
        self.clock = clock or (lambda: self.now)
        self.outcomes, self.links, self.ticker = defaultdict(dict), {}, None
        self.without_bid, self._running, self._errors = set(), {}, []

    def start(self, *parties):
        for party in parties:
            stop = threading.Event()
            thread = threading.Thread(target=self._guarded, args=(party, stop))
            self._running[party] = thread, stop
            thread.start()

    def stop(self, *parties):
        for party in parties:
            self._running[party][1].set()
        for party in parties:
            self._running.pop(party)[0].join()
        assert not self._errors

    def step(self):
        """The next tick's outcomes, once every member has one or has given up."""
        self.now += 30
        until(lambda: self._errors or self.outcomes[self.now].keys() >= self._running.keys() - {HOUSE})
        assert not self._errors
        return self.outcomes[self.now]

    def until_priced(self, members):
        for _ in range(200):
            if sum(map(bool, self.step().values())) == members:
                return
            threading.Event().wait(0.05)  # for connections, which are made in real time
        raise AssertionError("no price")

    def _guarded(self, party, stop):
        try:
            self._house(stop) if party == HOUSE else self._member(party, stop)
        except Exception as error:
            self._errors.append(error)
            raise

    def _house(self, stop):
        roster, community = self.roster, self.roster.community
        with HouseSocket(roster.address, key_of(HOUSE), roster.keys, largest_to_house(community)) as socket:
            self.ticker = Ticker(self.folder / HOUSE, community, None, self.clock)
            while not stop.is_set():
                assert self.ticker.receive(socket, 0.25) == []

    def _member(self, name, stop):
        with LiveLink(self.roster, name, key_of(name), None, self.clock, self.folder / name) as link:
            self.links[name] = link
            while (tick := link.next_tick(stop)) is not None:
                bid = bid_of(name, int(tick))
                self.outcomes[int(tick)][name] = None if name in self.without_bid else link.trade(bid)

    def __exit__(self, *_):
        self.stop(*self._running)
