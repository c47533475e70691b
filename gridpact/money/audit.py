"""Holding a member to the readings that it committed to, with someone else's data."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from agents.settle.readings import Readings, shared_kw
from common.errors import GridpactError
from common.market.community import load_past_community
from common.market.slots import Day, Vector
from common.protocol.agreement import load_agreement
from common.protocol.settlement import MeteredDay
from common.system.logs import log
from common.system.settlements import load_record, load_signed

_MOST_TOLD = 12  # slots


def audit_readings(
    settlement_file: Path,
    readings_file: Path,
    read_meter: Callable[[Day, Callable[[str], None]], Vector],
    tolerance_kwh: float,
) -> str:
    """The verdict, if all is well."""
    settlement, readings = load_signed(settlement_file), load_record(Readings, readings_file)
    terms, name = settlement.terms, readings.member
    if (line := settlement.lines.get(name)) is None or line.readings != readings.digest():
        raise GridpactError(f"{readings_file} is not what {name!r} committed to in {settlement_file}")
    community = load_past_community(settlement_file.with_name("community.toml"))
    agreed = settlement_file.with_name("agreement.json")
    day = Day.recorded(terms.date, community.timezone, community.slot_minutes, terms.slots)
    metered = MeteredDay(community, community, day, load_agreement(agreed) if agreed.exists() else None)
    if faults := metered.faults_of(settlement):
        raise GridpactError(f"{settlement_file} is not valid: {'; '.join(faults)}")
    if {len(readings.meter_kw), len(readings.buy_price), len(readings.sell_price)} != {day.slots}:
        raise GridpactError(f"the readings that {name!r} committed to do not have one value a slot")
    if not line.matches(
        metered.owed(name, shared_kw(metered, terms, name, readings), np.array(terms.price_per_kwh))
    ):
        raise GridpactError(
            f"the amounts that {name!r} signed do not follow from the readings that it committed to"
        )
    theirs_kwh = day.slot_hours * read_meter(day, log.warning)
    own_kwh = day.slot_hours * np.array(readings.meter_kw, float)
    if (wrong := np.flatnonzero(np.abs(theirs_kwh - own_kwh) > tolerance_kwh)).size:
        told = (
            f"{day.label(slot)}: {own_kwh[slot]:z.3f} against {theirs_kwh[slot]:z.3f} kWh"
            for slot in wrong[:_MOST_TOLD]
        )
        raise GridpactError(
            f"{name!r} reported other readings than this meter has, in {wrong.size} of "
            f"{day.slots} slots: {'; '.join(told)}"
        )
    reported = int(np.isfinite(own_kwh).sum())
    return (
        f"Confirmed: {name}, {terms.date}, revision {terms.revision}. It committed to "
        "these readings, its amounts follow "
        f"from them, and they are within {tolerance_kwh:g} kWh of the meter in the {reported} of "
        f"{day.slots} slots that it reported."
    )
