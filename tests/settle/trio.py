"""Three members on 2 June 2026, who buy at 0.30 and sell at 0.10, and whose meters differ from their plans.

The farm plans to sell 10 kW from 10:00 to 14:00, to the mill (6) and the shop (4). That saves 8.00.
"""

import datetime as dt

from tests.agents.site.building import hourly

DATE = "2026-06-02"
PLANNED = {"farm": hourly(0, h10_14=-10), "mill": hourly(0, h10_14=6), "shop": hourly(0, h10_14=4)}
METERS = {"farm": hourly(0, h10_14=-6), "mill": hourly(0, h10_14=9), "shop": hourly(0, h10_14=3)}
# The day-ahead payments are each member's gain less a third of that. Sun is short, so the meters clear at
# 0.30, and the farm's 24 kWh go 18 to the mill and 6 to the shop.
DAY_AHEAD = {"farm": -4 - 8 / 3, "mill": 7.2 - 8 / 3, "shop": 4.8 - 8 / 3}
DUE = {
    "farm": DAY_AHEAD["farm"] + 0.3 * 16,
    "mill": DAY_AHEAD["mill"] - 0.3 * 6,
    "shop": DAY_AHEAD["shop"] - 0.3 * 10,
}


def site_text(name):
    load, sun = ([max(sign * kw, 0) for kw in PLANNED[name]] for sign in (1, -1))
    return (
        "[grid]\nimport_limit_kw = 50\nexport_limit_kw = 50\nbuy_price = 0.30\nsell_price = 0.10\n"
        f'[[loads]]\nname = "load"\npower_kw = {load}\n[[renewables]]\nname = "roof"\navailable_kw = {sun}\n'
        '[meter]\ninflow_kw = { file = "meter.csv" }\n[privacy]\nmin_group_size = 2\n'
    )


def meter_text(kw, date=DATE):
    start = dt.datetime.fromisoformat(f"{date}T00:00+02:00")
    return "time,net [kW]\n" + "".join(
        f"{(start + dt.timedelta(hours=at)).isoformat()},{each}\n" for at, each in enumerate(kw)
    )
