"""What `gridpact study` shows while it runs, and prints when it is done."""

import logging
import time
import warnings

from agents.results import Document
from common.logs import log, show_progress
from gridpact.studies.outputs import has_contributions
from gridpact.studies.running import Tally
from gridpact.terminal import money, money_decimals, print_table

_LOG_SECONDS = 5.0
_SETTLING_DAYS = 5  # before these, the workers' start would distort the estimate


def quieten_dask() -> None:
    """It logs in its own format, with tracebacks, about failures that the study reports anyway."""
    logging.disable()
    warnings.showwarning = lambda message, *_, **__: log.warning(str(message))


class ProgressLine:
    def __init__(self) -> None:
        self._logged = -_LOG_SECONDS
        self._first_cleared: float | None = None

    def __call__(self, tally: Tally) -> None:
        now, cleared = time.monotonic(), tally.days["cleared"]
        if cleared and self._first_cleared is None:
            self._first_cleared = now
        text = f"{tally.done} of {tally.total} days" + (f", {bad} bad" if (bad := tally.days["bad"]) else "")
        if self._first_cleared is not None and cleared >= _SETTLING_DAYS:
            left = (now - self._first_cleared) / (cleared - 1) * (tally.total - tally.done)
            text += f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
        if due := now - self._logged >= _LOG_SECONDS:
            self._logged = now
        show_progress(text, worth_keeping=due, done=tally.done, total=tally.total)


def print_summary(summary: Document) -> None:
    members, totals, currency = summary["members"], summary["totals"], summary["currency"]
    columns = {"cost_alone": "cost alone", "cost_final": "final cost", "saving": "saving"}
    if has_contributions(summary):
        columns["contribution"] = "contribution"
    decimals = money_decimals(entry[key] for entry in members.values() for key in columns)
    print(f"{summary['community']}, {summary['from']} to {summary['to']}, in {currency}\n")
    print_table(
        ["member", *columns.values()],
        ([name, *(money(entry[key], decimals) for key in columns)] for name, entry in members.items()),
        ["total", *(money(totals[key], decimals) if key in totals else "" for key in columns)],
    )
    days = f"{totals['days']} day{'s' * (totals['days'] != 1)}"
    print(f"\nTrading saves {money(totals['saving'], decimals)} {currency} over {days}.")
    alone, trading = totals["self_sufficiency_alone"], totals["self_sufficiency"]
    if alone is not None and trading is not None:
        print(f"Self-sufficiency is {trading:.1%}, against {alone:.1%} alone.")
    alone, trading = totals["peak_import_alone_kw"], totals["peak_import_kw"]
    print(f"Peak import is {trading:,.1f} kW, against {alone:,.1f} kW alone.")
    if bad := summary["bad_days"]:
        print(f"Left out: {bad} of the {bad + totals['days']} days. bad_days.csv says why.")
