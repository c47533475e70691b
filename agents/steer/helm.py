"""One site's steering, with no I/O. Each tick, readings give a bid, and the market's price gives commands."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from agents.site.assets.bidder import BEYOND_RATING, URGENT, Bidder, Curve, Moment, Unsteerable, plausible
from agents.site.days import joined
from agents.site.file import Site, label_of
from agents.steer.curve import SiteCurve, Terms
from agents.steer.memory import Memory, note
from agents.steer.prospect import clock_slots, like_today, prospect, spread
from agents.steer.room import least_peak_kw, shares_kw
from agents.steer.signals import AssetKey, Command, Decision, Measurement, Snapshot
from common.market.community import Community
from common.market.live import STEPS, LiveBid, LiveOutcome, ladder
from common.market.slots import Day, Vector

_TICKS_VALID = 3  # a command outlasts two lost ticks
# Of a change in the flow that it cannot steer, a site takes this much each tick. Its meter and its devices
# report at different times, so each move of a device shows there for a while, and must not be chased.
_FOLLOWING = 1 / 3
_SETTLED_SECONDS = 300  # in a tick this long, every reading has caught up
_DEADBAND = 0.03  # of a device's range: a smaller change is not worth a command
_NOTHING_KW = 1e-6  # what arithmetic leaves of zero
_MINUTES_A_DAY = 24 * 60
_UNMEASURED = Measurement()


@dataclass
class _Setting:
    draw_kw: float
    since: float


@dataclass
class _Tick:
    """Between a bid and its decision. Without a site's curve, nothing is steered."""

    seconds: float
    slot: int = 0
    site: SiteCurve | None = None
    curves: dict[AssetKey, Curve] = field(default_factory=dict)
    meter_kw: Vector = field(default_factory=lambda: np.zeros(STEPS))  # at each step of the ladder
    report: tuple[float, float] | None = (
        None  # on the slot before: the flow without batteries, and their size
    )
    warnings: list[str] = field(default_factory=list)


