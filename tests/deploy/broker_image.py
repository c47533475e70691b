"""An image that holds only this machine's mosquitto, for engines that can pull nothing."""

import re
import subprocess
import tarfile
import tempfile

from tests.mosquitto import MOSQUITTO

BROKER_IMAGE = "gridpact-test-broker:1"  # raise the number when the recipe changes


def build_broker_image():
    if subprocess.run(["docker", "image", "inspect", BROKER_IMAGE], capture_output=True).returncode:
        assert MOSQUITTO, "install mosquitto"
        linked = subprocess.run(["ldd", MOSQUITTO], capture_output=True, text=True, check=True).stdout
        with tempfile.NamedTemporaryFile(suffix=".tar") as archive:
            with tarfile.open(archive.name, "w", dereference=True) as root:
                root.add(MOSQUITTO, "usr/sbin/mosquitto")
                for library in re.findall(r"(/\S+) \(0x", linked):
                    root.add(library)
            subprocess.run(["docker", "import", archive.name, BROKER_IMAGE], check=True, capture_output=True)
    return BROKER_IMAGE
