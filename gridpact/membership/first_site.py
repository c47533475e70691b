"""A first site file, from a meter's file or a few answers."""

import math
from dataclasses import dataclass
from typing import Any

import tomlkit

from common.errors import InputError
from gridpact.membership.meter_file import MeterFile

_HOURS_A_YEAR = 8760
_LEAST_LIMIT_KW = 20.0  # about a home's three-phase connection
_HEADROOM = 2.0  # over the highest power known, so that a guessed limit never binds
_FLAT_PEAK = 10.0  # a home's peak over its mean


@dataclass(frozen=True)
class Answers:
    buy_price: float
    sell_price: float
    meter: MeterFile | None = None
    yearly_kwh: float = 0.0  # counts only without a meter

    def __post_init__(self) -> None:
        numbers = {"buy-price": self.buy_price, "sell-price": self.sell_price, "yearly-kwh": self.yearly_kwh}
        for flag, value in numbers.items():
            if not math.isfinite(value) or (flag == "yearly-kwh" and value < 0):
                raise InputError(f"--{flag} is {value}; give a number, and for energy none below 0")
        if self.sell_price > self.buy_price:
            raise InputError(
                f"--sell-price {self.sell_price:g} is above --buy-price {self.buy_price:g}; "
                "give both per kWh, in the same currency"
            )

    @property
    def limit_kw(self) -> int:
        peak_kw = self.meter.peak_kw if self.meter else _FLAT_PEAK * self.yearly_kwh / _HOURS_A_YEAR
        return math.ceil(max(_LEAST_LIMIT_KW, _HEADROOM * peak_kw))


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(key).as_string()} = {toml_value(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return str(tomlkit.item(value).as_string())


def site_text(answers: Answers) -> str:
    text = f"""\
# This file is private to one member. Add the site's battery, car or heat pump: they earn the most.

[grid]
inflow_limit_kw = {answers.limit_kw}    # a guess; give the connection's own
outflow_limit_kw = {answers.limit_kw}
buy_price = {answers.buy_price!r}
sell_price = {answers.sell_price!r}

[[loads]]
"""
    if (meter := answers.meter) is None:
        return text + (
            f'name = "base"\npower_kw = {answers.yearly_kwh / _HOURS_A_YEAR:.4f}'
            f"   # {answers.yearly_kwh:g} kWh a year, spread evenly\n"
        )
    text += f"""\
name = "meter"   # all behind the meter, so negative while it feeds in
power_kw = {toml_value({"history": meter.net})}

[meter]
inflow_kw = {toml_value(meter.inflow)}
"""
    return text + (f"outflow_kw = {toml_value(meter.outflow)}\n" if meter.outflow else "")
