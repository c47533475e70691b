"""A bound on the memory that the house's connections can hold.

libzmq limits the size of a frame, but not the frames in a message, the handshakes under way, or a queue
that must not fill (see `transport`). So a thread compares what the kernel has received on each connection
with what the house has taken from it, and cuts the connections that hold most. Only Linux tells us that.
"""

import contextlib
import mmap
import socket
import struct
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

SPARE_BYTES = 16 * 2**20  # beyond one largest message for each member
_FRAME_BYTES = 42  # what CURVE and the header add to a frame, at most
_LOOK_MS = 20
# Looking at every connection is slow, so it waits until the process has grown by the larger of these two.
_GROWTH_KB = 4096
_GROWTH_SHARE = 1 / 16  # of the limit, which grows with the number of connections
_BYTES_RECEIVED = struct.Struct("128xQ")  # in Linux's struct tcp_info


class Backlog:
    def __init__(self, router: zmq.Socket[bytes]) -> None:
        self.limit_bytes = SPARE_BYTES
        self._router = router
        self._taken: dict[int, int] = {}  # by file descriptor
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        if sys.platform == "linux":
            self._events = router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
            self._thread.start()

    def took(self, frames: list[zmq.Frame]) -> None:
        descriptor = int(frames[0].get(zmq.SRCFD))
        with contextlib.suppress(KeyError):
            self._taken[descriptor] += sum(len(frame) + _FRAME_BYTES for frame in frames)

    def close(self) -> None:
        if self._thread.is_alive():
            # First, while the thread still reads: libzmq blocks on an event that it cannot deliver.
            self._router.disable_monitor()
            self._stop.set()
            self._thread.join()

    def _watch(self) -> None:
        looked_at_kb, ports = 0, dict[int, int]()
        while not self._stop.is_set():
            if self._events.poll(_LOOK_MS):
                event = recv_monitor_message(self._events)
                descriptor = int(event["value"])
                if event["event"] == zmq.EVENT_ACCEPTED:
                    ports[descriptor], self._taken[descriptor] = int(event["endpoint"].rpartition(b":")[2]), 0
                else:
                    ports.pop(descriptor, None)
            looked_at_kb = min(looked_at_kb, resident_kb := _resident_kb())
            growth_kb = max(_GROWTH_KB, _GROWTH_SHARE * self.limit_bytes / 1024)
            if resident_kb > looked_at_kb + growth_kb and not self._events.poll(0):
                looked_at_kb = resident_kb
                self._cut_largest(ports)

    def _cut_largest(self, ports: dict[int, int]) -> None:
        held = {}
        for descriptor, port in ports.items():
            with contextlib.suppress(OSError, struct.error), _borrowed(descriptor, port) as connection:
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
                held[descriptor] = max(0, _BYTES_RECEIVED.unpack(info)[0] - self._taken[descriptor])
        excess = sum(held.values()) - self.limit_bytes
        for descriptor in sorted(held, key=held.__getitem__, reverse=True):
            if excess <= 0:
                break
            excess -= held[descriptor]
            with contextlib.suppress(OSError), _borrowed(descriptor, ports[descriptor]) as connection:
                connection.shutdown(socket.SHUT_RDWR)


def _resident_kb() -> int:
    """Not the peak that getrusage gives: a process inherits that from the one that started it."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE // 1024
    except OSError:  # no /proc, or no file descriptor to spare
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextlib.contextmanager
def _borrowed(descriptor: int, port: int) -> Iterator[socket.socket]:
    """libzmq may have closed the descriptor, and something else may have its number by now."""
    connection = socket.socket(fileno=descriptor)
    try:
        if connection.family == socket.AF_UNIX or connection.getsockname()[1] != port:
            raise OSError("no longer a connection to the house")
        yield connection
    finally:
        connection.detach()
