"""Running the real command, on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

from common.protocol.keys import SecretKey

GRIDPACT = str(Path(sys.executable).with_name("gridpact"))


def gridpact(*arguments, expect=0, timeout=240, **options):
    done = subprocess.run(
        [GRIDPACT, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done


def start(*arguments, **options):
    command = [GRIDPACT, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def events(stderr):
    return [json.loads(line) for line in stderr.splitlines()]


def errors(stderr):
    return "\n".join(event["event"] for event in events(stderr) if event["level"] == "error")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def keyed_community(folder, sites, market="", limit_kw=100):
    """Write keys and a community.toml for separate processes. `sites` maps names to site files."""
    folder.mkdir(parents=True, exist_ok=True)
    public = {}
    for name in ("house", *sites):
        key = SecretKey()
        key.save(folder / f"{name}.key")
        public[name] = key.public
    text = f'name = "pilot"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n[market]\n{market}\n'
    text += f'[house]\naddress = "tcp://127.0.0.1:{free_port()}"\npublic_key = "{public["house"]}"\n'
    for name, site in sites.items():
        text += f'[[members]]\nname = "{name}"\ntrade_limit_kw = {limit_kw}\npublic_key = "{public[name]}"\n'
        text += f"site = {json.dumps(str(site))}\n"
    (folder / "community.toml").write_text(text)
    return folder / "community.toml"
