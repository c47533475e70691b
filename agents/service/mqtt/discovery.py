"""The site as one device in Home Assistant, by MQTT device discovery.

Users' text goes into names and topics only, never into a template.
"""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any, TypeAlias, get_args

from agents.service.mqtt.topics import Topics, tag
from agents.steer.signals import AssetKey, Course, Mode
from common.market.community import Community

_Entity: TypeAlias = dict[str, Any]
# A hung agent stays connected. Its sensors go unavailable after this, which is later than a command expires.
_SILENT_TICKS = 6
_LEAST_SILENT_SECONDS = 120
_POWER = {"device_class": "power", "unit_of_measurement": "kW", "state_class": "measurement"}
_MODE = {"device_class": "enum", "options": get_args(Mode)}


def announcement(topics: Topics, devices: Sequence[AssetKey], community: Community, member: str) -> str:
    title, release = f"gridpact {member}", version("gridpact")
    silence = max(_LEAST_SILENT_SECONDS, _SILENT_TICKS * community.market.live_seconds)
    entities = dict(_of_site(topics, community.currency, silence))
    for device in devices:
        shared = sum(other.name.casefold() == device.name.casefold() for other in devices) > 1
        label = f"{device.name} ({device.kind.replace('_', ' ')})" if shared else device.name
        entities |= _of_device(topics, device, label, silence)
    for key, entity in entities.items():
        entity["unique_id"] = f"{topics.identity}_{key}"
        # Older versions ignore this key, and make the same id from the names.
        entity["default_entity_id"] = f"{entity['platform']}.{_slug(title, entity['name'])}"
    return json.dumps(
        {
            "device": {
                "identifiers": [topics.identity],
                "name": title,
                "manufacturer": "gridpact",
                "model": "Agent",
                "sw_version": release,
            },
            "origin": {"name": "gridpact", "sw_version": release},
            "availability_topic": topics.availability,
            "components": entities,
        }
    )


def _of_site(topics: Topics, currency: str, silence: int) -> Iterator[tuple[str, _Entity]]:
    live = {"expire_after": silence}
    yield (
        "price",
        _sensor("Price", topics.status, "price_per_kwh")
        | live
        | {
            "unit_of_measurement": f"{currency}/kWh",
            "state_class": "measurement",
            "suggested_display_precision": 3,
        },
    )
    yield (
        "course",
        _sensor("Course", topics.status, "course")
        | live
        | {
            "device_class": "enum",
            "options": get_args(Course),
            "json_attributes_topic": topics.status,
            "json_attributes_template": "{{ {'warnings': value_json.warnings} | tojson }}",
        },
    )
    yield (
        "plan",
        _sensor("Plan", topics.status, "planned_kw") | live | _POWER | {"json_attributes_topic": topics.plan},
    )
    yield (
        "saving",
        _sensor("Saving", topics.plan, "saving")
        | {
            "device_class": "monetary",
            "unit_of_measurement": currency,
            "suggested_display_precision": 2,
        },
    )
    yield (
        "advice_only",
        {
            "platform": "switch",
            "name": "Advice only",
            "state_topic": topics.switch,
            "value_template": "{{ 'ON' if value_json.advice_only else 'OFF' }}",
            "command_topic": topics.set_switch,
        },
    )


def _of_device(topics: Topics, device: AssetKey, label: str, silence: int) -> dict[str, _Entity]:
    topic, key, live = topics.command(device), f"{device.kind}_{tag(device.name)}", {"expire_after": silence}
    attributes = {"json_attributes_topic": topic}
    return {
        f"{key}_command": _sensor(f"{label} command", topic, "mode") | live | _MODE | attributes,
        f"{key}_advice": _sensor(f"{label} advice", topic, "advised_mode") | live | _MODE,
        f"{key}_power": _sensor(f"{label} advised power", topic, "advised_power_kw") | live | _POWER,
    }


def _sensor(name: str, topic: str, field: str) -> _Entity:
    return {
        "platform": "sensor",
        "name": name,
        "state_topic": topic,
        "value_template": f"{{{{ value_json.{field} }}}}",
    }


def _slug(*names: str) -> str:
    """Home Assistant numbers ids that come out alike."""
    letters = unicodedata.normalize("NFKD", " ".join(names).casefold())
    return "_".join(re.findall(r"[a-z0-9]+", "".join(c for c in letters if not unicodedata.combining(c))))
