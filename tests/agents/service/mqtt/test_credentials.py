"""Passwords and TLS, against a real mosquitto."""

import datetime as dt
import ipaddress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from structlog.testing import capture_logs

from common.errors import InputError
from tests.agents.service.mqtt.home import AVAILABILITY, COMMAND, METER, agent, comes_online, decision
from tests.mosquitto import Broker, until

PASSWORD = "s3cret wört"
LOGIN = f'{METER}\nusername = "anna"\npassword = {{ file = "password" }}\n'
TLS = 'tls = true\nca_certificate = { file = "ca.pem" }\n'
CLIENT = 'client_certificate = { file = "anna.pem" }\nclient_key = { file = "anna.key" }\n'


def certify(folder, name, issuer=None, passphrase=None):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer, signed_by = issuer or (key, subject)
    now, day = dt.datetime.now(dt.UTC), dt.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(signed_by, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - day)
        .not_valid_after(now + day)
        .add_extension(x509.BasicConstraints(ca=issuer is None, path_length=None), critical=True)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(signer, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    lock = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock))
    return key, subject


@pytest.fixture
def folder(tmp_path):
    authority = certify(tmp_path, "ca")
    certify(tmp_path, "other")
    certify(tmp_path, "broker", authority)
    certify(tmp_path, "anna", authority)
    certify(tmp_path, "locked", authority, b"passphrase")
    (tmp_path / "password").write_bytes(b"\xef\xbb\xbf" + PASSWORD.encode() + b"\r\n")  # as Notepad saves it
    (tmp_path / "wrong").write_text("s3cret too")
    (tmp_path / "lines").write_text("anna\ns3cret\n")
    return tmp_path


@pytest.fixture
def broker(folder):
    guard = f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key\n"
    with Broker(folder, {"anna": PASSWORD}, guard + "require_certificate true") as running:
        yield running


def test_it_steers_over_tls_with_a_certificate_and_a_password(folder, broker):
    home = broker.client()
    with capture_logs() as logs, agent(folder, broker.guarded_port, LOGIN + TLS + CLIENT) as equipment:
        comes_online(home)
        home.publish("home/meter", "1500")
        assert until(lambda: equipment.read().meter_kw) == 1.5
        equipment.apply(decision())
    assert [home.next(COMMAND).json["mode"] for _ in range(2)] == ["charge", "auto"]
    assert [entry["log_level"] for entry in logs] == ["info"]
    assert "s3cret" not in f"{logs} {home.messages}"


def test_the_password_may_come_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
    keys = LOGIN.replace('file = "password"', 'env = "BROKER_PASSWORD"')
    with Broker(tmp_path, {"anna": PASSWORD}) as broker, agent(tmp_path, broker.guarded_port, keys):
        comes_online(broker.client())


@pytest.mark.parametrize(
    ("keys", "host", "words"),
    [
        (
            LOGIN.replace('"password"', '"wrong"') + TLS + CLIENT,
            "127.0.0.1",
            "refused the agent: Not authorized",
        ),
        (LOGIN + TLS.replace("ca.pem", "other.pem") + CLIENT, "127.0.0.1", "certificate"),
        (LOGIN + "tls = true\n" + CLIENT, "127.0.0.1", "certificate"),
        (LOGIN + TLS + CLIENT, "localhost", "not valid for 'localhost'"),
        (LOGIN + TLS, "127.0.0.1", "mqtt.client_certificate"),
        (LOGIN, "127.0.0.1", "mqtt.tls"),
    ],
    ids=["password", "authority", "system's authorities", "name", "no certificate", "no tls"],
)
@pytest.mark.slow
def test_a_failed_connection_is_explained(folder, broker, keys, host, words):
    home = broker.client()
    with capture_logs() as logs, agent(folder, broker.guarded_port, keys, host=host):
        until(lambda: logs)
    assert words in logs[0]["event"] and "s3cret" not in str(logs)
    assert not home.on(AVAILABILITY)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (LOGIN.replace('"password"', '"gone"'), "site.toml: mqtt.password: cannot read"),
        (LOGIN.replace('"password"', '"lines"'), "must hold the password alone"),
        (LOGIN.replace('file = "password"', 'env = "NOT_SET_HERE"'), "NOT_SET_HERE holds no password"),
        (LOGIN + TLS.replace("ca.pem", "gone.pem"), "mqtt.ca_certificate: cannot read"),
        (LOGIN + TLS.replace("ca.pem", "password"), "holds no certificate"),
        (LOGIN + TLS + CLIENT.replace("anna.key", "other.key"), "must hold its key"),
        (LOGIN + TLS + CLIENT.replace("anna", "locked"), "without a passphrase"),
    ],
)
def test_bad_credentials_are_refused_before_connecting(folder, broker, keys, words):
    with pytest.raises(InputError) as caught, agent(folder, broker.guarded_port, keys):
        pass
    assert words in str(caught.value) and "s3cret" not in str(caught.value)
