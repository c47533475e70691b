"""A member's export of its shared energy, and the allocation keys that such exports add up to."""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from agents.service.meter_folder import MeterFolder
from agents.settle.readings import shared_kw
from common.errors import InputError
from common.market.slots import SLOT_MINUTES, Vector
from common.protocol.excerpts import group_of
from common.protocol.records import Amount, Record
from common.system.settlements import Settlements
from common.system.tomlfile import Name, repeated
from gridpact.money.books import is_house, read_month
from gridpact.money.metered import verified_history
from gridpact.money.records import DayEntry, Outcome

_BALANCE_KW = 1e-4  # far above the rounding of an export, and below what a meter shows
_STEP_MINUTES = 5  # which divides every length of slot
ENEDIS_MINUTES = 15


class SharedDay(Record):
    root: str  # of the settlement, or for firm trades the agreement
    members: list[str]  # who shared
    slot_minutes: int
    slots: list[str]
    shared_kw: list[Amount]  # taken from members, and negative if given
    fed_in_kw: list[Annotated[float, Field(ge=0, lt=1e15)]]  # all that left the site, shared or not

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.slot_minutes not in SLOT_MINUTES or not 0 < len(self.slots) == len(self.shared_kw) == len(
            self.fed_in_kw
        ):
            raise ValueError("it does not have one value a slot")
        if not all(dt.datetime.fromisoformat(slot).tzinfo for slot in self.slots):
            raise ValueError("its slots have no time zone")
        return self


class Export(Record):
    format: Literal[1] = 1
    community: str
    member: Name
    meter_id: Name | None
    month: str
    days: dict[str, SharedDay]


def export_shared(state: Path, month: str, meter_id: str | None, warn: Callable[[str], None]) -> Export:
    if is_house(state):
        raise InputError(
            f"{state} is the house's, which knows nobody's shared energy; each member exports its own"
        )
    entries = [day for day in read_month(state, month) if day.date.startswith(month)]
    for day in entries:
        if day.outcome.in_doubt:
            warn(f"{day.date} is left out: {day.reason}")
    if not (known := [day for day in entries if day.outcome in (Outcome.AGREED, Outcome.SETTLED)]):
        raise InputError(f"{state} has no settled day in {month}")
    if meter_id is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", meter_id):
        raise InputError(f"--meter-id {meter_id!r} is no meter's number; use letters and digits")
    name, settlements = next(iter(known[0].figures)), Settlements(state)
    days = {day.date: _shared_day(day, name, settlements) for day in known}
    return Export(community=known[-1].community, member=name, meter_id=meter_id, month=month, days=days)


def _shared_day(entry: DayEntry, name: str, settlements: Settlements) -> SharedDay:
    basis = entry.basis
    assert basis is not None
    root, taken_kw = entry.root, basis.trade_kw(name)
    members, meter_kw = list[str](), taken_kw
    if basis.agreement:  # an excerpt does not say who traded, so then all who took part have to export
        terms = basis.agreement.terms
        members = group_of(terms, basis.community) if terms.panel else list(terms.line_hashes)
    if basis.community.is_metered:
        settlement = verified_history(basis, settlements)[-1]
        readings = MeterFolder(settlements.state / entry.date, name).committed(settlement)
        root, taken_kw = settlement.root, shared_kw(basis, settlement.terms, name, readings)
        members = group_of(settlement.terms, basis.community) or members
        meter_kw = readings.known_kw if readings else taken_kw
    return SharedDay(
        root=root,
        members=members,
        slot_minutes=basis.day.slot_minutes,
        slots=basis.slots,
        shared_kw=(taken_kw.round(9) + 0.0).tolist(),
        fed_in_kw=(np.maximum(-meter_kw, 0).round(9) + 0.0).tolist(),
    )


@dataclass(frozen=True)
class JoinedDay:
    """A row an export, and a column a slot."""

    starts: list[dt.datetime]
    minutes: int
    shared_kw: Vector
    fed_in_kw: Vector  # by all members together

    @property
    def keys(self) -> Vector:
        """The share of the energy fed in that goes to each member."""
        taken_kw = np.maximum(self.shared_kw, 0)
        whole_kw = np.maximum(self.fed_in_kw, taken_kw.sum(axis=0))
        return np.asarray(np.divide(taken_kw, whole_kw, out=np.zeros_like(taken_kw), where=whole_kw > 0))

    def in_steps_of(self, minutes: int) -> "JoinedDay":
        parts, step = self.minutes // _STEP_MINUTES, minutes // _STEP_MINUTES
        fine = [
            start + dt.timedelta(minutes=_STEP_MINUTES * part)
            for start in self.starts
            for part in range(parts)
        ]
        taken_kw, fed_in_kw = (
            each.repeat(parts, axis=-1).reshape(*each.shape[:-1], -1, step).mean(axis=-1)
            for each in (np.maximum(self.shared_kw, 0), self.fed_in_kw)
        )
        return JoinedDay(fine[::step], minutes, taken_kw, fed_in_kw)


