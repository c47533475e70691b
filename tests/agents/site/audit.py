"""A third opinion on a schedule, in plain numpy, from the fields of a site and docs/assets.md alone."""

import datetime as dt
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np

WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def audit(site, day, schedule, trade_kw):
    """The worst violation in kW or kWh, and the cost without network fees.

    `site` is best the prepared one, which knows how fast a low battery can recover. `trade_kw` is net, as
    it arrives. Importing while exporting counts as a violation; see `cycling_kw` for stores.
    """
    faults, cost, _ = _examine(site, day, schedule, trade_kw)
    return max(faults.values()), cost


def violations(site, day, schedule, trade_kw, above=1e-6):
    """Which rules are broken and by how much, for a failing test's message."""
    return {rule: size for rule, size in _examine(site, day, schedule, trade_kw)[0].items() if size > above}


def production_kw(site, day, schedule):
    """What the member may sell where resale is off."""
    return _examine(site, day, schedule, 0.0)[2]


def cycling_kw(schedule):
    """The most that any store both charges and discharges in a slot."""
    stores = [*schedule["batteries"].values(), *schedule.get("vehicles", {}).values()]
    return max((np.minimum(each["charge_kw"], each["discharge_kw"]).max() for each in stores), default=0.0)


class _Books:
    def __init__(self, day):
        self.day, self.hours = day, day.slot_hours
        self.faults = defaultdict(float)
        self.cost = 0.0
        self.supply, self.production, self.plant, self.spare = np.zeros((4, day.slots))

    def within(self, rule, value, low, high):
        excess = np.max(np.maximum(low - value, value - high), initial=0.0)
        self.faults[rule] = max(self.faults[rule], np.inf if np.isnan(excess) else float(excess))

    def equal(self, rule, value, wanted):
        self.within(rule, value, wanted, wanted)

    def produce(self, output, most):
        self.supply += output
        self.production += output
        self.plant += most
        self.spare += most - output


def _examine(site, day, schedule, trade_kw):
    books = _Books(day)
    for load in site.loads:
        books.supply -= load.power_kw
        for total in (books.production, books.plant, books.spare):
            total += np.maximum(-load.power_kw, 0)
    for kind, check in _CHECKS.items():
        assert set(schedule.get(kind, {})) == {asset.name for asset in getattr(site, kind)}, kind
        for asset in getattr(site, kind):
            shown = schedule[kind][asset.name]
            leaves = shown if isinstance(shown, dict) else {"power": shown}
            assert all(len(values) == day.slots for values in leaves.values()), asset.name
            check(books, asset, **{key: np.array(values) for key, values in leaves.items()})
    _grid(
        books, site.grid, np.array(schedule["import_kw"]), np.array(schedule["export_kw"]), np.array(trade_kw)
    )
    return books.faults, float(books.cost), books.production


def _grid(books, grid, imports, exports, trade):
    books.within("import limit", imports, 0, grid.import_limit_kw)
    books.within("export limit", exports, 0, grid.export_limit_kw)
    books.within("export cap", exports, 0, books.spare if grid.export_rule == "paper" else books.plant)
    books.equal("one direction", np.minimum(imports, exports), 0)
    books.equal("balance", books.supply + imports + trade, exports)
    if grid.connection_limit_kw is not None:
        books.within("connection", np.abs(imports - exports + trade), 0, grid.connection_limit_kw)
    for sign, limit in ((1, grid.inflow_limit_kw), (-1, grid.outflow_limit_kw)):
        if limit is not None:
            books.within("wire", np.maximum(sign * (imports - exports + trade), 0), 0, limit)
    books.cost += books.hours * (grid.buy_price @ imports - grid.sell_price @ exports)
    prices = grid.peak_price_per_kw + 0 * imports
    for price in set(prices):
        books.cost += price * max(
            imports[prices == price].max() - grid.peak_so_far_kw[prices == price].max(), 0
        )


def _renewable(books, plant, power):
    books.within("available", power, 0, plant.available_kw)
    books.produce(power, plant.available_kw)


