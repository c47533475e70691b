"""Where the page listens, and whom it answers."""

import contextlib
import ipaddress
import re
import socket
import threading
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path

from agents.service.bulletin import Bulletin
from common.errors import GridpactError, InputError
from common.system.logs import hearing_warnings, log
from common.system.service import Settings
from common.system.web import HTML, PLAIN, Answer, Request, answering, host_and_port
from gridpact.owner.overview import Overview

_WRONG_NAME = b"This page is private. Open it by the machine's IP address, or by the name given to --page.\n"


def page_address(text: str) -> tuple[str, int]:
    if address := host_and_port(f"127.0.0.1:{text}" if text.isdecimal() else text):
        return address
    raise InputError(f"--page is {text!r}; give PORT or HOST:PORT, such as 8322 or 192.168.1.20:8322")


def is_own_name(host_header: str, listening_on: str) -> bool:
    """Another web site can point its own name at this machine, and would then be allowed to read the page."""
    if not (found := host_and_port(host_header) or host_and_port(f"{host_header}:80")):
        return False
    name, machine = found[0].lower().removesuffix("."), socket.gethostname().lower()
    return _ip(name) is not None or name in ("localhost", listening_on.lower(), machine, f"{machine}.local")


def _ip(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


@contextlib.contextmanager
def showing(
    address: tuple[str, int], bulletin: Bulletin, settings: Settings, site: Path, state: Path
) -> Iterator[None]:
    """Run the service inside it. A port that is taken costs the page, and never a day's trade."""
    host = address[0]
    one_at_a_time = threading.Lock()  # however many visitors come, the steering competes with one thread
    with contextlib.ExitStack() as stack:
        overview = Overview(bulletin, site, state, lambda: settings.stale)
        stack.enter_context(hearing_warnings(overview.note_warning))

        def answer(request: Request) -> Answer:
            if not is_own_name(request.host, host):
                return HTTPStatus.MISDIRECTED_REQUEST, PLAIN, _WRONG_NAME
            bill = re.fullmatch(r"/bill-([0-9]{4}-[0-9]{2})", request.path)
            with one_at_a_time:
                page = overview.bill(bill[1]) if bill else overview.page() if request.path == "/" else None
            if page is None:
                return HTTPStatus.NOT_FOUND, PLAIN, b"There is no such page; the overview is at /\n"
            return HTTPStatus.OK, HTML, page.encode(errors="backslashreplace")

        try:
            stack.enter_context(answering(address, answer, "the owner's page", "--page"))
        except GridpactError as error:
            log.warning(f"{error}. The agent goes on without it")
        else:
            if not (host == "localhost" or ((ip := _ip(host)) and ip.is_loopback)):
                log.info(f"the page has no login: whoever can reach {host} sees its readings and bills")
        yield
