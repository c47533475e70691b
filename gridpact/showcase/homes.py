"""The simulated homes on the broker. They know nothing of the agents but their commands."""

import datetime as dt
import json
import math
import time
from typing import NoReturn

from common.market.gates import Clock
from gridpact.showcase.broker import Subscriber
from gridpact.showcase.home import Home, Order
from gridpact.showcase.street import HOUSEHOLDS

_LOOK_SECONDS = 0.02
_REPEAT_SECONDS = 0.5  # while the clock stands still, for whoever has just connected


def run_homes(host: str, port: int, clock: Clock) -> NoReturn:
    homes = {household.name: Home(household, clock()) for household in HOUSEHOLDS}
    told_of, told_at = math.nan, -math.inf
    with Subscriber(host, port, "gridpact/+/+/+/command") as broker:
        while True:
            for (_, name, kind, *_), payload in broker.heard(_LOOK_SECONDS):
                command = json.loads(payload)
                expires = dt.datetime.fromisoformat(command["expires"]).timestamp()
                homes[name].obey(kind, Order(command["mode"], command["power_kw"], expires))
            if (seconds := clock()) != told_of or time.monotonic() - told_at >= _REPEAT_SECONDS:
                told_of, told_at = seconds, time.monotonic()
                for name, home in homes.items():
                    home.advance(seconds)
                    broker.publish(f"homes/{name}", home.readings())
