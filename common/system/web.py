"""A small read-only web server, in threads beside a service."""

import contextlib
import re
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, TypeAlias

from common.errors import GridpactError
from common.system.logs import log

# Together these keep visitors from using up the service's files or its processor.
MAX_CONNECTIONS = 32
REQUESTS_PER_SECOND = 50
_IDLE_SECONDS = 5.0
PLAIN, HTML = "text/plain; charset=utf-8", "text/html; charset=utf-8"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Request(NamedTuple):
    path: str
    host: str  # the Host header, as it came


Answer: TypeAlias = tuple[HTTPStatus, str, bytes]  # with the content's type


def host_and_port(text: str) -> tuple[str, int] | None:
    match = re.fullmatch(r"(?:([A-Za-z0-9][A-Za-z0-9._-]*)|\[([0-9A-Fa-f:.]+)\]):([0-9]{1,5})", text)
    return (match[1] or match[2], int(match[3])) if match and int(match[3]) <= 65535 else None


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two services share the port
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: tuple[str, int], answer: Callable[[Request], Answer], title: str) -> None:
        self.address_family = min(found[0] for found in socket.getaddrinfo(*address))  # IPv4 if it has both
        self.answer, self._title = answer, title
        self._places = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__(address, _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        time.sleep(1 / REQUESTS_PER_SECOND)
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):
            log.warning(f"{self._title} failed: {error!r}")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _IDLE_SECONDS
    server_version, sys_version = "gridpact", ""

    def do_GET(self) -> None:
        code, kind, body = self.server.answer(
            Request(self.path.partition("?")[0], self.headers.get("Host", ""))
        )
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", _POLICY)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Visitors do not get to write in the service's log."""


@contextlib.contextmanager
def answering(
    address: tuple[str, int], answer: Callable[[Request], Answer], title: str, option: str
) -> Iterator[int]:
    """Yields the port, which the system chooses for 0. `title` and `option` are for messages."""
    host = f"[{address[0]}]" if ":" in address[0] else address[0]
    try:
        server = _Server(address, answer, title)
    except (OSError, UnicodeError, TypeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise GridpactError(
            f"cannot serve {title} on {host}:{address[1]}: {reason}; choose another with {option}"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            port = server.server_address[1]
            log.info(f"{title} is at http://{host}:{port}/")
            yield port
        finally:
            server.shutdown()
