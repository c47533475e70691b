"""Trying a site's broker beside a running agent: under another name, with no will, publishing nothing."""

import os
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from agents.service.mqtt.credentials import password_of, tls_of
from agents.service.mqtt.settings import Settings
from common.errors import GridpactError, problems_in

_ANSWER_SECONDS = 5.0


def probe(settings: Settings) -> str:
    """Says that the broker lets this site in, or raises why not."""
    table, answers = settings.table, list[ReasonCode]()
    broker = f"the MQTT broker at {table.host}:{table.broker_port}"
    client = Client(CallbackAPIVersion.VERSION2, f"gridpactcheck{os.urandom(4).hex()}", clean_session=True)
    with problems_in(settings.place):
        if table.username:
            client.username_pw_set(table.username, password_of(table, settings.folder))
        if context := tls_of(table, settings.folder):
            client.tls_set_context(context)
    client.on_connect = lambda _client, _data, _flags, reason, _more: answers.append(reason)
    try:
        client.connect(table.host, table.broker_port)
        until = time.monotonic() + _ANSWER_SECONDS
        while not answers and time.monotonic() < until and not client.loop(0.1):
            pass
        client.disconnect()
    except (OSError, ValueError) as error:
        cause = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        raise GridpactError(f"cannot reach {broker}: {cause}") from None
    if not answers:
        raise GridpactError(
            f"{broker} gives no answer; check mqtt.port, mqtt.tls and mqtt.client_certificate"
        )
    if answers[0].is_failure:
        raise GridpactError(f"{broker} refuses: {answers[0]}; check mqtt.username and mqtt.password")
    return f"{broker} lets this site in"
