"""The demo's own connections to the broker, on which it stands for devices and onlookers."""

import contextlib
import json
import queue
import socket
from collections.abc import Iterator
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


class Subscriber(contextlib.AbstractContextManager["Subscriber"]):
    """It waits for a broker that is not there yet, and comes back to one that was away."""

    def __init__(self, host: str, port: int, *topics: str) -> None:
        self._inbox: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_socket_open = lambda _client, _data, opened: _without_delay(opened)
        client.on_connect = lambda *_: _subscribe(client, topics)
        client.on_message = lambda _client, _data, message: self._inbox.put(
            (message.topic, bytes(message.payload))
        )
        client.reconnect_delay_set(1, 1)
        client.connect_async(host, port)
        client.loop_start()

    def publish(self, topic: str, fields: dict[str, Any]) -> None:
        self._client.publish(topic, json.dumps(fields))

    def heard(self, wait_seconds: float) -> Iterator[tuple[list[str], bytes]]:
        """The levels of the topic and the payload, of all that has arrived. It waits for the first."""
        with contextlib.suppress(queue.Empty):
            while True:
                topic, payload = self._inbox.get(timeout=wait_seconds)
                wait_seconds = 0
                yield topic.split("/"), payload

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()


def _subscribe(client: Client, topics: tuple[str, ...]) -> None:
    client.subscribe([(topic, 0) for topic in topics])


def _without_delay(opened: Any) -> None:
    """TCP would hold a small message back for longer than a tick of the fast clock lasts."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
