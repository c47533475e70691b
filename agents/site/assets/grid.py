"""The connection to the main grid: equations (2)-(4) and the export cap."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator, PrivateAttr, ValidationInfo, field_validator, model_validator

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import DayTable, Part, Power, Price, context_of, read_series, spans
from agents.site.peaks import Peaks, PeakWindow, higher, window_slots
from agents.solving.program import Linear, Program
from common.errors import InputError
from common.market.slots import SLOT_MINUTES, Day, Vector

# Each limit on the grid's part of the flow, with the one on all that the wire carries in that direction.
WIRE_KEYS = {"import_limit_kw": "inflow_limit_kw", "export_limit_kw": "outflow_limit_kw"}
# What lifts the limits on the wire.
ANY_WIRE = dict.fromkeys(("connection_limit_kw", *WIRE_KEYS.values()))
_CUT_OFF = {"inflow_limit_kw": "fixed load", "outflow_limit_kw": "fixed output"}


def _read_peak_price(value: object, context: SeriesContext) -> float | Vector:
    """A number stays one: it holds on every day, so the month has a single peak."""
    prices = read_series(Quantity.PLAIN, False, value, context)
    return float(value) if isinstance(value, int | float) else prices


PeakPrice: TypeAlias = Annotated[
    float | Vector, PlainValidator(lambda value, info: _read_peak_price(value, context_of(info)))
]


def _read_wire_limit(value: object, context: SeriesContext) -> Vector:
    """A plan holds one power through a slot, so the lowest limit in it counts, and not the mean."""
    means = read_series(Quantity.POWER, False, value, context)
    if isinstance(value, int | float):
        return means
    finest = partial(replace, slot_minutes=min(SLOT_MINUTES), recorded_starts=())
    stand_in = context.stand_in and finest(context.stand_in)
    finer = replace(context, day=finest(context.day), stand_in=stand_in, warn=lambda _: None)
    try:
        steps = read_series(Quantity.POWER, False, value, finer).reshape(len(means), -1)
    except ValueError:  # a list with a value for each slot, which has nothing finer
        return means
    return np.where(np.ptp(steps, axis=1) > 0, steps.min(axis=1), means)


WireLimit: TypeAlias = Annotated[
    Vector, PlainValidator(lambda value, info: _read_wire_limit(value, context_of(info)))
]


class Grid(DayTable):
    inflow_limit_kw: WireLimit | None = None
    outflow_limit_kw: WireLimit | None = None
    import_limit_kw: Power = None  # type: ignore[assignment]
    export_limit_kw: Power = None  # type: ignore[assignment]
    buy_price: Price
    sell_price: Price
    export_rule: Literal["plant", "paper"] = "plant"
    connection_limit_kw: Power | None = None
    peak_price_per_kw: PeakPrice = 0.0
    peak_so_far_kw: Power = 0.0  # type: ignore[assignment]

    _peak_tariff: Any = PrivateAttr(0.0)  # as the file gives it
    _peaks_kw: dict[str, float] = PrivateAttr({})  # of the month, also in windows that this day lacks
    _stated_kw: dict[str, Vector] = PrivateAttr({})  # the limits that `one_way` has replaced
    _shed_kw: dict[str, Vector] = PrivateAttr({})  # by the limit that cuts it off

    @field_validator(*WIRE_KEYS, mode="before")
    @classmethod
    def _given_or_the_wires(cls, given: Any, info: ValidationInfo) -> Any:
        if given is not None:
            return given
        wire_key = WIRE_KEYS[str(info.field_name)]
        if wire_key not in info.data:
            return 0.0  # that key's own faults are reported
        if info.data[wire_key] is None:
            raise ValueError(f"is missing; give it, or {wire_key}, which counts trades too")
        return info.data[wire_key]

    @model_validator(mode="wrap")
    @classmethod
    def _keep_peak_tariff(cls, table: Any, validate: Any) -> Any:
        grid = validate(table)
        if isinstance(table, Mapping):
            grid._peak_tariff = table.get("peak_price_per_kw", 0.0)
        return grid

    @property
    def wire_kw(self) -> tuple[Vector, Vector]:
        """The most that may flow in and out, from grid and members together. Without a limit it is inf."""
        return self._tightest("inflow_limit_kw"), self._tightest("outflow_limit_kw")

    def _tightest(self, key: str) -> Vector:
        limits = [each for each in (getattr(self, key), self.connection_limit_kw) if each is not None]
        return np.asarray(np.min([np.full(len(self.buy_price), np.inf), *limits], axis=0))

    def meter_limits_kw(self, trade_kw: Vector | float = 0.0) -> tuple[Vector, Vector]:
        """The most that the meter may take in and give out, with this net purchase from members."""
        in_kw, out_kw = self.wire_kw
        return (
            np.minimum(self.import_limit_kw + trade_kw, in_kw),
            np.minimum(self.export_limit_kw - trade_kw, out_kw),
        )

    @property
    def most_in_kw(self) -> Vector:
        """On the meter, if the grid had to give all of it."""
        return self.meter_limits_kw()[0]

    @property
    def most_out_kw(self) -> Vector:
        return self.meter_limits_kw()[1]

    def binding_limit(self, key: str) -> tuple[Vector, list[str]]:
        """What limits a site alone in the direction of a key of `WIRE_KEYS`, and the key that sets it."""
        keys = [
            each for each in (WIRE_KEYS[key], key, "connection_limit_kw") if getattr(self, each) is not None
        ]
        limits_kw = np.array([getattr(self, each) for each in keys])
        return limits_kw.min(axis=0), [f"grid.{keys[row]}" for row in limits_kw.argmin(axis=0)]

    def one_way(self, inward: NDArray[np.bool_], outward: NDArray[np.bool_]) -> Self:
        """With no export in the first slots, and no import in the second."""
        closed = {"import_limit_kw": outward, "export_limit_kw": inward}
        grid = self.model_copy(
            update={key: np.where(slots, 0.0, getattr(self, key)) for key, slots in closed.items()}
        )
        grid._stated_kw = self._stated_kw or {key: getattr(self, key) for key in closed}
        return grid

    def with_shed(self, unserved_kw: Vector, curtailed_kw: Vector) -> Self:
        grid = self.model_copy()
        grid._shed_kw = {"inflow_limit_kw": unserved_kw, "outflow_limit_kw": curtailed_kw}
        return grid

    @property
    def sheds(self) -> bool:
        return bool(self._shed_kw)

    def bypassed_limits(self, day: Day, meter_kw: Vector, rounding_kw: float) -> Iterable[tuple[str, str]]:
        """Where trades take the meter beyond a limit that its owner may have meant for the wire.

        Each is a warning, and the day's figures that go after it.
        """
        for (key, wire_key), flow_kw, way in zip(
            WIRE_KEYS.items(), (meter_kw, -meter_kw), ("into", "out of"), strict=True
        ):
            limit_kw = self._stated_kw.get(key, getattr(self, key))
            if getattr(self, wire_key) is None and (over := flow_kw > limit_kw + rounding_kw).any():
                slot = int((flow_kw - limit_kw).argmax())
                yield (
                    f"the plan sends more {way} the site than {key}, which does not count trades. If that is "
                    f"a limit of the connection, rename it to {wire_key}; if not, add {wire_key} with what "
                    "the connection can carry",
                    f". It sends {flow_kw[slot]:.4g} kW where the limit is {limit_kw[slot]:g}, and passes it "
                    f"in the slots {spans(day, over)}",
                )

    @property
    def charges_peaks(self) -> bool:
        """On this day or on another."""
        return isinstance(self.peak_price_per_kw, np.ndarray) or self.peak_price_per_kw > 0

    @property
    def peak_windows(self) -> list[PeakWindow]:
        prices = np.broadcast_to(self.peak_price_per_kw, len(self.buy_price))
        return [
            PeakWindow(
                name,
                float(prices[slots][0]),
                slots,
                max(float(self.peak_so_far_kw[slots].max()), self._peaks_kw.get(name, 0.0)),
            )
            for name, slots in window_slots(prices, len(prices)).items()
        ]

    def peak_prices_on(self, other: Day, context: SeriesContext) -> float | Vector:
        """Where a file does not reach back to that day, the context's day stands in."""
        try:
            return _read_peak_price(
                self._peak_tariff, replace(context, day=other, stand_in=context.day, warn=lambda _: None)
            )
        except ValueError as error:
            raise InputError(f"grid.peak_price_per_kw: {error}") from None

    def peak_costs(self, import_kw: Vector) -> Vector:
        """By slot: the charge on what it adds to the month's peaks."""
        costs = (each.price_per_kw * np.diff(each.running_kw(import_kw)) for each in self.peak_windows)
        return sum(costs, np.zeros(len(import_kw)))

    def peaks_after(self, import_kw: Vector) -> Peaks:
        """The month's, once the first slots have had these imports."""
        if not isinstance(self.peak_price_per_kw, np.ndarray):
            return float(np.append(import_kw, self.peak_so_far_kw).max())
        today = {each.name: float(each.running_kw(import_kw)[-1]) for each in self.peak_windows}
        return self._peaks_kw | today

    def with_peaks(self, peaks_kw: Peaks) -> Self:
        """In a month that has already seen these."""
        if not isinstance(peaks_kw, dict):
            return self.model_copy(update={"peak_so_far_kw": np.maximum(self.peak_so_far_kw, peaks_kw)})
        grid = self.model_copy()
        grid._peaks_kw = higher(self._peaks_kw, peaks_kw)
        return grid

    def until(self, slot: int) -> Self:
        return self.model_copy(
            update={key: value[:slot] for key, value in self if isinstance(value, np.ndarray)}
        )

    def remarks(self, day: Day) -> Iterable[str]:
        for key, shed_kw in self._shed_kw.items():
            if shed_kw.any():
                yield (
                    f"{key} leaves no room for {day.slot_hours * shed_kw.sum():.4g} kWh of {_CUT_OFF[key]} "
                    f"in the slots {spans(day, shed_kw > 0)}, so the plan and its costs do without that"
                )
        if (inverted := self.sell_price > self.buy_price).any():
            yield (
                f"sell_price is above buy_price in the slots {spans(day, inverted)}. One meter cannot import "
                "and export at once, so each of them keeps the direction that is best for the site alone"
            )
        if isinstance(prices := self.peak_price_per_kw, np.ndarray):
            steps = np.diff(prices.round(9))
            if (between := np.pad(steps[:-1] * steps[1:] > 0, 1)).any():
                yield (
                    f"peak_price_per_kw lies between its neighbours in the slots {spans(day, between)}. Each "
                    "price has a peak of its own, so let a window begin and end where a slot does"
                )

    def add_to(self, program: Program, parts: Sequence[Part], trade: Linear) -> tuple[Linear, Linear]:
        """Add import and export, and the balance (13) of the whole site."""
        hours = program.slot_hours
        own = sum((part.supply_kw for part in parts), program.constant())
        in_kw, out_kw = self.wire_kw
        if np.isfinite([in_kw, out_kw]).any():
            program.limit(own, -in_kw, out_kw)
        surplus = own + trade
        paper = self.export_rule == "paper"
        cap = program.constant() + sum(part.spare_kw if paper else part.plant_kw for part in parts)
        # One meter never imports and exports at once, so neither exceeds what the site can take or give.
        # Saying so keeps the numbers in scale when a limit is set to "more than enough".
        least, most = program.extremes(surplus)
        most_in = np.clip(-least, 0, self.import_limit_kw)
        imports = program.variables(0.0, most_in, cost=hours * self.buy_price, tie_break=1.0)
        for window in self.peak_windows:
            if (most_rise := most_in[window.slots].max() - window.so_far_kw) > 0:
                rise = program.variables(0.0, most_rise, cost=window.price_per_kw, count=1)
                within = Linear.of(imports.columns[window.slots])
                program.limit(within - rise.repeated(len(within)), ceiling=window.so_far_kw)
        most = np.minimum(most, program.extremes(cap)[1])
        exports = program.variables(
            0.0, np.clip(most, 0, self.export_limit_kw), cost=-hours * self.sell_price
        )
        if paper:
            program.limit(exports - cap, ceiling=0.0)
        program.equate(surplus + imports - exports)
        return imports, exports
