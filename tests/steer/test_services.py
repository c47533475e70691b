"""The real house and agents as services, with each member's link to the live market in this process."""

import contextlib
import signal
import threading

import pytest

from agents.service.live_link import LiveLink
from common.protocol.keys import SecretKey
from common.system.roster import Roster
from tests.agents.site.building import hourly
from tests.settle.test_services import settled, trio  # noqa: F401
from tests.settle.trio import DATE, DAY_AHEAD, METERS, meter_text
from tests.steer.market import home_bid


class Members(contextlib.ExitStack):
    def __init__(self, pilot):
        super().__init__()
        self.pilot, self.worth, self.heard = pilot, 0.2, {}
        stop = threading.Event()
        for name in METERS:
            thread = threading.Thread(target=self._steer, args=(name, stop))
            thread.start()
            self.callback(thread.join)
        self.callback(stop.set)

    def _now(self):
        return float((self.pilot.folder / "clock").read_text())

    def _steer(self, name, stop):
        folder = self.pilot.folder / name
        roster, key = Roster.read(folder / "community.toml"), SecretKey.load(folder / "secret.key")
        with LiveLink(roster, name, key, None, self._now, self.pilot.state(name)) as link:
            while (tick := link.next_tick(stop)) is not None:
                outcome = link.trade(home_bid(0, worth=self.worth))
                self.heard[name] = tick, outcome and outcome.price_per_kwh

    def tick(self, local, worth):
        """With nothing to balance, the price is what the batteries' energy is worth."""
        self.worth = worth
        self.pilot.set_time(local)
        self.pilot.until(lambda: [tick for tick, _ in self.heard.values()] == [self._now()] * 3)
        prices = {price for _, price in self.heard.values()}
        if None not in prices:
            self.pilot.until(lambda: self._now() == (self._stored(local[:10]) or {}).get("last_tick"))
        return prices.pop() if len(prices) == 1 else None

    def _stored(self, date):
        return self.pilot.read("house", date, "live-prices.json")

    def gather(self, date, hours):
        for hour in hours:
            threading.Event().wait(0.3)  # connections are made in real time
            if self.tick(f"{date} {hour:02}:00", 0.2):
                return
        raise AssertionError("no price")


@pytest.mark.slow
def test_a_day_is_settled_and_corrected_at_the_prices_of_its_ticks_across_restarts(trio):  # noqa: F811
    trio.market += "\nlive_seconds = 1800"
    trio.hand_out()
    trio.set_time("2026-06-01 01:00")
    trio.start_all()
    with Members(trio) as members:
        members.gather("2026-06-01", range(2, 14))
        assert members.tick("2026-06-01 14:00", 0.15) == pytest.approx(0.15)  # beside the clearing
        for name in METERS:
            trio.outcome(name, DATE, "agreed")
        trio.stop("house", signal.SIGKILL)
        trio.start("house")
        members.gather(DATE, range(10))
        for time, worth in (("10:00", 0.22), ("10:30", 0.26), ("11:00", 0.18)):
            assert members.tick(f"{DATE} {time}", worth) == pytest.approx(worth)
        trio.until(lambda: "gridpact_live_members 3.0" in trio.get("/metrics")[1])
        assert 'id="live-members">3 of 3' in trio.get("/")[1]
        trio.stop("house", signal.SIGKILL)
    for name, kw in METERS.items():
        trio.write(name, "meter.csv", meter_text(kw))
    # The shop remembers 10:00 otherwise.
    heard = trio.state("shop") / DATE / "live-prices.json"
    heard.write_text(
        heard.read_text().replace('"ticks": 2,\n      "total": 0.4', '"ticks": 2,\n      "total": 0.1')
    )
    trio.set_time("2026-06-03 01:00")
    trio.start("house")

    # The farm is 4 kW short for four hours, of which the last two had no tick, and so cost the meters' 0.30.
    first = settled(trio, 1)
    assert first["farm"] == pytest.approx(DAY_AHEAD["farm"] + 4 * (0.24 + 0.18 + 0.3 + 0.3), abs=2e-3)
    trio.says("shop", "not the live prices that this member heard, in 1 of 24 slots (10:00: 0.24")
    assert "live prices" not in trio.log("mill")

    # A correction keeps those prices, even without their file.
    trio.stop("house")
    (trio.state("house") / DATE / "live-prices.json").unlink()
    trio.start("house")
    trio.write("farm", "meter.csv", meter_text(hourly(0, h10_14=-8)))
    assert settled(trio, 2)["farm"] == pytest.approx(
        DAY_AHEAD["farm"] + 2 * (0.24 + 0.18 + 0.3 + 0.3), abs=2e-3
    )
