"""Each kind of asset as docs/assets.md states it."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from agents.assets.battery import Battery
from agents.assets.flexible_load import FlexibleLoad
from agents.assets.load import Load
from agents.assets.renewable import Renewable
from agents.site import Site
from gridpact.reference.stack import Formulation, Kind, Owners, Stack, earlier


def _loads(stack: Stack, owners: Owners, loads: Sequence[Load]) -> Kind:
    return Kind(-stack.field(loads, "power_kw"))


def _renewables(stack: Stack, owners: Owners, plants: Sequence[Renewable]) -> Kind:
    available = stack.field(plants, "available_kw")
    output = stack.variable("renewables", 0.0, available, stack.sizes(owners))
    return Kind(output.expression, output, output.expression, available, available - output.expression)


def _flexible_loads(stack: Stack, owners: Owners, loads: Sequence[FlexibleLoad]) -> Kind:
    size = stack.sizes(owners)
    hours = stack.day.slot_hours
    power = stack.variable("flexible_loads", stack.field(loads, "min_kw"), stack.field(loads, "max_kw"), size)
    needed = [
        [hours * load.preferred_kw.sum() if load.energy_kwh is None else load.energy_kwh] for load in loads
    ]
    stack.zero(hours * cp.sum(power.expression, axis=1, keepdims=True) - np.array(needed), size)
    stack.pay_squared(owners, power, stack.field(loads, "discomfort"), stack.field(loads, "preferred_kw"))
    return Kind(-power.expression, power)


def _batteries(stack: Stack, owners: Owners, batteries: Sequence[Battery]) -> Kind:
    size = stack.sizes(owners)
    hours = stack.day.slot_hours
    most_in, most_out = stack.field(batteries, "charge_kw"), stack.field(batteries, "discharge_kw")
    charge = stack.variable("batteries.charge", 0.0, most_in, size)
    discharge = stack.variable("batteries.discharge", 0.0, most_out, size)
    highest = stack.field(batteries, "capacity_kwh")
    lowest = (1 - stack.field(batteries, "depth_of_discharge")) * highest
    brought = stack.field(batteries, "initial_kwh")
    lowest[:, -1] = highest[:, -1] = brought[:, 0]
    brought[:, 1:] = 0
    energy = stack.variable("batteries.energy", lowest, highest, size)
    stored = cp.multiply(hours * stack.field(batteries, "charge_efficiency"), charge.expression)
    drawn = cp.multiply(hours / stack.field(batteries, "discharge_efficiency"), discharge.expression)
    stack.zero(energy.expression - earlier(energy.expression) - brought - stored + drawn, size)
    stack.constraints.append(
        cp.multiply(1 / np.where(most_in > 0, most_in, 1), charge.expression)
        + cp.multiply(1 / np.where(most_out > 0, most_out, 1), discharge.expression)
        <= 1
    )
    for block in (charge, discharge):
        stack.pay(owners, block, stack.field(batteries, "wear_per_kwh"))
        stack.discourage(owners, block)
    return Kind(
        discharge.expression - charge.expression,
        {"charge_kw": charge, "discharge_kw": discharge, "energy_kwh": energy},
        plant_kw=most_out,
        spare_kw=energy.expression / hours,
    )


FORMULATIONS: dict[str, Formulation] = {
    "loads": _loads,
    "renewables": _renewables,
    "flexible_loads": _flexible_loads,
    "batteries": _batteries,
}


def size_kw(site: Site) -> float:
    """The order of the site's powers. Limits that may mean "more than enough" are left out or tempered."""
    return float(
        sum(np.abs(load.power_kw).max() for load in site.loads)
        + sum(plant.available_kw.max() for plant in site.renewables)
        + sum(max(load.preferred_kw.max(), (load.energy_kwh or 0) / 24) for load in site.flexible_loads)
        + sum(min(store.charge_kw, store.capacity_kwh) for store in site.batteries)
    )
