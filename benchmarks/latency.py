"""A clearing over slow links: the house and each agent in a network namespace of its own. Needs root.

Each namespace has one TUN device and no other way out. This script carries the packets between them, and
holds each for half the round trip, so it needs no netem in the kernel.
"""

import argparse
import contextlib
import fcntl
import json
import os
import select
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from communities import DATE, write_community
from measuring import GRIDPACT, SHARED, compile_sources

from common.protocol.keys import SecretKey

_TUNSETIFF, _IFF_TUN_NO_PI = 0x400454CA, 0x1001
_HOUSE = "10.77.0.1"
_PROBE = f"""
import socket, time
began = time.perf_counter()
socket.socket().connect_ex(("{_HOUSE}", 9))
print(round(1000 * (time.perf_counter() - began)))
"""


@contextlib.contextmanager
def host(name: str, address: str) -> Iterator[int]:
    subprocess.run(["ip", "netns", "add", name], check=True)
    device = os.open("/dev/net/tun", os.O_RDWR)
    try:
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", name.encode(), _IFF_TUN_NO_PI))
        subprocess.run(["ip", "link", "set", name, "netns", name], check=True)
        subprocess.run(["ip", "-n", name, "addr", "add", f"{address}/24", "dev", name], check=True)
        subprocess.run(["ip", "-n", name, "link", "set", name, "up"], check=True)
        yield device
    finally:
        os.close(device)
        subprocess.run(["ip", "netns", "delete", name], check=True)


def carry(devices: dict[bytes, int], delay_seconds: float, done: threading.Event) -> None:
    held: deque[tuple[float, bytes]] = deque()
    while not done.is_set():
        wait = max(0.0, held[0][0] - time.monotonic()) if held else 0.05
        for device in select.select(list(devices.values()), [], [], wait)[0]:
            held.append((time.monotonic() + delay_seconds, os.read(device, 65536)))
        while held and held[0][0] <= time.monotonic():
            packet = held.popleft()[1]
            if packet[0] >> 4 == 4 and packet[16:20] in devices:
                os.write(devices[packet[16:20]], packet)


def add_keys(path: Path, names: list[str]) -> None:
    text = path.read_text()
    for name in ("house", *names):
        key = SecretKey()
        key.save(path.with_name(f"{name}.key"))
        line = f'public_key = "{key.public}"\n'
        if name == "house":
            text += f'[house]\naddress = "tcp://{_HOUSE}:5555"\n{line}'
        text = text.replace(f'name = "{name}"\n', f'name = "{name}"\n{line}')
    path.write_text(text)


def clear(path: Path, spaces: dict[str, str]) -> None:
    folder, processes = path.parent, []
    began = time.perf_counter()
    for name, space in spaces.items():
        role = (
            ["house", path]
            if name == "house"
            else ["agent", path, "--name", name, "--site", folder / f"{name}.toml"]
        )
        rest = ["--key", folder / f"{name}.key", "--state", folder / name, "--date", DATE]
        command = ["ip", "netns", "exec", space, GRIDPACT, *role, *rest]
        errors = subprocess.PIPE if name == "house" else subprocess.DEVNULL
        processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors))
    seen = {}
    for line in processes[0].stderr or ():
        event = json.loads(line)
        if event.get("attempt"):
            seen.setdefault("first", time.perf_counter())
        if event.get("phase") == "agreed":
            seen["agreed"] = time.perf_counter()
    peaks = []
    for process in processes:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        peaks.append(usage.ru_maxrss / 1024)
    assert not any(process.returncode for process in processes)
    seconds = time.perf_counter() - began
    rounds = json.loads((folder / list(spaces)[1] / DATE / "result.json").read_text())["rounds"]
    print(f"{seconds:.1f} s from starting every process to the last exit, with {rounds}")
    print(f"{seen['agreed'] - seen['first']:.1f} s from the last member's arrival to the agreement")
    print(f"peak memory: {peaks[0]:.0f} MB in the house, {max(peaks[1:]):.0f} MB in an agent")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data")
    parser.add_argument("--members", type=int, default=10)
    parser.add_argument("--topology", default="pool")
    parser.add_argument("--round-trip-ms", type=float, default=100)
    options = parser.parse_args()
    compile_sources()
    names = [f"site{number:04}" for number in range(options.members)]
    spaces = {name: f"gp{os.getpid()}-{number}" for number, name in enumerate(["house", *names])}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        path = write_community(Path(folder), options.data, options.members, 96, options.topology)
        add_keys(path, names)
        devices = {}
        for number, space in enumerate(spaces.values(), 1):
            address = f"10.77.0.{number}"
            devices[socket.inet_aton(address)] = stack.enter_context(host(space, address))
        done = threading.Event()
        carrier = threading.Thread(target=carry, args=(devices, options.round_trip_ms / 2000, done))
        carrier.start()
        stack.callback(carrier.join)
        stack.callback(done.set)
        probe = ["ip", "netns", "exec", spaces[names[0]], sys.executable, "-c", _PROBE]
        print(f"measured round trip: {subprocess.check_output(probe, text=True, timeout=30).strip()} ms")
        clear(path, spaces)


if __name__ == "__main__":
    main()
