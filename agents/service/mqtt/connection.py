"""The link to the broker, kept up by paho's thread.

Everything goes out at QoS 0 in a clean session, so neither paho nor the broker holds it for later.
What must last is retained, and sent again on each connection.
"""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agents.service.mqtt.credentials import password_of, tls_of
from agents.service.mqtt.payloads import OFFLINE
from agents.service.mqtt.settings import Settings
from agents.service.mqtt.topics import Topics
from common.errors import problems_in
from common.system.logs import log

_KEEPALIVE_SECONDS = 10  # the broker sends our will after one and a half times this of silence
_RETRY_SECONDS = (1, 15)  # first and longest; the longest is within a usual tick


class Listener(Protocol):
    """Called on paho's thread."""

    def connected(self) -> None: ...

    def disconnected(self) -> None: ...

    def heard(self, topic: str, payload: bytes, retained: bool) -> None: ...


class Connection:
    def __init__(self, settings: Settings, topics: Topics, wanted: Sequence[str], listener: Listener) -> None:
        table = settings.table
        self._host, self._port = table.host, table.broker_port
        self._broker = f"the MQTT broker at {self._host}:{self._port}"
        self._listener = listener
        self._wanted = wanted
        self._switch = topics.switch
        self._rounds: list[Sequence[str]] = []  # of subscriptions, the first of which awaits its answer
        self._up = self._closing = False
        self._said: set[str] = set()  # since it was last up

        client = self._client = Client(CallbackAPIVersion.VERSION2, topics.identity, clean_session=True)
        with problems_in(settings.place):
            if table.username:
                client.username_pw_set(table.username, password_of(table, settings.folder))
            if context := tls_of(table, settings.folder):
                client.tls_set_context(context)
        client.will_set(topics.availability, OFFLINE, qos=1, retain=True)
        client.reconnect_delay_set(*_RETRY_SECONDS)
        client.suppress_exceptions = True  # or one would end the thread, and with it every retry
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message

    def start(self) -> None:
        self._client.connect_async(self._host, self._port, _KEEPALIVE_SECONDS)
        self._client.loop_start()

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Dropped while the broker is away."""
        if self._up:
            self._client.publish(topic, payload, qos=0, retain=retain)

    def close(self) -> None:
        """What was published goes out first."""
        self._closing = True
        self._client.disconnect()
        with contextlib.suppress(AttributeError):  # paho's, if its thread ends just as it looks
            self._client.loop_stop()

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._warn(f"{self._broker} refused the agent: {reason}; check mqtt.username and mqtt.password")
            return
        # MQTT marks no end to retained messages. The switch's has come by the answer to a later request.
        self._rounds = [[self._switch], self._wanted]
        self._subscribe()

    def _subscribe(self) -> None:
        self._client.subscribe([(topic, 0) for topic in self._rounds[0]])

    def _on_subscribe(
        self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _more: Any
    ) -> None:
        for topic, reason in zip(self._rounds.pop(0), reasons, strict=False):
            if reason.is_failure:
                log.warning(f"{self._broker} does not let the agent read {topic!r}; check its access list")
        if self._rounds:
            self._subscribe()
            return
        self._up = True
        self._said.clear()
        log.info(f"connected to {self._broker}")
        self._listener.connected()

    def _on_connect_fail(self, _client: Client, _data: Any) -> None:
        error = sys.exception()  # paho does not pass it, but calls this while handling it
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        self._warn(f"cannot reach {self._broker}: {cause}; trying on")

    def _on_disconnect(self, *_: Any) -> None:
        was_up, self._up = self._up, False
        self._listener.disconnected()
        if was_up:
            self._warn(f"lost {self._broker}; devices go back to their own behaviour until it returns")
        elif not self._said:
            self._warn(f"{self._broker} hung up; check mqtt.port, mqtt.tls and mqtt.client_certificate")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._listener.heard(message.topic, bytes(message.payload), bool(message.retain))

    def _warn(self, text: str) -> None:
        if text not in self._said and not self._closing:
            self._said.add(text)
            log.warning(text)
