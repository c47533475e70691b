"""A year's baselines, against figures that were worked out independently."""

import json
import tomllib
from dataclasses import replace

import pytest

from common.market.community import Community
from common.market.slots import parse_date
from gridpact.batch.jobs import Period
from gridpact.local.sites import read_sources, site_paths
from gridpact.replays.hindsight import hindsight_steps
from gridpact.replays.inputs import Reader
from gridpact.replays.living import BaselineDay
from tests.shared_material import SHARED, needs_shared


def in_turn(jobs):
    carry = {}
    for job in jobs:
        yield (result := replace(job, carry=carry).run())
        carry = result["carry"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["all-batteries", "some-batteries", "flat-tariff", "spot-prices"])
def test_they_match_within_one_per_cent(name):
    file = SHARED / "replays" / name / "community.toml"
    tables, expected = (
        tomllib.loads(file.read_text()),
        json.loads(file.with_name("expected.json").read_text()),
    )
    tables["market"] = tables["market"] | {"live_seconds": 0}  # which these baselines do not depend on
    community = Community.model_validate(tables)
    period = Period(
        community,
        read_sources(site_paths(community, file)),
        parse_date(expected["from"]),
        parse_date(expected["to"]),
    )
    costs = dict.fromkeys(expected["costs"], 0.0)
    unplanned = (
        BaselineDay(community=community, date=day.date, real=day.sites, expected=dict.fromkeys(day.sites))
        for day in Reader(period).real_days()
    )
    for day in in_turn(unplanned):
        costs["factory"] += sum(member["factory"] for member in day["members"].values())
        costs["factory_shared"] += day["factory_shared"]
    costs["hindsight"] = sum(sum(window["costs"]) for window in in_turn(hindsight_steps(Reader(period))))
    assert costs == pytest.approx(expected["costs"], rel=0.01)