def _flexible_load(books, load, power):
    books.within("flexible limits", power, load.min_kw, load.max_kw)
    wanted = books.hours * load.preferred_kw.sum() if load.energy_kwh is None else load.energy_kwh
    books.equal("flexible energy", books.hours * power.sum(), wanted)
    books.supply -= power
    books.cost += books.hours * load.discomfort * ((power - load.preferred_kw) ** 2).sum()


def _generator(books, generator, output_kw):
    books.within("generator limits", output_kw, generator.min_kw, generator.max_kw)
    if generator.ramp_kw_per_hour is not None:
        start = output_kw[0] if generator.initial_kw is None else generator.initial_kw
        books.within(
            "ramp", np.abs(np.diff(output_kw, prepend=start)), 0, generator.ramp_kw_per_hour * books.hours
        )
    books.produce(output_kw, generator.max_kw)
    books.cost += books.hours * (
        generator.fuel_per_kwh @ output_kw + generator.fuel_quadratic * output_kw @ output_kw
    )


def _store(books, store, charge, discharge, units):
    """Checks the power of so many units in each slot, and returns the energy that each slot adds."""
    books.within("charge", charge, 0, units * store.charge_kw)
    books.within("discharge", discharge, 0, units * store.discharge_kw)
    if store.charge_kw and store.discharge_kw:
        overtime = charge / store.charge_kw + discharge / store.discharge_kw - units
        books.within("shared slot", overtime * min(store.charge_kw, store.discharge_kw), -np.inf, 0)
    books.supply += discharge - charge
    books.plant += units * store.discharge_kw
    books.cost += books.hours * store.wear_per_kwh * (charge + discharge).sum()
    return books.hours * (store.charge_efficiency * charge - discharge / store.discharge_efficiency)


def _battery(books, battery, charge_kw, discharge_kw, energy_kwh):
    added = _store(books, battery, charge_kw, discharge_kw, 1)
    books.equal("battery energy", np.diff(energy_kwh, prepend=battery.initial_kwh), added)
    most_added = np.full(len(added), books.hours * battery.charge_efficiency * battery.charge_kw)
    floor = np.minimum(
        (1 - battery.depth_of_discharge) * battery.capacity_kwh, battery.initial_kwh + most_added.cumsum()
    )
    floor = getattr(battery, "recovery_kwh", floor)
    books.within("battery level", energy_kwh, floor, battery.capacity_kwh)
    final = max(battery.initial_kwh, floor[-1]) if battery.final_kwh is None else battery.final_kwh
    end = (final, final) if battery._least_end is None else (battery._least_end, np.inf)
    books.within("battery end", energy_kwh[-1], *end)
    books.spare += energy_kwh / books.hours


