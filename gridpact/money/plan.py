"""What a result.json says that settling needs: the day, and each member's trade, payment and plan."""

import unicodedata
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from agents.assets.grid import Grid
from agents.results import RESULT_FORMAT, Status
from agents.site import SiteSource
from agents.state import read_versioned
from common.agreement import Amount
from common.errors import InputError
from common.slots import Day, parse_date
from common.tomlfile import Name, nearest, validate

_NAMED_ASSETS = ("renewables", "flexible_loads", "batteries")  # every schedule has these


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


class Schedule(_Part):
    import_kw: list[Amount]
    export_kw: list[Amount]
    renewables: dict[str, Any] = {}
    flexible_loads: dict[str, Any] = {}
    batteries: dict[str, Any] = {}


class Prices(_Part):
    buy_price: list[Amount]
    sell_price: list[Amount]


class MemberPlan(_Part):
    trade_kw: list[Amount]
    payment: Amount
    network_fee: Amount
    schedule: Schedule
    inputs: Prices

    def has_prices_of(self, tariff: Grid) -> bool:
        return all(
            np.allclose(planned, getattr(tariff, key), rtol=1e-9, atol=1e-12) for key, planned in self.inputs
        )

    def has_assets_of(self, site: SiteSource) -> bool:
        def names(kind: str) -> set[str]:
            entries = site.tables.get(kind)
            tables = [each for each in entries if isinstance(each, dict)] if isinstance(entries, list) else []
            return {unicodedata.normalize("NFC", str(table.get("name"))) for table in tables}

        return all(names(kind) == set(getattr(self.schedule, kind)) for kind in _NAMED_ASSETS)


class DayResult(_Part):
    community: Name
    date: str
    timezone: str
    slot_minutes: int
    currency: Name
    status: Status
    reason: str | None = None
    slots: list[str]
    members: dict[Name, MemberPlan]

    @cached_property
    def day(self) -> Day:
        return Day(parse_date(self.date), self.timezone, self.slot_minutes)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        try:
            slots = [start.isoformat() for start in self.day.starts]
        except InputError as error:
            raise ValueError(str(error)) from None
        if slots != self.slots:
            raise ValueError(f"its slots are not those of {self.date} in {self.timezone}")
        if not self.members:
            raise ValueError("it has no members")
        for name, plan in self.members.items():
            series = {"trade_kw": plan.trade_kw, **dict(plan.schedule), **dict(plan.inputs)}
            for key, values in series.items():
                if isinstance(values, list) and len(values) != len(slots):
                    raise ValueError(f"{key} of {name!r} has {len(values)} values for {len(slots)} slots")
        return self

    def named(self, name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        if name not in self.members:
            raise InputError(f"the result has no member {name!r}; {nearest(name, self.members)}")
        return name

    def owner_of(self, site: SiteSource, tariff: Grid | None) -> str:
        """The member whose site file this is, unless the file's name and its content leave a doubt."""
        if len(self.members) == 1:
            return next(iter(self.members))
        fitting = [
            name
            for name, plan in self.members.items()
            if plan.has_assets_of(site) and (tariff is None or plan.has_prices_of(tariff))
        ]
        stem = unicodedata.normalize("NFC", Path(site.place).stem)
        if stem in self.members:
            fitting = [stem] if stem in fitting or not fitting else []
        if len(fitting) != 1:
            raise InputError(
                f"the result has {len(self.members)} members, and {site.place} does not tell which it is "
                f"for; give --name, as in --name {(fitting or list(self.members))[0]!r}"
            )
        return fitting[0]


def load_result(path: Path) -> DayResult:
    data = read_versioned(path, RESULT_FORMAT)
    if not isinstance(data.get("members"), dict):
        raise InputError(f"{path} is not a result; give the result.json that `agent` or `run` wrote")
    return validate(DayResult, data, str(path))
