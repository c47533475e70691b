"""A real mosquitto on loopback, and a client that stands for a site's devices.

from tests.mosquitto import Broker

with Broker(tmp_path) as broker:
    home = broker.client()
    home.publish("home/meter", "1200")
    command = home.next("gridpact/anna/batteries/garage/command").json
"""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from dataclasses import dataclass

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.processes import free_port

PATIENCE_SECONDS = 60  # only a failing test waits this long
MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))


def until(condition, what="the condition", seconds=PATIENCE_SECONDS):
    """What `condition` gives, once that is true."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


@dataclass(frozen=True)
class Message:
    topic: str
    text: str
    retained: bool

    @property
    def json(self):
        return json.loads(self.text)


class Watcher:
    """Hears every topic, and comes back by itself after the broker has been away."""

    def __init__(self, port):
        self.messages, self._taken = [], {}
        self._subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_disconnect = lambda *_: self._subscribed.clear()
        client.on_message = lambda _c, _d, m: self.messages.append(
            Message(m.topic, m.payload.decode(errors="replace"), bool(m.retain))
        )
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port)
        client.loop_start()
        self.sync()

    def publish(self, topic, payload, retain=False):
        """Returns when the broker has it. A dict goes as JSON."""
        assert self._subscribed.wait(PATIENCE_SECONDS)
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_SECONDS)

    def sync(self):
        """Returns when all that the broker had for this client has arrived."""
        mark = os.urandom(8).hex()
        self.publish("test/sync", mark)
        self.next("test/sync", lambda message: message.text == mark)

    def on(self, topic):
        return [message for message in self.messages[:] if message.topic == topic]

    def next(self, topic, wanted=lambda _: True):
        """The first such message after the one that this last gave for the topic."""

        def look():
            for number, message in enumerate(self.on(topic)):
                if number >= self._taken.get(topic, 0) and wanted(message):
                    self._taken[topic] = number + 1
                    return message
            return None

        return until(look, f"a message on {topic}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class Broker:
    """`port` is open to all. `guarded_port` takes only `users`, under any further lines of `guard`."""

    def __init__(self, folder, users=None, guard=""):
        if not MOSQUITTO:
            pytest.skip("needs mosquitto")
        self.port, self.guarded_port = free_port(), free_port()
        self._config, self.log = folder / "mosquitto.conf", folder / "mosquitto.log"
        self._process, self._clients = None, []
        # Started by root, it would otherwise become a user who cannot read the folder.
        text = f"user {getpass.getuser()}\nper_listener_settings true\nset_tcp_nodelay true\n"
        text += f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
        if users:
            passwords = folder / "mosquitto.passwords"
            passwords.touch(mode=0o600)
            for user, password in users.items():
                subprocess.run(["mosquitto_passwd", "-b", passwords, user, password], check=True)
            text += f"listener {self.guarded_port} 127.0.0.1\npassword_file {passwords}\n{guard}\n"
        self._config.write_text(text)

    def start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stdout=log, stderr=log)
        until(self._listening, "mosquitto")

    def _listening(self):
        assert self._process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        """As a power cut: it says no goodbye, and forgets what was retained."""
        self._process.kill()
        self._process.wait()

    def client(self):
        self._clients.append(Watcher(self.port))
        return self._clients[-1]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        self.kill()
