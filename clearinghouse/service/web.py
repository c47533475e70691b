"""The read-only status page, /healthz and /metrics, served from threads beside the clearing."""

from contextlib import AbstractContextManager
from http import HTTPStatus
from importlib.resources import files

import jinja2

from clearinghouse.service.metrics import Metrics
from clearinghouse.service.status import Board
from common.errors import InputError
from common.system.web import HTML, PLAIN, Answer, Request, answering, host_and_port


def serving(address: str, board: Board) -> AbstractContextManager[int]:
    """Yields the port, which the system chooses if it is given as 0."""
    if not (place := host_and_port(address)):
        raise InputError(f"--status is {address!r}; give HOST:PORT, such as 127.0.0.1:8321")
    metrics = Metrics(board)
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        files(__package__).joinpath("status.html").read_text(encoding="utf-8")
    )

    def answer(request: Request) -> Answer:
        healthy = board.healthy
        if request.path == "/":
            return HTTPStatus.OK, HTML, page.render(status=board.status, healthy=healthy).encode()
        if request.path == "/metrics":
            return HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", metrics.text()
        if request.path != "/healthz":
            return HTTPStatus.NOT_FOUND, PLAIN, b"not found; there are /, /healthz and /metrics\n"
        if healthy:
            return HTTPStatus.OK, PLAIN, b"ok\n"
        return HTTPStatus.SERVICE_UNAVAILABLE, PLAIN, b"the house is not working; see its log\n"

    return answering(place, answer, "the status page", "--status")