def _vehicle(books, vehicle, charge_kw, discharge_kw, energy_kwh):
    day, count = books.day, vehicle.count
    minutes = np.arange(day.edges[0], day.edges[-1], 60).reshape(day.slots, -1)
    rate = vehicle.charge_efficiency * vehicle.charge_kw
    visits = []
    for stay in vehicle.stays:
        for date in (day.date - dt.timedelta(1), day.date):
            following = date + dt.timedelta(1)
            arrives, midnight, departs = (
                dt.datetime.combine(on, time, ZoneInfo(day.timezone)).timestamp()
                for on, time in (
                    (date, stay.arrive),
                    (following, dt.time()),
                    (following if stay.depart <= stay.arrive else date, stay.depart),
                )
            )
            share = ((arrives <= minutes) & (minutes < departs)).mean(axis=1)
            if WEEK[date.weekday()] in stay.days and share.any():
                handover = stay.midnight_kwh
                if handover is None:
                    reserve = min(vehicle.reserve_kwh, stay.arrival_kwh + rate * (midnight - arrives) / 3600)
                    handover = max(
                        stay.arrival_kwh, reserve, stay.departure_kwh - rate * (departs - midnight) / 3600
                    )
                woke_with = handover if vehicle.initial_kwh is None else vehicle.initial_kwh
                woke_with = woke_with if vehicle._start_kwh is None else vehicle._start_kwh
                start = stay.arrival_kwh if date == day.date else woke_with
                end = (handover, handover) if departs > day.edges[-1] else (stay.departure_kwh, np.inf)
                if departs > day.edges[-1] and vehicle._least_end is not None:
                    needed = stay.departure_kwh - rate * (departs - midnight) / 3600
                    end = max(vehicle._least_end / count, needed), np.inf
                visits.append((share, start, end))
    plugged = sum((share for share, _, _ in visits), np.zeros(day.slots))
    added = _store(books, vehicle, charge_kw, discharge_kw, count * plugged)
    books.equal("vehicle away", energy_kwh[plugged == 0], 0)
    set_by_hand = vehicle.initial_kwh is not None or any(
        stay.midnight_kwh is not None for stay in vehicle.stays
    )
    trips = vehicle.same_vehicle and (vehicle._least_end is not None or not set_by_hand)
    due = spare = -np.inf
    for share, start, (least, most) in sorted(visits, key=lambda visit: (visit[0] > 0).argmax()):
        levels = energy_kwh[share > 0]
        arrived = count * start + (spare if trips and start <= due else 0.0)
        books.equal("vehicle energy", np.diff(levels, prepend=arrived), added[share > 0])
        due, spare, most = least, levels[-1] - count * least, np.inf if trips else most
        floor = np.minimum(vehicle.reserve_kwh, start + rate * books.hours * share[share > 0].cumsum())
        books.within("vehicle level", levels, count * floor, count * vehicle.capacity_kwh)
        books.within("departure", levels[-1], count * least, count * most)
    books.spare += energy_kwh / books.hours * (vehicle.discharge_kw > 0)


def _heat_pump(books, pump, power_kw, indoor_c):
    """Degrees count as the electricity that would make them up."""
    books.within("heat pump limit", power_kw, 0, pump.max_kw)
    books.supply -= power_kw
    kwh_per_c = pump.heat_capacity_kwh_per_c / pump.cop
    decay = np.exp(-books.hours * pump.heat_loss_kw_per_c / pump.heat_capacity_kwh_per_c)

    def after(level, slot, power):
        steady = (
            pump.outdoor_c[slot] + (pump.cop[slot] * power + pump.gains_kw[slot]) / pump.heat_loss_kw_per_c
        )
        return steady + (level - steady) * decay

    slots = np.arange(len(power_kw))
    books.equal(
        "building",
        kwh_per_c * (indoor_c - after(np.append(pump.initial_c, indoor_c[:-1]), slots, power_kw)),
        0,
    )
    wanted = pump.min_c.copy()
    wanted[-1] = max(
        wanted[-1], min(pump.initial_c, pump.max_c[-1]) if pump.final_c is None else pump.final_c
    )
    if pump._least_end is not None:
        wanted[-1] = max(pump.min_c[-1], pump._least_end)
    # Two thermostats bracket what is excusable: one set to the band's top, and one that heats only when
    # waiting any longer would miss a later minimum.
    warmest = [pump.initial_c]
    for slot in slots:
        idle, flat_out = after(warmest[-1], slot, 0), after(warmest[-1], slot, pump.max_kw[slot])
        warmest.append(np.clip(pump.max_c[slot], idle, flat_out))
    low = np.minimum(wanted, warmest[1:])
    needed = low.copy()
    for slot in slots[:0:-1] if decay else ():
        from_zero = after(0.0, slot, pump.max_kw[slot])
        needed[slot - 1] = np.clip((needed[slot] - from_zero) / decay, low[slot - 1], warmest[slot])
    coolest = [pump.initial_c]
    for slot in slots:
        coolest.append(max(needed[slot], after(coolest[-1], slot, 0)))
    books.within(
        "comfort", kwh_per_c * indoor_c, kwh_per_c * low, kwh_per_c * np.maximum(pump.max_c, coolest[1:])
    )


_CHECKS = {
    "renewables": _renewable,
    "flexible_loads": _flexible_load,
    "batteries": _battery,
    "generators": _generator,
    "vehicles": _vehicle,
    "heat_pumps": _heat_pump,
}
