"""The quickest way back to its floor for a battery whose site cannot recharge it at full power."""

import numpy as np

from agents.site.alone import stand_alone, vertex
from agents.site.assets.battery import Battery, SlowlyRecoveringBattery
from agents.site.file import Site
from common.market.slots import Day


def slow_recovery(site: Site, day: Day, size_kw: float) -> Site:
    """The site with each low battery's floor rising only as fast as the site alone can manage.

    If the site cannot run even so, the floors do not rise, and the fault lies elsewhere.
    """
    alone = stand_alone(site, day)
    program = alone.program
    floors = {}
    for battery in (battery for battery in site.batteries if battery.starts_low):
        energy = alone.shown["batteries"][battery.name]["energy_kwh"]
        floor = floors[battery.name] = program.variables(battery.initial_kwh, battery.floor_kwh)
        free = slice(None if battery.final_kwh is None else -1)
        program.rebound(energy[free], battery.initial_kwh, battery.capacity_kwh)
        program.limit(energy - floor, floor=0.0)
        program.limit(floor - floor.previous(battery.initial_kwh), floor=0.0)
        if battery.final_kwh is None:
            program.equate((energy - floor)[-1:])
    found = vertex(program.problem(), -sum(floors.values(), program.constant()), size_kw)

    def recovering(battery: Battery) -> Battery:
        if battery.name not in floors:
            return battery
        path = np.full(day.slots, battery.initial_kwh) if found is None else floors[battery.name].value(found)
        return SlowlyRecoveringBattery.model_construct(**dict(battery), recovery_kwh=path)

    return site.model_copy(update={"batteries": tuple(map(recovering, site.batteries))})
