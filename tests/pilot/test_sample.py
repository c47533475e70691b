"""Every release must open state-1, which is never regenerated. A new format gets a new folder beside it.

    2 June  agreed                 4 June  the house and the mill were down
    3 June  the mill sat out       5 June  agreed, but the mill signed and heard nothing

On an agreed day the mill buys the farm's 185 kWh, at about the middle of their tariffs of 0.10 and 0.30.
"""

import shutil
from decimal import Decimal
from pathlib import Path

import pytest

from agents.service.notices import read_notice
from agents.service.state import DayFolder
from clearinghouse.service.ledger import Ledger
from common.market.community import load_community
from common.protocol.agreement import faults_of, load_agreement
from gridpact.money.books import read_month

SAMPLE = Path(__file__).with_name("state-1")


@pytest.fixture
def restored(pilot):
    for name in ("house", "mill"):
        shutil.copytree(SAMPLE / name, pilot.state(name))
    return pilot


def books(state):
    return {day.date[-2:]: day for day in read_month(state, "2026-06")[1:5]}


def test_its_agreements_verify():
    paths = list(SAMPLE.glob("*/*/agreement.json"))
    assert len(paths) == 4
    for path in paths:
        assert faults_of(load_agreement(path), load_community(path.with_name("community.toml"))) == []


def test_its_ledger_opens(restored):
    with Ledger(restored.state("house")) as ledger:
        assert [day.agreed for day in ledger.recent(9)] == [True, False, True, True]
        assert ledger.day("2026-06-03").left_out == {"mill": "it sits this day out"}
        assert ledger.day("2026-06-05").informed == {"farm"}
        assert ledger.day("2026-06-02").agreement == load_agreement(
            SAMPLE / "house/2026-06-02/agreement.json"
        )


def test_its_members_days_open(restored):
    days = [DayFolder(restored.state("mill") / f"2026-06-0{day}", "mill", None) for day in range(2, 6)]
    assert [read_notice(day).status for day in days[:3]] == ["agreed", "sat_out", "missed"]
    assert sum(days[0].settled().result["members"]["mill"]["trade_kw"]) == pytest.approx(185, abs=0.05)
    assert days[3].pledge().root == load_agreement(SAMPLE / "house/2026-06-05/agreement.json").root


def test_its_statements_add_up(restored):
    house, mill = books(restored.state("house")), books(restored.state("mill"))
    assert [day.outcome for day in house.values()] == ["agreed", "agreed", "no_agreement", "agreed"]
    assert [day.outcome for day in mill.values()] == ["agreed", "no_agreement", "no_agreement", "unknown"]
    assert mill["02"].figures["mill"] == house["02"].figures["mill"]
    assert abs(mill["02"].figures["mill"].payment - 37) < Decimal("0.01")


@pytest.mark.slow
def test_services_go_on_from_it_under_new_keys(restored):
    restored.set_time("2026-06-05 14:00")
    for name in restored.keys:
        restored.start(name, wait=False)
    for date in ("2026-06-05", "2026-06-06"):
        restored.outcome("mill", date, "agreed")
    assert (
        books(restored.state("mill"))["05"].figures["mill"]
        == books(restored.state("house"))["05"].figures["mill"]
    )
