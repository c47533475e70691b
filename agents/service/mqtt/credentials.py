"""The password and certificates that `[mqtt]` points to. No message repeats what they hold."""

import os
import ssl
from pathlib import Path

from agents.site.mqtt import File, Mqtt
from common.errors import InputError, problems_in
from common.system.files import read_bytes
from common.system.text import decode

_MOST_PASSWORD_BYTES = 65_535  # MQTT's own limit


def password_of(table: Mqtt, folder: Path) -> str | None:
    if table.password is None:
        return None
    with problems_in("mqtt.password"):
        if table.password.file:
            path = folder / table.password.file
            where, text = str(path), decode(read_bytes(path, _MOST_PASSWORD_BYTES + 1))
        else:
            where = f"the environment variable {table.password.env}"
            text = os.environ.get(table.password.env or "", "")
        password = text.rstrip("\r\n")
        if not password:
            raise InputError(f"{where} holds no password")
        if not password.isprintable() or len(password.encode()) > _MOST_PASSWORD_BYTES:
            raise InputError(f"{where} must hold the password alone, on one line")
        return password


def tls_of(table: Mqtt, folder: Path) -> ssl.SSLContext | None:
    """The broker's certificate and name are always checked."""
    if not table.tls:
        return None
    authority = _readable("ca_certificate", table.ca_certificate, folder)
    certificate = _readable("client_certificate", table.client_certificate, folder)
    key = _readable("client_key", table.client_key, folder)
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError(f"mqtt.ca_certificate: {authority} holds no certificate in PEM form") from None
    # Python 3.13 turned this on. It refuses the home-made authorities of most guides to mosquitto.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if certificate:
        try:
            # Without a passphrase to try, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            raise InputError(
                f"mqtt.client_certificate: {certificate} must be a certificate in PEM form, and "
                f"{key or 'the same file'} must hold its key, without a passphrase"
            ) from None
    return context


def _readable(key: str, given: File | None, folder: Path) -> Path | None:
    if given is None:
        return None
    with problems_in(f"mqtt.{key}"):
        read_bytes(folder / given.file, 1)
    return folder / given.file
