"""What needs no Home Assistant. tests/deploy/home_assistant/ has the rest."""

import json
import re

from agents.service.mqtt.discovery import announcement
from agents.service.mqtt.topics import Topics
from agents.steer.signals import AssetKey
from tests.agents.service.mqtt.home import GARAGE, community


def entities(*devices, prefix="gridpact/anna"):
    text = announcement(Topics(prefix, "homeassistant"), devices, community(), "anna")
    assert "object_id" not in text
    return json.loads(text)["components"]


def test_entities_have_the_documented_ids():
    assert {entity["default_entity_id"] for entity in entities(GARAGE).values()} == {
        "switch.gridpact_anna_advice_only",
        *(f"sensor.gridpact_anna_{name}" for name in ("price", "course", "plan", "saving")),
        *(f"sensor.gridpact_anna_garage_{name}" for name in ("command", "advice", "advised_power")),
    }


def test_odd_names_give_valid_and_distinct_ids_and_reach_no_template():
    names = ("a b", "a_b", "电池", "{{ 1/0 }}")
    found = entities(*(AssetKey(kind, name) for kind in ("batteries", "vehicles") for name in names))
    assert len({entity["unique_id"] for entity in found.values()}) == 5 + 8 * 3
    assert len({entity["name"] for entity in found.values()}) == 5 + 8 * 3
    for key, entity in found.items():
        assert re.fullmatch(r"[a-z0-9_]+", key)
        assert re.fullmatch(r"(sensor|switch)\.[a-z0-9]+(_[a-z0-9]+)*", entity["default_entity_id"])
        assert "1/0" not in entity["value_template"]


def test_two_sites_on_one_broker_share_no_entity():
    one, other = ({e["unique_id"] for e in entities(GARAGE, prefix=prefix).values()} for prefix in "ab")
    assert not one & other
