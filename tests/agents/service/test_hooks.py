import contextlib
import datetime as dt
import ipaddress
import json
import socket
import ssl
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from agents.service.hooks import Notify, post, run_command
from agents.service.notices import deliver, note_outcome, read_notice, read_notify
from agents.service.state import DayFolder
from common.errors import GridpactError, InputError
from common.market.community import parse_community
from tests.pilot.pilot import until


def idle():
    pass


@contextlib.contextmanager
def controller(status=204, tls=None):
    """Yields its URL and the requests that it got. With no status, it answers a byte at a time, for ever."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(
                (self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"] or 0)))
            )
            with contextlib.suppress(OSError):
                while status is None:
                    self.wfile.write(b"H")
                    time.sleep(0.02)
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

        do_GET = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@pytest.fixture
def day(tmp_path):
    folder = DayFolder(tmp_path / "2026-06-02", "mill", None)
    note_outcome(folder, "no forecast", final=False)
    return folder


def test_a_url_gets_the_outcome_once_with_the_sites_headers(day, tmp_path):
    with controller() as (url, requests):
        notify = Notify(url=f"{url}/hook?k=1", headers={"Authorization": "Bearer abc"})
        assert deliver(day, notify, tmp_path, idle)
        note_outcome(day, "still no forecast", final=True)
        assert deliver(day, notify, tmp_path, idle)
    ((path, headers, body),) = requests
    assert (path, headers["Authorization"], headers["Content-Type"]) == (
        "/hook?k=1",
        "Bearer abc",
        "application/json",
    )
    expected = {"date": "2026-06-02", "member": "mill", "status": "sat_out", "reason": "no forecast"}
    assert json.loads(body).items() >= expected.items()


def test_a_long_reason_with_an_odd_file_name_is_kept(day):
    note_outcome(day, "\udcff.csv: " + "a fault\n" * 1000, final=True)
    assert read_notice(day).reason == "\\udcff.csv: " + "a fault\n" * 1000


def test_only_the_channel_that_failed_is_tried_again(day, tmp_path):
    with controller() as (url, requests):
        command = ["sh", "-c", "test -e ready"]
        assert not deliver(day, Notify(url=url, command=command), tmp_path, idle)
        (tmp_path / "ready").touch()
        assert deliver(day, Notify(url=url, command=command), tmp_path, idle)
    assert len(requests) == 1
    assert read_notice(day).delivered == ["url", "command"]


@pytest.mark.parametrize(("status", "words"), [(302, "not followed"), (307, "not followed"), (500, "500")])
def test_a_redirect_or_an_error_is_a_failure_that_does_not_show_the_path(status, words):
    with controller(status) as (url, requests), pytest.raises(GridpactError, match=words) as caught:
        post(Notify(url=f"{url}/secret"), b"{}", idle)
    assert [path for path, *_ in requests] == ["/secret"]
    assert "secret" not in str(caught.value)


def test_a_server_that_answers_a_byte_at_a_time_is_cut_off_while_the_pulse_goes_on():
    beats = []
    with controller(None) as (url, _), pytest.raises(GridpactError, match=r"did not answer in 0\.5 s"):
        post(Notify(url=url, timeout_seconds=0.5), b"{}", lambda: beats.append(1))
    assert beats


def test_a_closed_port_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(GridpactError, match=f"cannot post to {place}: Connection refused"):
            post(Notify(url=f"http://{place}"), b"{}", idle)


def test_https_needs_a_certificate_that_is_trusted(tmp_path, monkeypatch):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=controller")
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, dt.datetime(2020, 1, 1), dt.datetime(2099, 1, 1)
        )
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, tmp_path / "controller.pem"
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(certificate.public_bytes(pem) + secret)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(file)
    with controller(tls=tls) as (url, requests):
        with pytest.raises(GridpactError, match="certificate verify failed"):
            post(Notify(url=url), b"{}", idle)
        monkeypatch.setenv("SSL_CERT_FILE", str(file))
        post(Notify(url=url), b"{}", idle)
    assert len(requests) == 1


def test_no_shell_reads_a_commands_arguments(tmp_path):
    words = ["$HOME", "a b; touch made", "*"]
    program = [sys.executable, "-S", "-c", "import sys; open('got', 'w').write(repr(sys.argv[1:]))"]
    run_command(Notify(command=program + words), tmp_path, b"x" * 2**20, {}, idle)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"got": repr(words)}


def test_a_command_that_hangs_is_stopped_with_its_children(tmp_path):
    notify = Notify(command=["sh", "-c", "sleep 100 & echo $! > child; wait"], timeout_seconds=1)
    with pytest.raises(GridpactError, match="stopped after 1 s"):
        run_command(notify, tmp_path, b"", {}, idle)

    def ended():
        try:
            return ") Z" in Path(f"/proc/{int((tmp_path / 'child').read_text())}/stat").read_text()
        except (ProcessLookupError, FileNotFoundError):
            return True

    until(ended, 20)


def test_a_command_that_fails_is_quoted(tmp_path):
    with pytest.raises(GridpactError, match="ended with status 4: 'no inverter'"):
        run_command(Notify(command=["sh", "-c", "echo no inverter >&2; exit 4"]), tmp_path, b"", {}, idle)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('command = "load --now"', "no shell"),
        ("command = []", "no shell"),
        ('url = "ftp://controller.invalid/secret"', "http://host:port/path"),
        ('url = "http://user:secret@controller.invalid"', "notify.headers"),
        ('url = "http://controller.invalid:port/secret"', "http://host:port/path"),
        ('headers = { Token = "secret\\nHost: x" }', "on one line"),
        ('headers = "Authorization: secret"', "a table"),
        ("timeout_seconds = 0", "timeout_seconds"),
        ('comand = ["x"]', "did you mean 'command'"),
    ],
)
def test_a_bad_notify_table_is_named_without_its_secrets(tmp_path, line, words):
    (tmp_path / "site.toml").write_text(f"[notify]\n{line}")
    with pytest.raises(InputError, match=words) as caught:
        read_notify(tmp_path / "site.toml")
    assert "secret" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("table", ['[notify]\ncommand = ["x"]', 'notify = { command = ["x"] }'])
def test_a_community_file_cannot_set_a_hook(table):
    text = 'name = "x"\ntimezone = "UTC"\ncurrency = "EUR"\n[[members]]\nname = "a"\ntrade_limit_kw = 1\n'
    with pytest.raises(InputError, match=r"unknown key .*notify"):
        parse_community(text + table, "community.toml")
