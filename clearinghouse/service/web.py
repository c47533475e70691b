"""The read-only status page, /healthz and /metrics, served from threads beside the clearing."""

import contextlib
import re
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

import jinja2

from clearinghouse.service.metrics import Metrics
from clearinghouse.service.status import Board
from common.errors import GridpactError, InputError
from common.system.logs import log

# Together these keep visitors from using up the clearing's files or its processor.
MAX_CONNECTIONS = 32
REQUESTS_PER_SECOND = 50
_IDLE_SECONDS = 5.0
_PLAIN = "text/plain; charset=utf-8"


def parse_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:([A-Za-z0-9][A-Za-z0-9._-]*)|\[([0-9A-Fa-f:.]+)\]):([0-9]{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise InputError(f"--status is {text!r}; give HOST:PORT, such as 127.0.0.1:8321")
    return match[1] or match[2], int(match[3])


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two houses share the port
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: tuple[str, int], board: Board) -> None:
        self.address_family = min(found[0] for found in socket.getaddrinfo(*address))  # IPv4 if it has both
        self._board, self._metrics = board, Metrics(board)
        self._page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
            files(__package__).joinpath("status.html").read_text(encoding="utf-8")
        )
        self._places = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__(address, _Handler)

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        healthy = self._board.healthy
        if path == "/":
            page = self._page.render(status=self._board.status, healthy=healthy)
            return HTTPStatus.OK, "text/html; charset=utf-8", page.encode()
        if path == "/metrics":
            return HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", self._metrics.text()
        if path != "/healthz":
            return HTTPStatus.NOT_FOUND, _PLAIN, b"not found; there are /, /healthz and /metrics\n"
        if healthy:
            return HTTPStatus.OK, _PLAIN, b"ok\n"
        return HTTPStatus.SERVICE_UNAVAILABLE, _PLAIN, b"the house is not working; see its log\n"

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
            log.warning(f"the status page failed: {error!r}")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _IDLE_SECONDS
    server_version, sys_version = "gridpact", ""

    def do_GET(self) -> None:
        code, kind, body = self.server.answer(self.path.partition("?")[0])
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header(
            "Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
        )
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Visitors do not get to write in the house's log."""


@contextlib.contextmanager
def serving(address: str, board: Board) -> Iterator[int]:
    """Yields the port, which the system chooses if it is given as 0."""
    try:
        server = _Server(parse_address(address), board)
    except (OSError, UnicodeError, TypeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise GridpactError(
            f"cannot serve the status page on {address}: {reason}; choose another with --status"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            port = server.server_address[1]
            log.info(f"the status page is at http://{address.rpartition(':')[0]}:{port}/")
            yield port
        finally:
            server.shutdown()
