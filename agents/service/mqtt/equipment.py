"""Readings in, commands out: the `Equipment` of a site with a broker."""

import threading
from collections.abc import Callable
from dataclasses import replace

from agents.service.mqtt import payloads
from agents.service.mqtt.connection import Connection
from agents.service.mqtt.discovery import announcement
from agents.service.mqtt.readings import Readings
from agents.service.mqtt.settings import Settings
from agents.service.mqtt.switch import AdviceSwitch
from agents.service.mqtt.topics import Topics
from agents.steer.signals import Decision, Snapshot
from common.market.community import Community
from common.market.slots import zone


class MqttEquipment:
    """The steering's thread and the network's meet here, under one lock."""

    def __init__(
        self, settings: Settings, community: Community, name: str, clock: Callable[[], float]
    ) -> None:
        table = settings.table
        self._clock = clock
        self._devices = settings.devices
        self._topics = topics = Topics.of(table, name)
        self._readings = Readings(settings, community.market.live_seconds, zone(community.timezone))
        self._switch = AdviceSwitch(table.advice_only)
        self._announcement = announcement(topics, self._devices, community, name) if table.discovery else None
        self._plan = payloads.plan(None)
        self._lock = threading.Lock()
        self._closed = False
        wanted = [topics.set_switch, *self._readings.topics, *[topics.home_assistant] * table.discovery]
        self._connection = Connection(settings, topics, wanted, self)

    def start(self) -> None:
        self._connection.start()

    def read(self) -> Snapshot:
        with self._lock:
            return replace(self._readings.snapshot(self._clock()), advice_only=self._switch.on)

    def apply(self, decision: Decision) -> None:
        with self._lock:
            now, advice_only = self._clock(), self._switch.on
            for device in self._devices:
                advice = decision.commands.get(device, payloads.RELEASE)
                if now >= decision.expires:
                    advice = payloads.RELEASE
                command = payloads.command(advice, now, decision.expires, advice_only)
                self._connection.publish(self._topics.command(device), command)
            self._connection.publish(self._topics.status, payloads.status(decision, advice_only))
            if (plan := payloads.plan(decision.outlook)) != self._plan:
                self._plan = plan
                self._connection.publish(self._topics.plan, plan, retain=True)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._release()
            self._connection.publish(self._topics.availability, payloads.OFFLINE, retain=True)
        self._connection.close()

    def connected(self) -> None:
        with self._lock:
            self._introduce()

    def disconnected(self) -> None:
        with self._lock:
            self._readings.forget()

    def heard(self, topic: str, payload: bytes, retained: bool) -> None:
        with self._lock:
            self._readings.hear(topic, payload, retained, self._clock())
            if retained:
                # An old request to move the switch is not repeated, and connecting introduces us anyway.
                if topic == self._topics.switch:
                    self._switch.recall(payload)
            elif topic == self._topics.set_switch:
                self._switch.move(payload)
                if self._switch.on:
                    self._release()
                self._connection.publish(self._topics.switch, self._switch.payload(), retain=True)
            elif topic == self._topics.home_assistant and payload == payloads.ONLINE.encode():
                self._introduce()

    def _release(self) -> None:
        now = self._clock()
        command = payloads.command(payloads.RELEASE, now, now, advice_only=False)
        for device in self._devices:
            self._connection.publish(self._topics.command(device), command)

    def _introduce(self) -> None:
        if self._closed:
            return
        if self._announcement:
            self._connection.publish(self._topics.discovery, self._announcement, retain=True)
        self._connection.publish(self._topics.switch, self._switch.payload(), retain=True)
        self._connection.publish(self._topics.plan, self._plan, retain=True)
        self._connection.publish(self._topics.availability, payloads.ONLINE, retain=True)