def join(exports: Sequence[Export], warn: Callable[[str], None]) -> list[JoinedDay]:
    if len({(each.community, each.month) for each in exports}) > 1:
        raise InputError("the exports are of different communities or months; join one month at a time")
    for name in repeated(each.member for each in exports) + repeated(
        each.meter_id for each in exports if each.meter_id
    ):
        raise InputError(f"two of the exports are for {name!r}; give each member's latest one only")
    joined, absent = [], dict[str, None]()
    for date in sorted({date for each in exports for date in each.days}):
        held = {each.member: each.days[date] for each in exports if date in each.days}
        (first, day), *_ = held.items()
        for name in (
            name for name, other in held.items() if (other.root, other.slots) != (day.root, day.slots)
        ):
            raise InputError(
                f"{first!r} and {name!r} exported different settlements of {date}; both should export again"
            )
        idle = [0.0] * len(day.slots)
        taken_kw = np.array(
            [held[each.member].shared_kw if each.member in held else idle for each in exports]
        )
        missing = [name for name in day.members if name not in held]
        if (taken_kw.sum(axis=0) > _BALANCE_KW).any():
            cause = (
                f"the exports of {', '.join(missing)} are needed" if missing else "an export has been changed"
            )
            raise InputError(f"on {date} more energy is taken than given; {cause}")
        absent |= dict.fromkeys(missing)
        fed_in_kw = np.sum([each.fed_in_kw for each in held.values()], axis=0)
        joined.append(
            JoinedDay(list(map(dt.datetime.fromisoformat, day.slots)), day.slot_minutes, taken_kw, fed_in_kw)
        )
    if absent:
        warn(
            f"there is no export of {', '.join(absent)} for some days: they get no key, and "
            "what they fed in is not counted"
        )
    return joined


def plain_rows(exports: Sequence[Export], days: Sequence[JoinedDay]) -> Iterator[Sequence[object]]:
    yield "start", "member", "meter_id", "taken_kwh", "given_kwh", "key"
    for day in days:
        columns = (
            np.maximum(day.shared_kw, 0) * day.minutes / 60,
            np.maximum(-day.shared_kw, 0) * day.minutes / 60,
        )
        table = np.array([*np.round(columns, 6), _rounded_down(day.keys, 6)]) + 0.0
        for slot, start in enumerate(day.starts):
            for row, each in enumerate(exports):
                yield (
                    start.isoformat(),
                    each.member,
                    each.meter_id or "",
                    *(Decimal(f"{value:.6f}") for value in table[:, row, slot]),
                )


def enedis_lines(exports: Sequence[Export], days: Sequence[JoinedDay]) -> Iterator[str]:
    """Percentages by quarter-hour in local time, with a column for each meter that takes energy."""
    takers = [row for row in range(len(exports)) if any((day.shared_kw[row] > 0).any() for day in days)]
    if faulty := [
        exports[row].member for row in takers if not re.fullmatch(r"[0-9]{14}", exports[row].meter_id or "")
    ]:
        raise InputError(
            f"this layout needs 14-digit meter numbers (PRM); {', '.join(faulty)} "
            "should export again with --meter-id"
        )
    yield ";".join(["Horodate", *(str(exports[row].meter_id) for row in takers)]) + "\n"
    for day in (each.in_steps_of(ENEDIS_MINUTES) for each in days):
        for start, keys in zip(day.starts, 100 * _rounded_down(day.keys[takers], 4).T, strict=True):
            yield (
                ";".join([f"{start:%d/%m/%Y %H:%M}", *(f"{key:.2f}".replace(".", ",") for key in keys)])
                + "\n"
            )


def _rounded_down(shares: Vector, decimals: int) -> Vector:
    """So that no slot's keys add up to more than all."""
    return np.asarray(np.floor((shares * 10**decimals).round(3)) / 10**decimals)
