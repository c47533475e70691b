import os
from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands.compose import BaseImage, Folder, Wheels


def live_demo(
    out: Folder = Path("gridpact-demo/live"),
    base_image: BaseImage = None,
    wheels: Wheels = None,
    broker_image: Annotated[
        str, typer.Option(metavar="IMAGE", help="Any image with /usr/sbin/mosquitto.")
    ] = "eclipse-mosquitto:2",
) -> None:
    """Watch a day being planned, steered and settled, by simulated homes in Docker Compose."""
    from gridpact.showcase.cluster import write_demo

    script = write_demo(out, base_image, wheels, broker_image)
    os.execv(script, [str(script)])  # so that Ctrl-C reaches the script, which removes the containers
