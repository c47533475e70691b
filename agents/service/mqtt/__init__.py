"""A site's equipment behind an MQTT broker, and its face in Home Assistant."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from agents.service.mqtt.settings import read_settings
from agents.site.file import SiteSource
from agents.steer.signals import Equipment
from common.market.community import Community

__all__ = ["open_equipment"]


@contextmanager
def open_equipment(
    source: SiteSource, community: Community, name: str, clock: Callable[[], float]
) -> Iterator[Equipment | None]:
    """Gives None if the site file has no `[mqtt]`.

    Faults in the table, its password or its certificates raise InputError. A broker that is away does not:
    it is tried until it answers. `clock` gives epoch seconds, and is also called from the network's thread.
    Leaving hands every device back to its own behaviour.
    """
    settings = read_settings(source)
    if settings is None:
        yield None
        return
    from agents.service.mqtt.equipment import MqttEquipment  # other agents need not load paho

    equipment = MqttEquipment(settings, community, name, clock)
    try:
        equipment.start()
        yield equipment
    finally:
        equipment.close()
