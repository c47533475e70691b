"""Each kind of asset as docs/reference/assets.md states it.

Only the reading of the keys is shared with the agents: each asset's limits and band by slot.
"""

from collections.abc import Sequence
from functools import partial

import cvxpy as cp
import numpy as np

from agents.site.assets.flexible_load import FlexibleLoad
from agents.site.assets.generator import Generator
from agents.site.assets.heat_pump import HeatPump
from agents.site.assets.load import Load
from agents.site.assets.renewable import Renewable
from agents.site.assets.storage import Storage
from agents.site.file import Site
from gridpact.reference.stack import Formulation, Kind, Owners, Stack, earlier

_HEATING_SPAN_C = 30  # between indoors and a cold day


def _loads(stack: Stack, owners: Owners, loads: Sequence[Load]) -> Kind:
    supply = -stack.field(loads, "power_kw")
    fed_in = np.maximum(supply, 0)
    return Kind(supply, None, fed_in, fed_in, fed_in, most_other_kw=supply)


def _renewables(stack: Stack, owners: Owners, plants: Sequence[Renewable]) -> Kind:
    available = stack.field(plants, "available_kw")
    output = stack.variable("renewables", 0.0, available, stack.sizes(owners))
    return Kind(
        output.expression,
        output,
        output.expression,
        available,
        available - output.expression,
        most_other_kw=available,
    )


def _flexible_loads(stack: Stack, owners: Owners, loads: Sequence[FlexibleLoad]) -> Kind:
    size = stack.sizes(owners)
    hours = stack.day.slot_hours
    least, most = map(stack.table, zip(*(load.limits_kw(stack.day) for load in loads), strict=True))
    power = stack.variable("flexible_loads", least, most, size)
    bands = [load.band(stack.day) for load in loads]
    energy = stack.variable(
        "flexible_loads.energy",
        np.array([each.lowest for each in bands]),
        np.array([each.highest for each in bands]),
        size,
    )
    stack.zero(hours * cp.sum(power.expression, axis=1, keepdims=True) - energy.expression, size)
    stack.pay_squared(owners, power, stack.field(loads, "discomfort"), stack.field(loads, "preferred_kw"))
    return Kind(-power.expression, power, most_other_kw=-power.lower)


