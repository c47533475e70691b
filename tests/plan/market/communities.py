"""Seeded random communities of ordinary sites, on the bundled demo's real series."""

import numpy as np

from gridpact.examples import Example

SERIES = Example.THREE_MICROGRIDS.folder / "series"
_LOADS, _WIND, _PRICES = (
    np.loadtxt(SERIES / name, delimiter=",", skiprows=1, usecols=columns, ndmin=2).reshape(28, 24, -1)
    for name, columns in (("loads.csv", (1, 2, 3)), ("wind.csv", (1, 2, 3)), ("prices.csv", (1,)))
)
_SUN = np.maximum(0, np.sin((np.arange(24) - 5.5) / 13 * np.pi)) * (np.abs(np.arange(24) - 12) < 7)


def ordinary_community(seed, power=1.0, money=1.0, members=None):
    """The arguments of `Case.of`. Powers scale by `power` and all money by `money`; nothing else changes."""
    rng = np.random.default_rng(seed)
    spot = _PRICES[rng.integers(28), :, 0] / 1000
    one_tariff = rng.random() < 0.5
    sites, limits = {}, {}
    for number in range(members or rng.integers(2, 9)):
        peak = power * 10 ** rng.uniform(0.5, 2.5)
        load = peak * _LOADS[rng.integers(28), :, rng.integers(3)]
        limit = peak * rng.uniform(2, 4)
        add, sell = (0.2, 0.07) if one_tariff else (rng.uniform(0.15, 0.25), rng.choice([0.0, 0.05, 0.08]))
        grid = {"import_limit_kw": limit, "export_limit_kw": limit * rng.choice([0, 0.3, 1, 1])}
        site = {"grid": grid | {"buy_price": money * (spot + add), "sell_price": money * sell}}
        site["loads"] = [{"name": "base", "power_kw": load}]
        if rng.random() < 0.7:
            shape = (
                _WIND[rng.integers(28), :, rng.integers(3)]
                if rng.random() < 0.5
                else _SUN * rng.uniform(0.2, 1, 24)
            )
            site["renewables"] = [{"name": "plant", "available_kw": peak * rng.uniform(0.5, 3) * shape}]
        if rng.random() < 0.6:
            size = peak * rng.uniform(0.3, 3)
            battery = {
                "name": "store",
                "capacity_kwh": size,
                "initial_kwh": size / 2,
                "depth_of_discharge": 0.8,
            }
            battery |= dict.fromkeys(("charge_kw", "discharge_kw"), size * rng.uniform(0.2, 1))
            battery |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), rng.choice([0.9, 0.95]))
            site["batteries"] = [battery | {"wear_per_kwh": money * rng.choice([0, 0.01, 0.01])}]
        if rng.random() < 0.6:
            flexible = {
                "name": "shiftable",
                "preferred_kw": 0.25 * load,
                "min_kw": 0.05 * load,
                "max_kw": 0.5 * load,
            }
            site["flexible_loads"] = [flexible | {"discomfort": money * 10 ** rng.uniform(-1, 2) / peak}]
        sites[f"site{number}"], limits[f"site{number}"] = site, limit * rng.choice([0.2, 1, 1, 1])
    return {"sites": sites, "trade_limit_kw": limits, "min_margin_per_kwh": 0.001 * money}
