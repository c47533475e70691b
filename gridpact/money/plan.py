"""What a result.json says that settling needs: the day, and each member's trade, payment and plan."""

import unicodedata
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from agents.plan.results import RESULT_FORMAT, Status, contradictions
from agents.site.assets.grid import Grid
from agents.site.file import SiteSource
from common.errors import GridpactError, InputError
from common.market.community import load_past_community
from common.market.slots import Day
from common.protocol.agreement import faults_of, load_agreement
from common.protocol.records import Amount
from common.system.files import read_versioned
from common.system.tomlfile import Name, nearest, validate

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
    peak_so_far_kw: Amount | list[Amount] = 0.0  # as the member tracked it; by slot for several windows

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
    settlement: Literal["firm", "metered"] = "firm"
    reason: str | None = None
    slots: list[str]
    members: dict[Name, MemberPlan]

    @cached_property
    def day(self) -> Day:
        return Day.recorded(self.date, self.timezone, self.slot_minutes, self.slots)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        try:
            slots = self.day.starts
        except InputError as error:
            raise ValueError(str(error)) from None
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


def load_result(path: Path, agreement_file: Path | None, warn: Callable[[str], None]) -> DayResult:
    """Where the day has an agreement, the result must say the same."""
    data = read_versioned(path, RESULT_FORMAT)
    if not isinstance(data.get("members"), dict):
        raise InputError(f"{path} is not a result; give the result.json that `agent` or `run` wrote")
    result = validate(DayResult, data, str(path))
    beside = (each.with_name("agreement.json") for each in (path, path.resolve()))
    if agreement_file := agreement_file or next((each for each in beside if each.exists()), None):
        agreement = load_agreement(agreement_file)
        community = load_past_community(agreement_file.with_name("community.toml"))
        if faults := faults_of(agreement, community):
            raise GridpactError(f"{agreement_file} is not valid: {'; '.join(faults)}")
        other_kind = ["its settlement is not the community's"] * (
            result.settlement != community.market.settlement
        )
        if faults := contradictions(data, agreement) + other_kind:
            raise GridpactError(
                f"{path} contradicts {agreement_file}, which is signed and rules: {'; '.join(faults)}"
            )
    elif path.with_name("signed.json").exists():
        raise GridpactError(
            f"this member signed for {result.date} and does not know the outcome; run its agent for that date"
        )
    elif data.get("agreement_root") and "totals" not in data:  # `run` keeps no agreement
        warn(f"there is no agreement.json beside {path}, so its payment is unchecked; --agreement names one")
    return result