class Helm:
    def __init__(
        self, community: Community, name: str, memory: Memory, tick_seconds: float | None = None
    ) -> None:
        self._community, self._memory = community, memory
        self._trade_limit_kw = community.by_name[name].trade_limit_kw
        self._tick_seconds = tick_seconds or community.market.live_seconds
        self._typical_price = community.market.typical_price_per_kwh
        self._ladder = ladder(self._typical_price)
        self._day: Day | None = None
        self._bidders: dict[AssetKey, Bidder] = {}
        self._settings: dict[AssetKey, _Setting] = {}
        self._rest: tuple[set[AssetKey], float, float] | None = None  # without which devices, when, and in kW
        self._tick = _Tick(0.0)
        self._ticks_in_slot, self._meter_kw = 0, 0.0

    def begin(self, day: Day, today: Site, tomorrow: Site | None) -> None:
        """The sites are as forecast. Call it again whenever more is known, such as tomorrow's tariff."""
        self._day, self._span = day, day.shifted(0, days=2)
        site = joined([today, tomorrow or like_today(day, today)])
        self._grid, self._rates = site.grid, self._community.rates(day.starts)
        self._spread = spread(site.grid, self._typical_price)
        self._memory.turn_to(day.date.isoformat(), _MINUTES_A_DAY // day.slot_minutes)
        self._bidders, self._expected_kw = {}, np.zeros(self._span.slots)
        for kind, asset in site.assets():
            if bidder := asset.bidder(self._span):
                self._bidders[AssetKey(kind, asset.name)] = bidder
            self._expected_kw += bidder.expected_kw() if bidder else asset.unsteered_kw()
        cable_kw = np.inf if site.grid.connection_limit_kw is None else site.grid.connection_limit_kw
        self._most_in_kw = np.minimum(site.grid.import_limit_kw, cable_kw)
        self._most_out_kw = np.minimum(site.grid.export_limit_kw, cable_kw)
        self._peak_kw: float | None = None  # until it has looked ahead
        self._terms: tuple[int, Vector, Vector] | None = None

    def bid(self, seconds: float, snapshot: Snapshot) -> LiveBid:
        tick = self._tick = _Tick(seconds)
        day = self._day
        if day is None or not day.edges[0] <= seconds < day.edges[-1]:
            tick.warnings.append("the site's day could not be read")
            return LiveBid(np.zeros(STEPS))
        tick.slot = slot = int((seconds - day.edges[0]) // (60 * day.slot_minutes))
        moment = Moment(seconds, slot, (day.edges[slot + 1] - seconds) / 3600, self._tick_seconds / 3600)
        try:
            meter_kw = plausible("power", snapshot.meter_kw, -self._absurd_kw(), self._absurd_kw(), "kW")
        except Unsteerable as error:
            tick.warnings.append(f"the meter: {error}")
            return LiveBid(np.zeros(STEPS))
        measured = {
            key: self._with_level(key, snapshot.assets.get(key, _UNMEASURED)) for key in self._bidders
        }
        if self._peak_kw is None:
            self._peak_kw = self._look_ahead(moment, measured)
        draws_kw = self._gather_curves(moment, measured)
        rest_kw = self._smoothed(meter_kw - sum(draws_kw.values()), set(draws_kw), seconds)
        terms = Terms(
            float(self._grid.buy_price[slot]),
            float(self._grid.sell_price[slot]),
            float(self._most_in_kw[slot]),
            float(self._most_out_kw[slot]),
            max(self._peak_kw, self._memory.peak_kw),
        )
        tick.site, self._rest_kw = SiteCurve(rest_kw, list(tick.curves.values()), terms), rest_kw
        self._close_slot(day, tick)
        costs, earnings = self._shared_prices(slot)
        tick.meter_kw = tick.site.meter_kw(costs, earnings, self._trade_limit_kw)
        worthwhile = np.where(tick.meter_kw > 0, costs < terms.buy_price, earnings > terms.sell_price)
        demand_kw = np.clip(tick.meter_kw * worthwhile, -self._trade_limit_kw, self._trade_limit_kw)
        return LiveBid(np.minimum.accumulate(demand_kw), *(tick.report or ()))

    def decide(self, outcome: LiveOutcome | None) -> Decision:
        """Without an outcome, the site steers alone against its own tariff."""
        tick = self._tick
        expires = tick.seconds + _TICKS_VALID * self._tick_seconds
        commands = dict.fromkeys(self._bidders, Command("auto"))
        if tick.site is None:
            self._settings.clear()
            return Decision(tick.seconds, expires, "released", commands, warnings=tuple(tick.warnings))
        if outcome is None:
            meter_kw = tick.site.alone_kw()
        else:
            meter_kw = float(np.interp(outcome.price_per_kwh, self._ladder, tick.meter_kw))
        own_price = tick.site.price_for(meter_kw)
        draws_kw = {key: curve.at(own_price) for key, curve in tick.curves.items()}
        self._settings = {key: self._setting(key, kw, tick) for key, kw in draws_kw.items()}
        commands |= {key: self._bidders[key].command(each.draw_kw) for key, each in self._settings.items()}
        batteries = [key for key, each in self._bidders.items() if each.storage_kwh]
        if (
            outcome is None
            and abs(meter_kw) < _NOTHING_KW
            and len(batteries) == 1
            and draws_kw.get(batteries[0])
        ):
            commands[batteries[0]] = Command("self_consume")  # which follows the meter faster than any tick
        if (
            meter_kw > self._most_in_kw[tick.slot] + _NOTHING_KW
            or -meter_kw > self._most_out_kw[tick.slot] + _NOTHING_KW
        ):
            tick.warnings.append("the site is beyond its grid limit, with every device giving way")
        worth = self._learn(tick, outcome, meter_kw, own_price, draws_kw)
        price = outcome.price_per_kwh if outcome else worth
        return Decision(
            tick.seconds, expires, "community" if outcome else "alone", commands, price, tuple(tick.warnings)
        )

    def _absurd_kw(self) -> float:
        """Far beyond both the site's limits and its forecast."""
        flows_kw = self._most_in_kw, self._most_out_kw, np.abs(self._expected_kw)
        return BEYOND_RATING * (float(np.max(flows_kw)) + self._trade_limit_kw)

    def _with_level(self, key: AssetKey, measured: Measurement) -> Measurement:
        """What a device must use each day is counted from its power, unless it says what it still needs."""
        daily_kwh = self._bidders[key].daily_kwh
        if daily_kwh is None or measured.level is not None:
            return measured
        return replace(measured, level=daily_kwh - self._memory.used_kwh.get(label_of(*key), 0.0))

    def _look_ahead(self, moment: Moment, measured: dict[AssetKey, Measurement]) -> float:
        """Returns the peak that it will hold."""

        def rooms_kw(peak_kw: float) -> dict[AssetKey, Vector]:
            return shares_kw(self._bidders, np.minimum(self._most_in_kw, peak_kw) - self._expected_kw)

        def will_do(peak_kw: float) -> bool:
            for key, room_kw in rooms_kw(peak_kw).items():
                with contextlib.suppress(Unsteerable):
                    if not self._bidders[key].can_do_with(room_kw, moment, measured[key]):
                        return False
            return bool(storage_kwh or peak_kw >= self._expected_kw[moment.slot :].max())

        grid, peak_kw = self._grid, np.inf
        storage_kwh = sum(each.storage_kwh for each in self._bidders.values())
        if grid.peak_price_per_kw:
            so_far_kw = max(float(grid.peak_so_far_kw.max()), self._memory.peak_kw)
            peak_kw = least_peak_kw(so_far_kw, float(self._most_in_kw.max()), will_do)
        expected = prospect(
            self._span, grid, self._expected_kw, storage_kwh, self._memory, self._typical_price
        )
        for key, room_kw in rooms_kw(peak_kw).items():
            self._bidders[key].look_ahead(expected, room_kw)
        return peak_kw

    def _gather_curves(self, moment: Moment, measured: dict[AssetKey, Measurement]) -> dict[AssetKey, float]:
        """Returns what the devices that can be steered draw now. The others count as part of the rest."""
        draws_kw = {}
        for key, bidder in self._bidders.items():
            try:
                draw_kw, curve = bidder.draw_kw(moment, measured[key]), bidder.curve(moment, measured[key])
            except Unsteerable as error:
                self._tick.warnings.append(f"{label_of(*key)}: {error}")
                continue
            if bidder.daily_kwh is not None:
                used_kwh = self._memory.used_kwh
                used_kwh[label_of(*key)] = used_kwh.get(label_of(*key), 0.0) + draw_kw * moment.tick_hours
            setting = self._settings.get(key)
            in_slot_seconds = 3600 * (self._span.slot_hours - moment.left_hours)
            if setting and moment.seconds - setting.since < min(bidder.steady_seconds, in_slot_seconds + 1):
                curve = curve.held_at(setting.draw_kw)
            draws_kw[key], self._tick.curves[key] = draw_kw, curve
        return draws_kw

    def _smoothed(self, rest_kw: float, steered: set[AssetKey], seconds: float) -> float:
        if self._rest and self._rest[0] == steered and seconds - self._rest[1] < _SETTLED_SECONDS:
            rest_kw = self._rest[2] + _FOLLOWING * (rest_kw - self._rest[2])
        self._rest = steered, seconds, rest_kw
        return rest_kw

    def _shared_prices(self, slot: int) -> tuple[Vector, Vector]:
        """What shared energy costs a buyer and earns a seller, at each step of the ladder.

        A site drops out a step before the grid is better, so that no price between two steps is worse.
        """
        if self._terms is None or self._terms[0] != slot:
            rates, prices = self._rates, self._ladder
            taxed = prices if rates.vat_price is None else rates.vat_price[slot]
            costs = prices + rates.buyer[slot] + rates.vat_share * np.maximum(taxed + rates.buyer[slot], 0.0)
            earnings = prices - rates.seller[slot]
            costs[:-1][costs[1:] > self._grid.buy_price[slot]] = np.inf
            earnings[1:][earnings[:-1] < self._grid.sell_price[slot]] = -np.inf
            costs[-1], earnings[0] = np.inf, -np.inf
            self._terms = slot, costs, earnings
        return self._terms[1:]

    def _setting(self, key: AssetKey, draw_kw: float, tick: _Tick) -> _Setting:
        """A small change is left out, unless it takes the device to one of its ends."""
        curve, before = tick.curves[key], self._settings.get(key)
        most_kw, least_kw = curve.draw_kw[0], curve.at(URGENT)
        draw_kw *= abs(draw_kw) > _NOTHING_KW
        if before is None or self._tick_seconds >= _SETTLED_SECONDS:
            return _Setting(draw_kw, tick.seconds)
        band_kw = _DEADBAND * (most_kw - curve.draw_kw[-1])
        if abs(draw_kw) < band_kw and least_kw <= 0 <= most_kw:
            draw_kw = 0.0
        is_allowed = least_kw - _NOTHING_KW <= before.draw_kw <= most_kw + _NOTHING_KW
        if draw_kw == before.draw_kw or (draw_kw and abs(draw_kw - before.draw_kw) < band_kw and is_allowed):
            return before
        return _Setting(draw_kw, tick.seconds)

    def _close_slot(self, day: Day, tick: _Tick) -> None:
        memory, start = self._memory, float(day.edges[tick.slot])
        if memory.slot_start == start:
            return
        if memory.slot_start == start - 60 * day.slot_minutes and tick.seconds - start < self._tick_seconds:
            tick.report = memory.rest_kw, sum(self._bidders[key].storage_kwh for key in tick.curves)
        if tick.slot or day.date.day > 1:
            memory.peak_kw = max(memory.peak_kw, self._meter_kw)
        memory.slot_start, self._ticks_in_slot = start, 0

    def _learn(
        self,
        tick: _Tick,
        outcome: LiveOutcome | None,
        meter_kw: float,
        own_price: float,
        draws_kw: dict[AssetKey, float],
    ) -> float:
        """Returns what one more kWh is worth to the site."""
        memory, slot = self._memory, tick.slot
        clock_slot = int(clock_slots(self._span)[slot])
        cost, earning = float(self._grid.buy_price[slot]), float(self._grid.sell_price[slot])
        if outcome:
            price = np.array([outcome.price_per_kwh])
            cost = min(
                cost,
                float(
                    (price + self._rates.buyer + self._rates.vat_per_kwh(price + 0 * self._rates.buyer))[slot]
                ),
            )
            earning = max(earning, float(price[0] - self._rates.seller[slot]))
        if abs(meter_kw) > _NOTHING_KW:
            worth = cost if meter_kw > 0 else earning
        else:
            worth = min(max(own_price, min(earning, cost)), max(earning, cost))
        rest_kw = meter_kw - sum(kw for key, kw in draws_kw.items() if self._bidders[key].storage_kwh)
        rest_kw += sum(
            tick.curves[key].draw_kw[-1] - kw for key, kw in draws_kw.items() if key.kind == "renewables"
        )
        place = (worth - self._grid.sell_price[slot]) / self._spread[slot]
        if not self._ticks_in_slot:
            note(memory.places, clock_slot, place)
        self._ticks_in_slot += 1
        memory.places[-1, clock_slot] += (place - memory.places[-1, clock_slot]) / self._ticks_in_slot
        memory.rest_kw += (rest_kw - memory.rest_kw) / self._ticks_in_slot
        self._meter_kw += (meter_kw - self._meter_kw) / self._ticks_in_slot
        asked = (
            outcome.rest_kw_per_kwh
            if outcome
            else tick.report and tick.report[1] and tick.report[0] / tick.report[1]
        )
        if asked:
            note(memory.rest_kw_per_kwh, clock_slot - 1, asked)
        return worth
