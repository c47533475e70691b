import logging
import threading
import time

import pytest

import gridpact
from agents.history.store import History
from common.protocol.keys import SecretKey
from tests.agents.history.home import BATTERY, DAY, TABLES, usual
from tests.agents.service.test_live import roster_in


class Inverter:
    """Each decision brings on the next tick, through the first hour of a day. One reading fails."""

    def __init__(self):
        self.seconds, self.decisions, self.stop = float(DAY.edges[0]), [], threading.Event()

    def read(self):
        if self.seconds == DAY.edges[0] + 60:
            raise TimeoutError("no answer on Modbus")
        return usual(self.seconds + 1)

    def apply(self, decision):
        self.decisions.append(decision)
        if self.seconds < DAY.edges[1]:
            self.seconds += 30
        else:
            self.stop.set()


def arguments(folder):
    (key := SecretKey()).save(folder / "home.key")
    roster_in(folder, key, live_seconds=30)
    return {"name": "home", "site": TABLES, "key": folder / "home.key", "state": folder / "state"}


def test_an_ems_is_steered_and_recorded_with_no_broker_and_no_house(tmp_path, caplog, capsys):
    inverter, threads = Inverter(), threading.active_count()
    caplog.set_level(logging.WARNING, "gridpact")
    gridpact.run_live_agent(
        tmp_path / "community.toml",
        **arguments(tmp_path),
        equipment=inverter,
        stop=inverter.stop,
        clock=lambda: inverter.seconds,
    )
    courses = [decision.course for decision in inverter.decisions]
    assert courses[:121] == ["alone"] * 2 + ["released"] + ["alone"] * 118
    assert inverter.decisions[-1].commands[BATTERY] == gridpact.Command("auto")
    assert History(tmp_path / "state").meter_kw(DAY)[0] == 0.75
    assert "no answer on Modbus" in caplog.text and capsys.readouterr().out == ""
    assert threading.active_count() == threads


def test_equipment_without_its_two_methods_is_refused(tmp_path):
    with pytest.raises(gridpact.InputError, match="give an object with read and apply"):
        gridpact.run_live_agent(tmp_path / "community.toml", **arguments(tmp_path), equipment=time)
