import json
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from agents.history.recorder import Recorder
from agents.history.store import History
from agents.service.ticks import Ticks
from agents.steer.helm import Helm
from agents.steer.memory import Memory
from agents.steer.signals import Command
from common.market.live import LiveOutcome
from tests.agents.history.home import BATTERY, COMMUNITY, DAY, ROOF, TABLES, source, usual

START = float(DAY.edges[0])
LEFT_ALONE = {ROOF: Command("auto"), BATTERY: Command("auto")}


class Home:
    def __init__(self, state, site=None, community=COMMUNITY):
        self.decisions, self.bids, self.seconds, self.outcome = [], [], START, None
        self.ticks = Ticks(community, "home", site or source(), state, self, Recorder(History(state)))

    def read(self):
        return usual(self.seconds)

    def apply(self, decision):
        self.decisions.append(decision)

    def trade(self, bid):
        self.bids.append(bid)
        return self.outcome

    def tick(self, *hours):
        for hour in hours:
            self.seconds = START + 3600 * hour
            self.ticks.tick(self.seconds, self.trade)
        return self.decisions[-1] if self.decisions else None


def fail(*_):
    raise RuntimeError("the driver broke")


def test_a_site_with_no_history_steers_from_its_first_tick_and_follows_the_price(tmp_path):
    home = Home(tmp_path)
    assert home.tick(1).course == "alone"
    home.outcome = LiveOutcome(0.11)
    decision = home.tick(23)
    assert (decision.course, decision.price_per_kwh) == ("community", 0.11)
    assert decision.seconds < decision.expires <= decision.seconds + 3 * 900


@pytest.mark.parametrize("broken", ["read", "bid", "decide"])
def test_a_failure_releases_every_device_is_logged_once_and_silences_no_bid(tmp_path, monkeypatch, broken):
    home = Home(tmp_path)
    with capture_logs() as logs, monkeypatch.context() as patch:
        patch.setattr(home if broken == "read" else Helm, broken, fail)
        decision = home.tick(1, 1.25, 1.5)
    assert (decision.course, decision.commands) == ("released", LEFT_ALONE)
    assert len([each for each in logs if each["log_level"] == "warning"]) == 1
    assert len(home.bids) == 3
    assert home.tick(1.75).course == "alone"


def test_a_fault_of_the_market_or_the_disk_does_not_stop_the_steering(tmp_path, monkeypatch):
    home = Home(tmp_path)
    home.trade = fail
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
    assert home.tick(1, 1.25).course == "alone"


def test_with_no_tariff_it_records_and_releases_and_steers_once_the_file_is_there(tmp_path):
    prices = tmp_path / "prices.csv"
    home = Home(tmp_path, source(grid=TABLES["grid"] | {"buy_price": {"file": str(prices)}}))
    decision = home.tick(0, 0.25, 0.5, 0.75, 1)
    assert decision.commands == LEFT_ALONE and "prices.csv" in decision.warnings[0]
    assert not home.bids[-1].demand_kw.any()
    assert History(tmp_path).meter_kw(DAY)[0] == 0.75
    prices.write_text("time,price\n" + "".join(f"{start.isoformat()},0.3\n" for start in DAY.starts))
    assert home.tick(1.25).course == "alone"


def test_tomorrows_tariff_reaches_the_helm_from_the_gate_on_and_only_once_it_exists(tmp_path, monkeypatch):
    prices, begun, begin = tmp_path / "prices.csv", [], Helm.begin

    def publish(*days):
        rows = (f"{start.isoformat()},{price}\n" for day, price in days for start in day.starts)
        prices.write_text("time,price\n" + "".join(rows))

    def note(helm, day, today, tomorrow):
        begun.append((day.date.day, today.grid.buy_price[0], tomorrow and tomorrow.grid.buy_price[0]))
        begin(helm, day, today, tomorrow)

    monkeypatch.setattr(Helm, "begin", note)
    home = Home(tmp_path, source(grid=TABLES["grid"] | {"buy_price": {"file": str(prices)}}))
    publish((DAY, 0.3), (DAY.shifted(1), 0.4))
    home.tick(13, 13.75)
    publish((DAY, 0.3))
    home.tick(14, 14.25)
    assert begun == [(10, 0.3, None)]
    publish((DAY, 0.3), (DAY.shifted(1), 0.4))
    home.tick(14.5, 14.75, 24)
    assert begun[1:] == [(10, 0.3, 0.4), (11, 0.4, None)]


def test_what_it_has_learnt_outlives_a_restart_and_a_damaged_file_is_replaced(tmp_path):
    file = tmp_path / "steering.json"
    Home(tmp_path).tick(*np.arange(0, 3.1, 0.25))
    Home(tmp_path).tick(3.25)
    Home(tmp_path / "new").tick(3.25)
    old, new = (Memory.load(json.loads(path.read_text())) for path in (file, tmp_path / "new" / file.name))
    assert np.isfinite(old.places[:, :3]).any() and not np.isfinite(new.places[:, :3]).any()
    file.write_text("{")
    assert Home(tmp_path).tick(4).course == "alone"
    assert json.loads(file.read_text())["format"] == 1


def test_with_no_live_market_it_records_and_commands_nothing(tmp_path):
    market = COMMUNITY.market.model_copy(update={"live_seconds": 0})
    home = Home(tmp_path, community=COMMUNITY.model_copy(update={"market": market}))
    decision = home.tick(*np.arange(121) / 120)
    assert (decision.course, decision.commands, home.bids) == ("released", {}, [])
    assert History(tmp_path).meter_kw(DAY)[0] == 0.75


def test_a_decision_carries_todays_plan(tmp_path):
    entry = {
        "trade_kw": [-2.0, 1.0],
        "schedule": {"import_kw": [0, 0.5], "export_kw": [1.0, 0]},
        "saving": 0.4,
    }
    result = {"format": 1, "status": "agreed", "slots": ["a", "b"], "price_per_kwh": [0.1, 0.3]}
    (tmp_path / "2026-06-10").mkdir()
    (tmp_path / "2026-06-10/result.json").write_text(json.dumps(result | {"members": {"home": entry}}))
    home = Home(tmp_path)
    outlook = home.tick(23.75).outlook
    assert outlook == replace(outlook, meter_kw=(-3.0, 1.5), price_per_kwh=(0.1, 0.3), saving=0.4)
    assert home.tick(24).outlook is None
