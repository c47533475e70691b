"""Runs in Home Assistant's own environment: its core, MQTT and automations, on loopback and nothing else.

Each line of input calls a service. Each line of output is a state, a `device` event, or "started".
"""

import asyncio
import json
import logging
import sys

from homeassistant import auth, bootstrap, config, config_entries, core, loader
from homeassistant.setup import async_setup_component


def say(**fields):
    print(json.dumps(fields, default=str), flush=True)


@core.callback
def on_state(event):
    state = event.data["new_state"]
    say(
        entity=event.data["entity_id"],
        state=state and state.state,
        attributes=state and dict(state.attributes),
    )


async def obey(hass):
    reader = asyncio.StreamReader()
    await hass.loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)
    async for line in reader:
        await hass.services.async_call(*json.loads(line))
    await hass.async_stop()


async def main(folder, broker_port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    settings = await config.async_hass_config_yaml(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, settings)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    hass.bus.async_listen("state_changed", on_state)
    hass.bus.async_listen("device", core.callback(lambda event: say(device=dict(event.data))))
    # Taken as loaded: MQTT needs them only to upload certificates, and they would open a port.
    hass.config.components.add("http")
    hass.config.components.add("file_upload")
    for domain in ("homeassistant", "mqtt", "automation"):
        assert await async_setup_component(hass, domain, settings), domain
    if not hass.config_entries.async_entries("mqtt"):
        flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        answer = {"broker": "127.0.0.1", "port": int(broker_port)}
        if "other_settings" in flow["data_schema"].schema:  # in later versions
            answer["other_settings"] = {"set_client_cert": False, "set_ca_cert": "off"}
        done = await hass.config_entries.flow.async_configure(flow["flow_id"], answer)
        assert done["type"] == "create_entry", done
    hass.bus.async_listen_once("homeassistant_started", core.callback(lambda _: say(started=True)))
    obeying = asyncio.create_task(obey(hass))  # not one of its own, which it would cancel as it stops
    await hass.async_run()
    await obeying


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main(*sys.argv[1:]))
