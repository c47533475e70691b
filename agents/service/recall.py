"""What a member's state folder says that its site brings into a day."""

import contextlib
from pathlib import Path

import numpy as np

from agents.plan.results import Document
from agents.series import SeriesContext
from agents.service.meter_folder import MeterFolder
from agents.service.state import DayFolder
from agents.settle.meter import inflow_so_far
from agents.site.assets.reported import Reading
from agents.site.file import Site
from agents.site.midnight import Start, expected_level
from agents.site.model import levels_of
from agents.site.peaks import Peaks, higher, highest_by_window
from common.errors import GridpactError, problems_in
from common.market.community import Community
from common.market.gates import gate
from common.market.slots import Day, Vector


def recall(state: Path, community: Community, name: str, site: Site, context: SeriesContext) -> Start:
    """Without `look_ahead`, only a vehicle whose file leaves its level open goes on from today's plan."""
    look_ahead, today = site.planning.look_ahead, context.day.shifted(-1)
    entry, levels = _entry(state, name, today), {}
    planned = levels_of(site, entry["schedule"]) if entry else {}
    for label, asset in site.labelled():
        if label not in planned or not asset.start_key or not (look_ahead or asset.chooses_midnight(False)):
            continue
        reading, plan = getattr(asset, asset.start_key), np.array(planned[label])
        if isinstance(reading, Reading):
            level = reading * getattr(asset, "count", 1)
            levels[label] = expected_level(asset, level, reading.seconds, plan, today)
        else:
            levels[label] = float(plan[-1])
    tracks_peak = look_ahead and site.grid.charges_peaks
    return Start(
        levels,
        peak_so_far_kw(state, name, site, context, gate(community, context.day.date)) if tracks_peak else 0.0,
    )


def _entry(state: Path, name: str, day: Day) -> Document | None:
    """A day whose record is damaged, or has other slots, counts as unknown."""
    with contextlib.suppress(GridpactError):
        result = DayFolder(state / day.date.isoformat(), name, None).result()
        if result and len(result["slots"]) == day.slots:
            entry: Document = result["members"][name]
            return entry
    return None


def peak_so_far_kw(state: Path, name: str, site: Site, context: SeriesContext, until: float) -> Peaks:
    """The month's highest import: the meter less what was shared, and with no reading the plan's."""
    peak_kw, by_window, meter = 0.0, dict[str, float](), site.meter
    has_windows = isinstance(site.grid.peak_price_per_kw, np.ndarray)
    for day in (context.day.shifted(-back) for back in range(1, context.day.date.day)):
        entry = _entry(state, name, day)
        import_kw = np.array(entry["schedule"]["import_kw"]) if entry else np.zeros(day.slots)
        if meter and (known := int(np.searchsorted(day.edges, until, "right")) - 1) > 0:
            with problems_in("meter"):
                metered_kw = inflow_so_far(meter, context, day.edges[: known + 1])
            metered_kw -= _shared_kw(state, name, day, entry)[:known]
            import_kw[:known] = np.where(np.isnan(metered_kw), import_kw[:known], metered_kw)
        peak_kw = max(peak_kw, float(import_kw.max()))
        if has_windows:
            prices = site.grid.peak_prices_on(day, context)
            by_window = higher(by_window, highest_by_window(prices, import_kw))
    return by_window if has_windows else peak_kw


def _shared_kw(state: Path, name: str, day: Day, entry: Document | None) -> Vector:
    """As settled on meters, and otherwise as traded."""
    with contextlib.suppress(GridpactError):
        if (settled_kw := MeterFolder(state / day.date.isoformat(), name).settled_kw()) is not None and len(
            settled_kw
        ) == day.slots:
            return settled_kw
    return np.array(entry["trade_kw"]) if entry else np.zeros(day.slots)