def _stores(kind: str, stack: Stack, owners: Owners, stores: Sequence[Storage]) -> Kind:
    size = stack.sizes(owners)
    hours = stack.day.slot_hours
    limits = [store.envelope(stack.day) for store in stores]
    most_in, most_out = stack.field(limits, "charge_kw"), stack.field(limits, "discharge_kw")
    charge = stack.variable(f"{kind}.charge", stack.field(limits, "forced_kw"), most_in, size)
    discharge = stack.variable(f"{kind}.discharge", 0.0, most_out, size)
    energy = stack.variable(
        f"{kind}.energy", stack.field(limits, "lowest_kwh"), stack.field(limits, "highest_kwh"), size
    )
    source = stack.field(limits, "carried_from").astype(int)
    rows = np.broadcast_to(np.arange(len(stores))[:, None], source.shape)
    carried = cp.reshape(
        energy.expression[rows.ravel(), np.maximum(source, 0).ravel()], source.shape, order="C"
    )
    before = cp.multiply(1.0 * (source >= 0), carried)
    stored = cp.multiply(hours * stack.field(stores, "charge_efficiency"), charge.expression)
    drawn = cp.multiply(hours / stack.field(stores, "discharge_efficiency"), discharge.expression)
    stack.zero(energy.expression - before - stack.field(limits, "brought_kwh") - stored + drawn, size)
    stack.constraints.append(
        cp.multiply(1 / np.where(most_in > 0, most_in, 1), charge.expression)
        + cp.multiply(1 / np.where(most_out > 0, most_out, 1), discharge.expression)
        <= 1
    )
    for block in (charge, discharge):
        stack.pay(owners, block, stack.field(stores, "wear_per_kwh"))
        stack.discourage(owners, block)
    stack.discourage(owners, energy, stack.field(limits, "leaves_on_trip"))
    counted = stack.table(kind == "batteries" or store.discharge_kw > 0 for store in stores)
    exports = stack.field(stores, "discharges_to_grid")
    return Kind(
        discharge.expression - charge.expression,
        {"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
        plant_kw=exports * most_out,
        spare_kw=cp.multiply(exports * counted / hours, energy.expression),
        driven_kw=discharge.expression,
        most_driven_kw=most_out,
    )


def _generators(stack: Stack, owners: Owners, generators: Sequence[Generator]) -> Kind:
    size = stack.sizes(owners)
    most = stack.field(generators, "max_kw")
    output = stack.variable("generators", stack.field(generators, "min_kw"), most, size)
    stack.pay(owners, output, stack.field(generators, "fuel_per_kwh"))
    stack.pay_squared(owners, output, stack.field(generators, "fuel_quadratic"), np.zeros_like(most))
    limited = stack.table(each.ramp_kw_per_hour is not None for each in generators)
    limited[:, 0] *= [each.initial_kw is not None for each in generators]
    initial = stack.first_slot(each.initial_kw or 0.0 for each in generators)
    change = cp.multiply(limited, output.expression - earlier(output.expression) - initial)
    step = stack.day.slot_hours * stack.table(each.ramp_kw_per_hour or 0.0 for each in generators)
    for sign in (1, -1):
        stack.at_most(sign * change, np.where(limited, step, size), size)
    return Kind(
        output.expression,
        {"output_kw": output},
        output.expression,
        most,
        most - output.expression,
        output.expression,
        most,
    )


def _heat_pumps(stack: Stack, owners: Owners, pumps: Sequence[HeatPump]) -> Kind:
    size = stack.sizes(owners)
    power = stack.variable("heat_pumps.power", 0.0, stack.field(pumps, "max_kw"), size)
    bands = [pump.band(stack.day) for pump in pumps]
    degree = np.ones_like(size)
    indoor = stack.variable(
        "heat_pumps.indoor", stack.field(bands, "lowest"), stack.field(bands, "highest"), degree
    )
    loss = stack.field(pumps, "heat_loss_kw_per_c")
    decay = np.exp(-stack.day.slot_hours * loss / stack.field(pumps, "heat_capacity_kwh_per_c"))
    cop = stack.table(pump.heat_per_kw(stack.day) for pump in pumps)
    heat = cp.multiply(cop, power.expression) + stack.field(pumps, "gains_kw")
    steady = stack.field(pumps, "outdoor_c") + cp.multiply(1 / loss, heat)
    before = earlier(indoor.expression) + stack.first_slot(pump.initial_c for pump in pumps)
    stack.zero(indoor.expression - steady - cp.multiply(decay, before - steady), degree)
    stack.discourage(owners, power)
    return Kind(-power.expression, {"power_kw": power, "indoor_c": indoor})


FORMULATIONS: dict[str, Formulation] = {
    "loads": _loads,
    "renewables": _renewables,
    "flexible_loads": _flexible_loads,
    "batteries": partial(_stores, "batteries"),
    "generators": _generators,
    "vehicles": partial(_stores, "vehicles"),
    "heat_pumps": _heat_pumps,
}


def size_kw(site: Site) -> float:
    """The order of the site's powers. Limits that may mean "more than enough" are left out or tempered."""
    return float(
        sum(np.abs(load.power_kw).max() for load in site.loads)
        + sum(plant.available_kw.max() for plant in site.renewables)
        + sum(max(load.preferred_kw.max(), (load.energy_kwh or 0) / 24) for load in site.flexible_loads)
        + sum(min(store.charge_kw, store.capacity_kwh) for store in site.batteries)
        + sum(generator.max_kw.max() for generator in site.generators)
        + sum(fleet.count * min(fleet.charge_kw, fleet.capacity_kwh) for fleet in site.vehicles)
        + sum(
            min(pump.max_kw.max(), _HEATING_SPAN_C * pump.heat_loss_kw_per_c + np.abs(pump.gains_kw).max())
            for pump in site.heat_pumps
        )
    )
