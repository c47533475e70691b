"""One house and one process a member on this machine, over loopback with keys made for the run."""

import datetime as dt
import os
import tempfile
import time
from collections.abc import Mapping
from multiprocessing.connection import Connection
from pathlib import Path

from agents.plan.machine import AgentMachine
from agents.plan.results import Document
from agents.service.shell import Agent, take_part
from agents.service.state import DayFolder
from clearinghouse.service.archive import Archive
from clearinghouse.service.desk import Desk
from clearinghouse.service.ledger import Ledger
from clearinghouse.service.shell import HouseRun
from clearinghouse.service.transcript import Transcript
from common.market.community import Community
from common.protocol import messages
from common.protocol.keys import SecretKey
from common.system.files import folder_name, read_json
from common.system.logs import log, show_progress
from common.system.transport import HouseSocket, allow_many_connections
from gridpact.local.children import Children
from gridpact.local.memory import with_throwaway_keys
from gridpact.local.results import merge_results
from gridpact.local.sites import prepare_sites
from gridpact.local.warming import warm_up
from gridpact.report.page import environment

MAX_PROCESSES = 128  # beyond this, members share a few processes: more would only crowd the cores


def clear_locally(
    community: Community,
    date: dt.date,
    sites: Mapping[str, Path],
    transcript: Path | None = None,
    processes: int | None = None,
) -> Document:
    community, house_key, keys = with_throwaway_keys(community)
    few = min(2 * (os.cpu_count() or 1), MAX_PROCESSES)
    count = min(processes or (len(keys) if len(keys) <= MAX_PROCESSES else few), len(keys))
    allow_many_connections()
    with tempfile.TemporaryDirectory(prefix="gridpact-") as scratch, Children() as children:
        state = Path(scratch)
        warm_up(community, community.day(date), state)
        show_progress(f"starting {len(keys)} agents", worth_keeping=True, processes=count)
        agents = []
        for names in (community.names[first::count] for first in range(count)):
            title = f"the agent of {', '.join(names)}"
            members = {name: (keys[name], sites[name]) for name in names}
            agents.append(children.start(title, _run_agents, community, date, members, state))
            log.debug(f"started {title}", pid=agents[-1].process.pid, members=names)
        # The house's clock starts only when every site has been read.
        children.hear(agents)
        house = children.start(
            "the clearing house", _run_house, community, date, house_key, state, transcript
        )
        log.debug("started the clearing house", pid=house.process.pid)
        children.tell(agents, *children.hear([house]))
        environment().get_template("day.html.j2")  # this process has nothing else to do meanwhile
        children.hear([house, *agents])
        return merge_results([read_json(_folder(state, name) / "result.json") for name in community.names])


def _folder(state: Path, name: str) -> Path:
    return state / "members" / folder_name(name)


def _run_agents(
    pipe: Connection,
    community: Community,
    date: dt.date,
    members: dict[str, tuple[SecretKey, Path]],
    state: Path,
) -> None:
    day = community.day(date)
    sites = prepare_sites({name: path for name, (_, path) in members.items()}, community, day, log.warning)
    pipe.send("ready")
    address = pipe.recv()
    agents = []
    for name, (key, _) in members.items():
        machine = AgentMachine(community, day, name, key, sites[name], time.monotonic())
        agents.append(Agent(machine, key, DayFolder(_folder(state, name), name, None)))
    take_part(agents, address, community.key_of(None), talkative=False)
    pipe.send("done")


def _run_house(
    pipe: Connection,
    community: Community,
    date: dt.date,
    key: SecretKey,
    state: Path,
    transcript: Path | None,
) -> None:
    roster = {name: community.key_of(name) for name in community.names}
    with (
        Transcript.at(transcript, append=False) as record,
        Ledger(state) as ledger,
        HouseSocket("tcp://127.0.0.1:*", key, roster, messages.largest_to_house(community)) as socket,
    ):
        pipe.send(socket.address)
        run = HouseRun(Desk(Archive(ledger), community, key), "", date, socket, record)
        while not run.machine.finished:
            run.step()
    pipe.send("done")
