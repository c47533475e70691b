"""Day-ahead energy trading between microgrids that keep their data to themselves.

The names in `__all__` are the whole public API; docs/reference/python.md describes them.
"""

from typing import TYPE_CHECKING

__all__ = [
    "AssetKey",
    "Command",
    "Community",
    "DayResult",
    "Decision",
    "Equipment",
    "GridpactError",
    "InputError",
    "Measurement",
    "ReplayResult",
    "Snapshot",
    "StudyResult",
    "clear_day",
    "load_community",
    "run_agent",
    "run_live_agent",
    "run_replay",
    "run_study",
]

if TYPE_CHECKING:
    from agents.steer.signals import AssetKey, Command, Decision, Equipment, Measurement, Snapshot
    from common.errors import GridpactError, InputError
    from gridpact.api.agent import run_agent, run_live_agent
    from gridpact.api.community import Community, load_community
    from gridpact.api.day import DayResult, clear_day
    from gridpact.api.replay import ReplayResult, run_replay
    from gridpact.api.study import StudyResult, run_study
else:
    # Every command imports this package, and most need neither pandas nor a solver.
    _HOMES = {
        "agents.steer.signals": ("AssetKey", "Command", "Decision", "Equipment", "Measurement", "Snapshot"),
        "common.errors": ("GridpactError", "InputError"),
        "gridpact.api.agent": ("run_agent", "run_live_agent"),
        "gridpact.api.community": ("Community", "load_community"),
        "gridpact.api.day": ("DayResult", "clear_day"),
        "gridpact.api.replay": ("ReplayResult", "run_replay"),
        "gridpact.api.study": ("StudyResult", "run_study"),
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                from importlib import import_module

                from gridpact.shadowing import claim_packages

                claim_packages()
                globals()[name] = value = getattr(import_module(home), name)
                return value
        raise AttributeError(f"module 'gridpact' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
