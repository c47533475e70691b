"""One member's agent, inside the caller's process."""

import datetime as dt
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from agents.service.daily import AgentService
from agents.service.one_day import Visit, unknown_outcome
from agents.steer.signals import Equipment
from common.errors import GridpactError, InputError
from common.system.files import exclusive
from common.system.logs import log
from common.system.service import Settings, terms_on
from gridpact.api.calls import FilePath, as_date, as_path, logging_to_host
from gridpact.api.community import as_site
from gridpact.api.day import DayResult
from gridpact.report import write_report


def run_agent(
    community_file: FilePath,
    date: dt.date | str,
    *,
    name: str,
    site: Mapping[str, Any] | FilePath,
    key: FilePath,
    state: FilePath,
    wait_seconds: float | None = None,
) -> DayResult:
    """Take part in a day's clearing over the network, as `gridpact agent` does, and wait for its end.

    `site` is a site file or its tables, with forecasts as pandas series. Without an agreement the result
    holds the stand-alone schedule. If the agent signed and then lost the house, a GridpactError says so:
    call again with the same `state` to learn the outcome.
    """
    if wait_seconds is not None and not (isinstance(wait_seconds, int | float) and wait_seconds >= 1):
        raise InputError(f"wait_seconds is {wait_seconds!r}; give a number from 1")
    day, source, folder = as_date(date, "date"), as_site(site, "site"), as_path(state, "state")
    with logging_to_host():
        roster, secret = terms_on(as_path(community_file, "community_file"), as_path(key, "key"), folder, day)
        with exclusive(folder):
            visit = Visit(roster, str(name), secret, folder, day, wait_seconds)
            outcome, _ = visit.find_outcome(source, write_report)
        if outcome.result is None:
            raise GridpactError(unknown_outcome(outcome))
        if outcome.agreement is None:
            log.warning(f"no agreement on {day}: {outcome.reason}")
    return DayResult(outcome.result)


def run_live_agent(
    community_file: FilePath,
    *,
    name: str,
    site: Mapping[str, Any] | FilePath,
    key: FilePath,
    state: FilePath,
    equipment: Equipment,
    stop: threading.Event | None = None,
    clock: Callable[[], float] = time.time,
) -> None:
    """Plan, steer and settle day after day, as the service `gridpact agent` does, until `stop` is set.

    Once a tick, a thread of its own calls `equipment.read()` and then `equipment.apply(decision)`.
    `clock` gives epoch seconds, and lets a simulation run faster than life.
    """
    if not all(callable(getattr(equipment, method, None)) for method in ("read", "apply")):
        raise InputError(f"equipment is a {type(equipment).__name__}; give an object with read and apply")
    source, folder = as_site(site, "site"), as_path(state, "state").absolute()
    files = as_path(community_file, "community_file").absolute(), as_path(key, "key").absolute()
    with logging_to_host():
        service = AgentService(
            Settings(*files), str(name), source, folder, None, write_report, clock, equipment
        )
        with exclusive(folder):
            service.run(stop)
