"""A service tries a day again by itself. A house must gain nothing by provoking that."""

import datetime as dt
import threading

from agents.service.one_day import Visit
from agents.site.prepare import prepare_member
from common.protocol.messages import Hello, Invite, Ready, Rejected, decode_to_house, encode
from common.system.roster import Roster, load_key
from common.system.transport import HouseSocket


def test_a_second_try_does_not_join_an_attempt_that_the_first_one_joined(pilot):
    mill, date = pilot.folder / "mill", dt.date(2026, 6, 2)
    roster = Roster.read(mill / "community.toml")
    site = prepare_member(mill / "site.toml", roster.community, "mill", roster.community.day(date), print)
    visit = Visit(roster, "mill", load_key(mill / "secret.key"), mill / "state", date, 60)
    joined, over = [], threading.Event()

    def house():
        """Invites each try to the attempts from 1 on, one more each time, and then turns it away."""
        routes = []
        with HouseSocket(
            roster.address, load_key(pilot.folder / "house" / "secret.key"), roster.keys
        ) as socket:
            while not over.is_set():
                for delivery in socket.receive(0.05):
                    message, route = decode_to_house(delivery.body), delivery.route
                    if isinstance(message, Hello) and route not in routes:
                        routes.append(route)
                        for number in range(1, len(routes) + 1):
                            invite = Invite(date=str(date), attempt=number, step=0, members=["farm", "mill"])
                            socket.send(route, encode(invite))
                    elif isinstance(message, Ready):
                        joined.append(message.attempt)
                        if message.attempt == len(routes):
                            socket.send(
                                route, encode(Rejected(date=str(date), cause="community", reason="no"))
                            )

    thread = threading.Thread(target=house)
    thread.start()
    try:
        assert [visit.join(site)[1] for _ in range(2)] == [False, False]
    finally:
        over.set()
        thread.join()
    assert joined == [1, 2]
