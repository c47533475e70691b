"""A day that is settled on meters, as a month's statement counts it."""

import contextlib
from dataclasses import replace

import numpy as np

from agents.service.meter_folder import MeterFolder
from agents.settle.readings import shared_kw
from agents.site.peaks import highest_by_window
from common.errors import GridpactError
from common.protocol.settlement import MeteredDay, Settlement
from common.system.settlements import Settlements, booked_in, load_signed
from gridpact.money.records import DayEntry, Figures, Outcome, Saving

_NOT_YET = (
    "it is not settled on its meters yet; the services do that after the day, or `--date --settle` does"
)


def settled_day(entry: DayEntry, settlements: Settlements, month: str, of_house: bool) -> DayEntry | None:
    """For a day of an earlier month: what a correction adds to this one, or None."""
    assert entry.basis is not None
    history = verified_history(entry.basis, settlements)
    now, before = booked_in(history, month)
    if now is None:
        if history:
            raise GridpactError("its first settlement is missing; restore it from a backup")
        return DayEntry(entry.date, Outcome.UNSETTLED, _NOT_YET)
    if now is before:
        return None
    if of_house and (
        now.terms.branch or len(now.lines) != (0 if now.terms.sealed else len(now.terms.line_hashes))
    ):
        raise GridpactError("its settlement is a member's copy")
    terms, figures = now.terms, _figures(now)
    remarks = ["too few meters, so the day-ahead trades stand"] * (not terms.members)
    remarks += [f"revision {terms.revision}"] * (terms.revision > 1)
    remarks += [f"corrected since, on the bill of {history[-1].terms.booked}"] * (now is not history[-1])
    entry = replace(
        entry,
        outcome=Outcome.SETTLED,
        reason="; ".join(remarks),
        community=terms.community,
        currency=terms.currency,
        figures=figures,
        left_out={
            name: "it shared nothing on its meter"
            for name in now.lines or entry.basis.community.names
            if terms.members and name not in now.signatures
        },
        billing=entry.basis.community.billing,
        settlement_root=now.root,
        saving=None if of_house else _saving(entry, now, settlements),
    )
    if of_house and terms.sealed:
        entry = entry.as_sealed(now, before)
    if before is None:
        return entry
    billed = _figures(before)
    difference = {
        name: replace(own - billed.get(name, Figures()), days_traded=0) for name, own in entry.figures.items()
    }
    return replace(entry, outcome=Outcome.CORRECTED, figures=difference, billing=None, saving=None)


def verified_history(basis: MeteredDay, settlements: Settlements) -> list[Settlement]:
    history = [load_signed(path) for path in settlements.paths(basis.date)]
    if (lost := settlements.highest_chained(basis.date)) > (history[-1].terms.revision if history else 0):
        raise GridpactError(f"{settlements.chain.path} names its settlement {lost}, which is no longer here")
    if settlements.chain.fault:
        raise GridpactError(f"{settlements.chain.fault}, so a settlement may be missing")
    if any(each.terms.date != basis.date for each in history):
        raise GridpactError("its folder holds another day's settlement")
    if history and (faults := basis.faults_of(history[-1])):
        raise GridpactError(f"its settlement is not valid: {'; '.join(faults)}")
    return history


def _figures(settlement: Settlement) -> dict[str, Figures]:
    return {name: Figures.of_day(line.owed) for name, line in settlement.lines.items()}


def _saving(entry: DayEntry, settlement: Settlement, settlements: Settlements) -> Saving | None:
    basis, ((name, line),) = entry.basis, settlement.lines.items()
    assert basis is not None
    if not settlement.terms.members:
        return entry.saving or Saving(0.0, on_meter=True)
    amount = line.payment + line.network_fee + line.vat
    with contextlib.suppress(GridpactError):  # the amount is signed, and stands without the readings
        if (readings := MeterFolder(settlements.state / entry.date, name).committed(settlement)) is None:
            return Saving(-amount, on_meter=True)
        flows_kw = readings.known_kw, readings.known_kw - shared_kw(basis, settlement.terms, name, readings)
        unshared, shared = (
            basis.day.slot_hours * np.where(kw > 0, readings.buy_price, readings.sell_price) @ kw
            for kw in flows_kw
        )
        prices = np.array(readings.peak_price_per_kw)
        high, low = (highest_by_window(prices, kw) for kw in flows_kw)
        # A price that is one number has one peak a month, also if the number changes.
        costs = {
            price if prices.ndim else "": (float(price) * high[price], float(price) * low[price])
            for price in high
        }
        return Saving(float(unshared - shared - amount), on_meter=True, peak_costs=costs)
    return None
