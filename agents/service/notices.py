"""outcome.json: how a member's day stands, why, and whether its controller has been told."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeAlias

from pydantic import BaseModel, ValidationError

from agents.plan.results import Document
from agents.service.hooks import Channel, Notify, post, run_command
from agents.service.state import DayFolder
from agents.site.file import SiteSource
from common.errors import GridpactError, InputError
from common.system.files import read_versioned, write_json
from common.system.logs import log
from common.system.tomlfile import Table, validate

NOTICE_FORMAT = 1
Standing: TypeAlias = Literal["agreed", "no_agreement", "sat_out", "missed", "unknown"]


class Notice(BaseModel, frozen=True, strict=True):
    format: Literal[1] = 1
    date: str
    member: str
    status: Standing
    reason: str | None
    final: bool  # the agent will not try this day again
    event: str  # changes with the status or the schedule, which is when a controller has news
    delivered: list[Channel]


class _NotifyOnly(Table):
    notify: Notify


def read_notify(site_file: Path) -> Notify:
    """Without the rest of the site, so that a controller also hears of a day whose forecast is bad."""
    source = SiteSource.read(site_file)
    return validate(_NotifyOnly, {"notify": source.tables.get("notify", {})}, source.place).notify


def read_notice(folder: DayFolder) -> Notice | None:
    path = folder.path / "outcome.json"
    if not path.exists():
        return None
    try:
        return Notice.model_validate(read_versioned(path, NOTICE_FORMAT))
    except ValidationError:
        raise InputError(f"{path} is damaged; remove it, and the agent writes it again") from None


def _store(folder: DayFolder, notice: Notice) -> None:
    write_json(folder.path / "outcome.json", notice.model_dump())


def note_outcome(folder: DayFolder, reason: str | None, *, final: bool, missed: bool = False) -> Notice:
    """The status comes from the folder's other files, so it is right after a crash at any point."""
    result, before = folder.result(), read_notice(folder)
    status: Standing
    if result:
        status, reason = result["status"], reason or result["reason"]
    elif folder.may_be_bound:
        status = "unknown"
    else:
        status = "missed" if missed else "sat_out"
    news = [folder.path.name, status]
    if result:
        news += [result["agreement_root"], result["members"][folder.name]["schedule"]]
    event = hashlib.sha256(json.dumps(news).encode()).hexdigest()[:32]
    notice = Notice(
        date=folder.path.name,
        member=folder.name,
        status=status,
        reason=None if status == "agreed" else reason and reason.encode(errors="backslashreplace").decode(),
        final=status == "agreed" or (final and status != "unknown"),
        event=event,
        delivered=before.delivered if before and before.event == event else [],
    )
    if notice != before:
        _store(folder, notice)
    return notice


def deliver(folder: DayFolder, notify: Notify, site_folder: Path, pulse: Callable[[], None]) -> bool:
    """Whether nothing is left to deliver. A crash before delivery is recorded repeats it; none is lost."""
    notice = read_notice(folder)
    if notice is None:
        return True
    for channel in [channel for channel in notify.channels if channel not in notice.delivered]:
        message = _message(folder, notice)
        body = json.dumps(message).encode()
        try:
            if channel == "url":
                post(notify, body, pulse)
            else:
                keys = ("date", "status", "event", "schedule_file", "result_file")
                variables = {f"GRIDPACT_{key.upper()}": message[key] or "" for key in keys}
                run_command(notify, site_folder, body, variables, pulse)
        except GridpactError as error:
            log.warning(f"{notice.date}: notify.{channel} failed: {error}", date=notice.date)
            continue
        notice = notice.model_copy(update={"delivered": [*notice.delivered, channel]})
        _store(folder, notice)
        log.info(f"{notice.date}: notify.{channel} was told {notice.status!r}", date=notice.date)
    return set(notify.channels) <= set(notice.delivered)


def _message(folder: DayFolder, notice: Notice) -> Document:
    result = folder.result()
    files = {"schedule_file": "schedule.csv", "result_file": "result.json"}
    paths = {key: str(folder.path.resolve() / name) if result else None for key, name in files.items()}
    return notice.model_dump(exclude={"final", "delivered"}) | paths | {"result": result}
