"""A third opinion on a schedule, in plain numpy, from a site and docs/reference/assets.md alone."""

import datetime as dt
import itertools
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np

WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def audit(site, day, schedule, trade_kw):
    """The worst violation in kW or kWh, and the cost without network fees.

    `site` is best the prepared one, which knows how far its wishes had to give way. `trade_kw` is net, as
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


def cycling_kw(schedule, slots=True):
    """The most that any store both charges and discharges in one of these slots."""
    stores = [*schedule["batteries"].values(), *schedule.get("vehicles", {}).values()]
    return max(
        ((slots * np.minimum(each["charge_kw"], each["discharge_kw"])).max() for each in stores), default=0.0
    )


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
    books, supplies = _Books(day), {}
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
            before = books.supply.copy()
            check(books, asset, **{key: np.array(values) for key, values in leaves.items()})
            supplies[kind, asset.name] = books.supply - before
    _shared_limits(books, site, supplies)
    _grid(
        books, site.grid, np.array(schedule["import_kw"]), np.array(schedule["export_kw"]), np.array(trade_kw)
    )
    return books.faults, float(books.cost), books.production


def _shared_limits(books, site, supplies):
    def total(kinds, chosen=lambda asset: True):
        return sum(
            supplies[kind, each.name] for kind in kinds for each in getattr(site, kind) if chosen(each)
        )

    load, stores = sum(each.power_kw for each in site.loads), ("batteries", "vehicles")
    made = total(("renewables", "generators")) + np.maximum(-load, 0)
    books.within("grid charging", -total(stores, lambda each: not each.charges_from_grid), -np.inf, made)
    used = np.maximum(load, 0) - total(("flexible_loads", "heat_pumps"))
    kept = total(stores, lambda each: not (each.discharges_to_grid and each.discharge_kw))
    books.within("feeding the grid", kept, -np.inf, used)
    for inverter in site.inverters:
        names = {"renewables": inverter.renewables, "batteries": inverter.batteries}
        behind = [(kind, name) for kind, listed in names.items() for name in listed or ()]
        flow = total(names) if set(names.values()) == {None} else sum(supplies[key] for key in behind)
        books.within("inverter", flow, -inverter.max_kw, inverter.max_kw)


def _granted(asset, low, high, slots=slice(None)):
    """These wishes, as far as the site has said that it cannot meet them."""
    if asset._granted is None:
        return low, high
    return np.minimum(low, asset._granted.lowest[slots]), np.maximum(high, asset._granted.highest[slots])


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
    wanted = books.hours * load.preferred_kw.sum() if load.energy_kwh is None else load.energy_kwh
    if load.in_one_run:
        run = np.trim_zeros(load.preferred_kw)
        turned = min((np.trim_zeros(np.roll(run, by)) for by in range(len(run))), key=len, default=run)
        if len(run) == len(power) >= 2 * len(turned):  # it is written through midnight
            run = turned
        moved = [np.pad(run, (at, len(power) - len(run) - at)) for at in range(len(power) - len(run) + 1)]
        fitting = [each for each in moved if (each <= load.max_kw + 1e-9).all()] or [load.preferred_kw]
        books.equal("one run", min(np.abs(power - each).max() for each in [0, *fitting]), 0)
    else:
        books.within("flexible limits", power, load.min_kw, load.max_kw)
        wanted = np.clip(wanted, books.hours * load.min_kw.sum(), books.hours * load.max_kw.sum())
    books.within("flexible energy", books.hours * power.sum(), *_granted(load, wanted, wanted))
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
    books.plant += units * store.discharge_kw * store.discharges_to_grid
    books.cost += books.hours * store.wear_per_kwh * (charge + discharge).sum()
    return books.hours * (store.charge_efficiency * charge - discharge / store.discharge_efficiency)


def _top(books, store, charge, energy, units=1):
    """Above its top, it is not charged."""
    top = units * (store.capacity_kwh if store.max_kwh is None else store.max_kwh)
    books.within("top", np.minimum(charge, energy - top), -np.inf, 0)
    return top


def _battery(books, battery, charge_kw, discharge_kw, energy_kwh):
    added = _store(books, battery, charge_kw, discharge_kw, 1)
    books.equal("battery energy", np.diff(energy_kwh, prepend=battery.initial_kwh), added)
    most_added = np.full(len(added), books.hours * battery.charge_efficiency * battery.charge_kw)
    floor = np.minimum(
        (1 - battery.depth_of_discharge) * battery.capacity_kwh, battery.initial_kwh + most_added.cumsum()
    )
    top = _top(books, battery, charge_kw, energy_kwh)
    ceiling = np.full(len(added), max(top, battery.initial_kwh))
    if battery._least_end is not None:
        floor[-1] = max(floor[-1], battery._least_end)
    elif battery.final_kwh is not None:
        floor[-1] = ceiling[-1] = battery.final_kwh
    else:
        ceiling[-1] = max(battery.initial_kwh, floor[-1])
        floor[-1] = min(ceiling[-1], top)
    books.within("battery level", energy_kwh, *_granted(battery, floor, ceiling))
    books.spare += energy_kwh / books.hours * battery.discharges_to_grid


def _visits(vehicle, day):
    """For each stay that reaches into the day: its share of each slot, its first level and its last."""
    minutes = np.arange(day.edges[0], day.edges[-1], 60).reshape(day.slots, -1)
    rate = vehicle.charge_efficiency * vehicle.charge_kw
    for stay, back in itertools.product(vehicle.stays, range(8)):
        date = day.date - dt.timedelta(back)
        ends = (dt.datetime.combine(date + dt.timedelta(later), stay.depart) for later in range(8))
        first = dt.datetime.combine(date, stay.arrive)
        last = next(end for end in ends if end > first and stay.depart_day in (None, WEEK[end.weekday()]))
        arrives, departs = (each.replace(tzinfo=ZoneInfo(day.timezone)).timestamp() for each in (first, last))
        share = ((arrives <= minutes) & (minutes < departs)).mean(axis=1)
        if WEEK[date.weekday()] not in stay.days or not share.any():
            continue
        midnights = day.edges[[0, -1]]
        needed = stay.departure_kwh - rate * (departs - midnights) / 3600
        reach = stay.arrival_kwh + rate * (midnights - arrives) / 3600
        usual = np.minimum(np.maximum(needed, max(stay.arrival_kwh, vehicle.reserve_kwh)), reach)
        given = (vehicle._start_kwh, vehicle.initial_kwh, stay.midnight_kwh, usual[0])
        start = next(each for each in given if each is not None) if back else stay.arrival_kwh
        end = (stay.departure_kwh, np.inf)
        if departs > day.edges[-1]:
            end = (max(usual[1], start) if stay.midnight_kwh is None else stay.midnight_kwh,) * 2
            if vehicle._least_end is not None:
                end = max(vehicle._least_end / vehicle.count, needed[1]), np.inf
        yield share, start, end


def _vehicle(books, vehicle, charge_kw, discharge_kw, energy_kwh):
    day, count, rate = books.day, vehicle.count, vehicle.charge_efficiency * vehicle.charge_kw
    visits, top = list(_visits(vehicle, day)), _top(books, vehicle, charge_kw, energy_kwh, count)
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
        ceiling = np.full(len(levels), max(top, arrived))
        floor[-1], ceiling[-1] = max(floor[-1], least), min(ceiling[-1], count * most)
        books.within("vehicle level", levels, *_granted(vehicle, count * floor, ceiling, share > 0))
        room = (top / count - start) / vehicle.charge_efficiency / books.hours
        least_kw = np.minimum(vehicle.min_charge_kw * share, room if room > 0 else np.inf)
        books.within("least power", np.minimum(charge_kw, least_kw - charge_kw)[share > 0], -np.inf, 0)
    books.spare += energy_kwh / books.hours * (vehicle.discharge_kw > 0) * vehicle.discharges_to_grid


def _heat_pump(books, pump, power_kw, indoor_c):
    """Degrees count as the electricity that would make them up."""
    books.within("heat pump limit", power_kw, 0, pump.max_kw)
    books.supply -= power_kw
    cop = pump.cop if pump.cooling_cop is None else pump.heat_per_kw(books.day)  # negative where it cools
    kwh_per_c = pump.heat_capacity_kwh_per_c / np.abs(cop)
    decay = np.exp(-books.hours * pump.heat_loss_kw_per_c / pump.heat_capacity_kwh_per_c)

    def after(level, slot, power):
        steady = pump.outdoor_c[slot] + (cop[slot] * power + pump.gains_kw[slot]) / pump.heat_loss_kw_per_c
        return steady + (level - steady) * decay

    slots = np.arange(len(power_kw))
    books.equal(
        "building",
        kwh_per_c * (indoor_c - after(np.append(pump.initial_c, indoor_c[:-1]), slots, power_kw)),
        0,
    )
    wanted, allowed = pump.min_c.copy(), pump.max_c.copy()
    final = min(pump.initial_c, pump.max_c[-1]) if pump.final_c is None else pump.final_c
    if (cop > 0).all():
        wanted[-1] = max(wanted[-1], final if pump._least_end is None else pump._least_end)
    elif (cop < 0).all() and pump._least_end is None:
        allowed[-1] = max(wanted[-1], final)
    # Two thermostats bracket what is excusable: one set to the band's top, and one that heats only when
    # waiting any longer would miss a later minimum.
    up_kw, down_kw = pump.max_kw * (cop > 0), pump.max_kw * (cop < 0)
    warmest = [pump.initial_c]
    for slot in slots:
        warmest.append(
            np.clip(pump.max_c[slot], *(after(warmest[-1], slot, kw[slot]) for kw in (down_kw, up_kw)))
        )
    low = np.minimum(wanted, warmest[1:])
    needed = low.copy()
    for slot in slots[:0:-1] if decay else ():
        from_zero = after(0.0, slot, up_kw[slot])
        needed[slot - 1] = np.clip((needed[slot] - from_zero) / decay, low[slot - 1], warmest[slot])
    coolest = [pump.initial_c]
    for slot in slots:
        coolest.append(max(needed[slot], after(coolest[-1], slot, down_kw[slot])))
    low, high = _granted(pump, low, np.maximum(allowed, coolest[1:]))
    books.within("comfort", kwh_per_c * indoor_c, kwh_per_c * low, kwh_per_c * high)


_CHECKS = {
    "renewables": _renewable,
    "flexible_loads": _flexible_load,
    "batteries": _battery,
    "generators": _generator,
    "vehicles": _vehicle,
    "heat_pumps": _heat_pump,
}
