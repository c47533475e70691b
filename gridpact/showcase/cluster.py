"""The demo's folder: the street's files, their ordinary cluster, and what the simulation adds to that."""

import os
from pathlib import Path

from common.errors import trying_to
from common.system.files import make_folder, write_atomically
from gridpact.compose.cluster import service_name, write_cluster
from gridpact.compose.folder import Owner
from gridpact.showcase.clock import FileClock
from gridpact.showcase.street import HOUSEHOLDS, START, render, street_files

_BROKER, _PORT = "broker", 1883


def write_demo(out: Path, base_image: str | None, wheels: Path | None, broker_image: str) -> Path:
    """Returns the script that runs it."""
    street, cluster = out / "street", out / "cluster"
    make_folder(out)
    for name, text in street_files(_BROKER, _PORT).items():
        write_atomically(street / name, text, durable=False)
    image = write_cluster(street / "community.toml", cluster, None, base_image, wheels)
    clock, owner = FileClock(cluster / "clock" / "now"), Owner.of(cluster)
    values = {
        "image": image,
        "owner": owner,
        "services": {home.name: service_name(home.name) for home in HOUSEHOLDS},
        "broker_image": broker_image,
        "start_seconds": START.timestamp(),
    }
    for name in ("compose.override.yaml", "mosquitto.conf", "watch"):
        write_atomically(cluster / name, render(name, **values), durable=False)
    clock.set(START.timestamp())
    with trying_to(f"write {cluster}"):
        (cluster / "watch").chmod(0o755)
        if os.name == "posix" and os.geteuid() == 0:  # the containers never run as root
            for path in (clock.path.parent, clock.path, cluster / "mosquitto.conf"):
                os.chown(path, owner.uid, owner.gid)
    return cluster / "watch"
