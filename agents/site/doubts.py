"""Powers that are out of all proportion to a site's limits, as when W are typed for kW."""

from collections.abc import Iterable, Iterator

from agents.site.assets.base import Rating
from agents.site.assets.grid import Grid

# Times what the site could supply to it, or take from it. A 22 kW charger behind a 3 kW fuse is real, and so
# is a plant of three times its connection. W for kW is a factor of 1,000.
_TIMES_THE_SUPPLY, _TIMES_THE_OUTLET = 10, 5
_PLANT_PER_LOAD = 20  # off the grid, where the plant is sized for the darkest week
_TIMES_THE_SITE = 50  # a feed-in cap this far above all that the site has caps nothing


def power_doubts(grid: Grid, ratings: Iterable[tuple[str, Rating]]) -> Iterator[str]:
    """`ratings` come with their tables' labels."""
    ratings = list(ratings)
    in_kw, out_kw = float(grid.most_in_kw.max()), float(grid.most_out_kw.max())
    loads_kw = sum(each.kw for _, each in ratings if not each.supplies)
    outlet_kw = max(in_kw, out_kw) or _PLANT_PER_LOAD * loads_kw
    doubted = [
        (label, each)
        for label, each in ratings
        if each.supplies and each.kw > _TIMES_THE_OUTLET * outlet_kw > 0
    ]
    believed = [(label, each) for label, each in ratings if each.supplies and (label, each) not in doubted]
    for label, each in ratings:
        supply_kw = in_kw + sum(plant.kw for other, plant in believed if other != label)
        if (label, each) in doubted or (not each.supplies and each.kw > _TIMES_THE_SUPPLY * supply_kw > 0):
            yield (
                f"{label}.{each.key} reaches {each.value:.4g}, which is implausible at a site that can "
                f"import {in_kw:g} kW and export {out_kw:g} kW. If it is in W, divide it by 1000"
                + ', or give its series unit = "W"'
                * each.is_series
            )
    largest_kw = max([in_kw, *(each.kw for _, each in ratings)])
    # One that would still be far off as W is meant as no limit.
    if grid.outflow_limit_kw is not None and _TIMES_THE_SITE * largest_kw < out_kw <= 1000 * largest_kw:
        yield (
            f"grid.outflow_limit_kw reaches {out_kw:.4g}, which is implausible at a site that can import "
            f"{in_kw:g} kW and has no plant of that size. If it is in W, divide it by 1000, or give its "
            'series unit = "W"'
        )
