"""`gridpact agent` for one day."""

import datetime as dt
import time
from pathlib import Path

from agents.machine import AgentMachine, Outcome
from agents.shell import Agent, take_part
from agents.site import SiteSource
from agents.state import DayFolder
from common.alive import Pulse
from common.errors import GridpactError, InputError, Interrupted, NoAgreementError
from common.files import exclusive
from common.keys import SecretKey
from common.logs import log
from gridpact.remote.setup import Roster, load_key
from gridpact.sites import prepare_member
from gridpact.terminal import print_result


def find_outcome(
    roster: Roster,
    name: str,
    source: Path | SiteSource,
    key: SecretKey,
    state: Path,
    date: dt.date,
    wait_seconds: float | None = None,
) -> Outcome:
    """Take part in a day, or learn how it ended. The outcome is on disk when this returns."""
    community, day = roster.community, roster.community.day(date)
    name = community.member(name).name
    folder = DayFolder(state / date.isoformat(), name, roster.text)
    if settled := folder.settled():
        return settled
    pledge = folder.pledge()
    try:
        site = prepare_member(source, community, name, day, log.warning)
    except InputError as error:
        if pledge is None:
            raise
        site = None
        log.warning(f"{error}; only asking what came of the offer that was signed")

    machine = AgentMachine(community, day, name, key, site, time.monotonic(), pledge, wait_seconds)

    def stop(reason: str) -> Outcome:
        if machine.outcome is None:
            machine.give_up(reason)
        assert machine.outcome is not None
        folder.store_outcome(machine.outcome)
        return machine.outcome

    if key.public != community.key_of(name):
        return stop(f"wrong key: the secret key does not match the public_key of {name!r} on the roster")
    try:
        take_part([Agent(machine, key, folder)], roster.address, community.key_of(None), pulse=Pulse(state))
    except Interrupted as signal:
        outcome = stop(f"the agent was {signal}")
        if outcome.result is None:
            log.warning(unknown_outcome(outcome))
        raise
    assert machine.outcome is not None
    return machine.outcome


def join_one_day(
    community_file: Path,
    name: str,
    site: Path,
    key: Path,
    state: Path,
    date: dt.date,
    wait_seconds: float | None,
) -> None:
    roster, secret = Roster.read(community_file), load_key(key)
    with exclusive(state):
        outcome = find_outcome(roster, name, site, secret, state, date, wait_seconds)
    if outcome.result is None:
        raise GridpactError(unknown_outcome(outcome))
    log.info(f"wrote result.json and schedule.csv to {state / date.isoformat()}")
    print_result(outcome.result)
    if outcome.agreement is None:
        raise NoAgreementError(f"no agreement: {outcome.reason}")


def unknown_outcome(outcome: Outcome) -> str:
    if outcome.agreement:
        return str(outcome.reason)
    return (
        f"the outcome is unknown: this member signed, then {outcome.reason}. The trade may be binding; "
        "run the same command again when the house can be reached"
    )
