"""Seeded random communities that use every kind of asset and network."""

from itertools import pairwise

import numpy as np

from tests.agents.site.building import LONG_DAY, SHORT_DAY, TUESDAY, site


def random_site(rng, power, lowest_price=0.05):
    def series(low, high):
        return rng.uniform(low, high, 24).tolist()

    def sometimes(chance=0.5, **keys):
        return keys if rng.random() < chance else {}

    buy = np.array(series(lowest_price, 0.4))
    grid = {
        "import_limit_kw": power * float(rng.choice([60, 1e6])),
        "export_limit_kw": power * float(rng.choice([0, 5, 1e6])),
        "buy_price": buy.tolist(),
        "sell_price": np.minimum(buy, rng.uniform(-0.02, 0.12)).tolist(),
        **sometimes(0.3, export_rule="paper"),
        **sometimes(0.3, peak_price_per_kw=0.5, peak_so_far_kw=5 * power),
        **sometimes(0.3, connection_limit_kw=50 * power),
    }
    store = {"charge_efficiency": float(rng.choice([0.9, 1])), "wear_per_kwh": float(rng.choice([0, 0.01]))}
    battery = {"capacity_kwh": 20 * power, "charge_kw": 5 * power, "discharge_kw": 7 * power, **store}
    battery |= {"depth_of_discharge": 0.7, "initial_kwh": rng.uniform(0, 20) * power}
    night = {"arrive": "17:40", "depart": str(rng.choice(["03:15", "07:00"]))}
    noon = {"arrive": "09:10", "depart": "14:00"}
    vehicle = {"capacity_kwh": 60 * power, "charge_kw": 7 * power, "count": int(rng.integers(1, 3)), **store}
    vehicle["stays"] = [
        {**stay, "arrival_kwh": rng.uniform(10, 30) * power, "departure_kwh": 38 * power}
        for stay in (night, noon)
    ]
    pump = {"max_kw": rng.uniform(1, 6) * power, "cop": series(2, 4), "min_c": 20, "max_c": 23}
    pump |= {"heat_loss_kw_per_c": 0.3 * power, "heat_capacity_kwh_per_c": rng.uniform(1, 20) * power}
    pump |= {
        "outdoor_c": (rng.uniform(-10, 25) + np.array(series(0, 5))).tolist(),
        "initial_c": rng.uniform(18, 24),
    }
    generator = {"max_kw": 10 * power, "fuel_per_kwh": rng.uniform(0.1, 0.3)}
    generator |= (
        sometimes(fuel_quadratic=0.01 / power)
        | sometimes(ramp_kw_per_hour=3 * power)
        | sometimes(initial_kw=power)
    )
    flexible = {
        "preferred_kw": series(0, 3 * power),
        "max_kw": 6 * power,
        "discomfort": rng.uniform(0, 0.1) / power,
    }
    return site(
        load=series(power, 10 * power),
        grid=grid,
        **sometimes(0.7, sun=series(0, 25 * power)),
        **sometimes(batteries=battery | sometimes(final_kwh=12 * power)),
        **sometimes(vehicles=vehicle | sometimes(discharge_kw=5 * power) | sometimes(reserve_kwh=20 * power)),
        **sometimes(heat_pumps=pump),
        **sometimes(generators=generator),
        **sometimes(flexible_loads=flexible),
    )


def random_community(seed, power=1.0, lowest_price=0.05):
    """The arguments of `clear_tables`."""
    rng = np.random.default_rng(seed)
    sites = {name: random_site(rng, power * rng.choice([0.3, 1, 5]), lowest_price) for name in "abcd"}
    terms = {
        "date": str(rng.choice([TUESDAY, SHORT_DAY, LONG_DAY])),
        "slot_minutes": int(rng.choice([60, 60, 30])),
    }
    terms |= {"resale": bool(rng.random() < 0.7), "trade_limit_kw": power * float(rng.choice([8, 100, 1e5]))}
    if rng.random() < 0.5:
        return sites, terms | {"topology": "pool", "fee_per_kwh": float(rng.choice([0, 0.02]))}
    links = [
        {"between": pair, "loss": float(rng.choice([0, 0.04])), "fee_per_kwh": float(rng.choice([0, 0.01]))}
        | ({"limit_kw": 4 * power} if rng.random() < 0.5 else {})
        for pair in pairwise("abcda")
        if rng.random() < 0.8
    ]
    return sites, terms | {"links": links}


def random_equipment(rng):
    """A home with switches and shared limits, whose fuse is often too small for all its wishes."""

    def sometimes(chance=0.5, **keys):
        return keys if rng.random() < chance else {}

    sun = (
        rng.uniform(0, 9) * np.maximum(np.sin((np.arange(24) - 6) * np.pi / 13), 0) * rng.uniform(0.5, 1, 24)
    )
    grid = {
        "import_limit_kw": float(rng.choice([2, 3, 5, 14])),
        "export_limit_kw": float(rng.choice([0, 3, 14])),
    }
    grid |= sometimes(buy_price=rng.uniform(0.15, 0.4, 24).tolist())
    bans = sometimes(0.3, charges_from_grid=False) | sometimes(0.3, discharges_to_grid=False)
    battery = {
        "capacity_kwh": 10,
        "charge_kw": 4,
        "discharge_kw": 4,
        "initial_kwh": rng.uniform(0, 10),
    } | bans
    battery |= {"charge_efficiency": 0.92, "depth_of_discharge": 0.8}
    battery |= sometimes(max_kwh=8) | sometimes(0.3, final_kwh=rng.uniform(2, 8))
    stays = [{"arrive": "17:40", "depart": "07:00", "arrival_kwh": rng.uniform(5, 40), "departure_kwh": 45}]
    car = {
        "capacity_kwh": 60,
        "charge_kw": 7,
        "stays": stays,
        "min_charge_kw": float(rng.choice([1.38, 4.14])),
    }
    car |= sometimes(0.2, discharge_kw=5) | sometimes(0.3, reserve_kwh=20) | sometimes(0.3, max_kwh=48)
    pump = {"max_kw": 3, "cop": 3, "heat_loss_kw_per_c": 0.2, "heat_capacity_kwh_per_c": rng.uniform(1, 10)}
    pump |= {"outdoor_c": (rng.uniform(-10, 30) + sun).tolist(), "min_c": 20, "max_c": 24}
    pump |= {"initial_c": rng.uniform(18, 26)} | sometimes(cooling_cop=4)
    run = np.roll(np.pad(rng.uniform(0.3, 2, 3), (0, 21)), rng.integers(21)).tolist()
    washer = {
        "preferred_kw": run,
        "max_kw": 2,
        "discomfort": float(rng.choice([0, 0.01])),
        "in_one_run": True,
    }
    tables = site(
        load=rng.uniform(0.1, 1.5, 24).tolist(),
        sun=sun.tolist(),
        grid=grid,
        **sometimes(0.7, batteries=battery),
        **sometimes(vehicles=car),
        **sometimes(heat_pumps=pump),
        **sometimes(flexible_loads=washer),
        **sometimes(0.4, inverters={"max_kw": 3}),
    )
    return tables | sometimes(0.3, planning={"look_ahead": True})
