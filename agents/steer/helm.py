"""One site's steering, with no I/O. Each tick, readings give a bid, and the market's price gives commands."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from agents.site.assets.bidder import Curve, Moment, Unsteerable, plausible
from agents.site.file import Site, label_of
from agents.steer.curve import SiteCurve
from agents.steer.horizon import Horizon
from agents.steer.loading import Band, loading_kw
from agents.steer.memory import Memory
from agents.steer.prospect import clock_slots
from agents.steer.signals import TICKS_VALID, AssetKey, Command, Course, Decision, Measurement, Snapshot
from agents.steer.steadiness import SETTLED_SECONDS, Setting, Smoother
from agents.steer.terms import Terms
from common.market.community import Community
from common.market.live import STEPS, LiveBid, LiveOutcome, ladder
from common.market.slots import Day, Vector

_KW_DECIMALS = 9  # the rest is what arithmetic leaves of zero
_UNMEASURED, _ANY_METER = Measurement(), Band()
_TOLLS_LAST_SECONDS = 600  # long enough for a house to restart, or a group to form again
_OVERLOADED = "the site is beyond its grid limit, with every device giving way"
_TRANSFORMER_OVERLOADED = "the transformer is beyond its limit, with every member's devices giving way"


@dataclass(frozen=True)
class _Offer:
    """All that a decision needs of its bid."""

    horizon: Horizon
    slot: int
    terms: Terms
    curves: dict[AssetKey, Curve]
    site: SiteCurve
    meter_kw: Vector  # at each step of the ladder
    bid: LiveBid
    rest_kw: float  # the flow that it cannot steer
    surge_kw: float
    loading_kw: Vector | float  # as it would bid if its commands were followed
    band: Band = _ANY_METER  # that a shared transformer leaves it, once the tick has an outcome


class Helm:
    def __init__(
        self, community: Community, name: str, memory: Memory, tick_seconds: float | None = None
    ) -> None:
        self._community, self._name, self._memory = community, name, memory
        self._tick_seconds = tick_seconds or community.market.live_seconds
        self._ladder = ladder(community.market.typical_price_per_kwh)
        self._horizon: Horizon | None = None
        self._smoother, self._settings = Smoother(), dict[AssetKey, Setting]()
        self._seconds, self._warnings = 0.0, list[str]()
        self._offer: _Offer | None = None
        self._toll_places: tuple[float, ...] = ()
        self._tolls_expire = 0.0

    def begin(self, day: Day, today: Site, tomorrow: Site | None) -> None:
        """The sites are as forecast. Call it again whenever more is known, such as tomorrow's tariff."""
        self._horizon = Horizon(self._community, self._name, day, today, tomorrow)
        self._memory.turn_to(day)

    def bid(self, seconds: float, snapshot: Snapshot) -> LiveBid:
        """With no day or no meter, it bids nothing and will leave every device to itself."""
        self._seconds, self._warnings, self._offer = seconds, [], None
        horizon = self._horizon
        if horizon is None or not horizon.day.edges[0] <= seconds < horizon.day.edges[-1]:
            self._warnings.append("the site's day could not be read")
            return LiveBid.nothing()
        try:
            meter_kw = plausible("power", snapshot.meter_kw, -horizon.absurd_kw, horizon.absurd_kw, "kW")
        except Unsteerable as error:
            self._warnings.append(f"the meter: {error}")
            return LiveBid.nothing()
        self._offer = self._make_offer(horizon, meter_kw, snapshot)
        return self._offer.bid

    def decide(self, outcome: LiveOutcome | None) -> Decision:
        """Without an outcome, the site steers alone against its own tariff."""
        offer, commands = (
            self._offer,
            dict.fromkeys(self._horizon.bidders if self._horizon else (), Command("auto")),
        )
        if offer is None:
            self._settings = {}
            return self._decision("released", commands, None)
        live_price = outcome.price_per_kwh if outcome else None
        offer = self._switched(self._under_tolls(offer, outcome), live_price)
        meter_kw = self._meter_kw(offer, live_price)
        own_price, meter_kw = offer.site.price_for(meter_kw), round(float(meter_kw), _KW_DECIMALS)
        draws_kw = {key: round(curve.at(own_price), _KW_DECIMALS) for key, curve in offer.curves.items()}
        self._settings = {key: self._setting(offer, key, kw, meter_kw) for key, kw in draws_kw.items()}
        self._smoother.ordered(sum(each.draw_kw for each in self._settings.values()))
        bidders = offer.horizon.bidders
        commands |= {key: bidders[key].command(each.draw_kw) for key, each in self._settings.items()}
        batteries = [key for key, each in bidders.items() if each.storage_kwh]
        if outcome is None and not meter_kw and len(batteries) == 1 and draws_kw.get(batteries[0]):
            commands[batteries[0]] = Command("self_consume")  # which follows the meter faster than any tick
        if offer.site.is_overloaded:
            self._warnings.append(_OVERLOADED)
        terms = replace(
            offer.terms, most_out_kw=min(offer.terms.most_out_kw, -round(offer.band.least_kw, _KW_DECIMALS))
        )
        worth = terms.worth(live_price, meter_kw, own_price)
        self._learn(offer, outcome, meter_kw, worth, draws_kw)
        return (
            self._decision("community", commands, live_price)
            if outcome
            else self._decision("alone", commands, worth)
        )

    def _under_tolls(self, offer: _Offer, outcome: LiveOutcome | None) -> _Offer:
        """A tick without an outcome keeps the last tolls for a while, so that not all let go at once."""
        if outcome:
            self._toll_places, self._tolls_expire = outcome.toll_places, self._seconds + _TOLLS_LAST_SECONDS
        if not self._toll_places or self._seconds > self._tolls_expire:
            return offer
        if max(self._toll_places) >= STEPS - 1:
            self._warnings.append(_TRANSFORMER_OVERLOADED)
        return replace(offer, band=Band.at(self._toll_places, np.asarray(offer.loading_kw)))

    def _loading_kw(
        self, horizon: Horizon, site: SiteCurve, curves: Mapping[AssetKey, Curve], terms: Terms
    ) -> Vector | float:
        if (community := self._community).transformer is None:
            return 0.0
        switched = [(curve, kw) for key, curve in curves.items() if (kw := horizon.bidders[key].least_on_kw)]
        turn = community.names.index(self._name) + horizon.day.date.toordinal()
        return loading_kw(site, terms, community.market.typical_price_per_kwh, switched, turn)

    def _meter_kw(self, offer: _Offer, live_price: float | None) -> float:
        if live_price is None:
            return offer.band.clip(offer.site.alone_kw())
        return offer.band.clip(float(np.interp(live_price, self._ladder, offer.meter_kw)))

    def _switched(self, offer: _Offer, live_price: float | None) -> _Offer:
        """With every on/off decision taken at this price, and the other devices answering to that."""
        while curves := offer.horizon.wiring.switched(
            offer.curves,
            offer.site.price_for(self._meter_kw(offer, live_price)),
            offer.rest_kw,
            min(offer.site.most_kw, offer.band.most_kw),
        ):
            site = SiteCurve(offer.rest_kw, offer.surge_kw, curves.values(), offer.terms)
            offer = replace(offer, curves=curves, site=site, meter_kw=site.along(self._ladder)[0])
        return offer

    def _decision(
        self, course: Course, commands: Mapping[AssetKey, Command], price: float | None
    ) -> Decision:
        expires = self._seconds + TICKS_VALID * self._tick_seconds
        return Decision(self._seconds, expires, course, commands, price, tuple(self._warnings))

    def _make_offer(self, horizon: Horizon, meter_kw: float, snapshot: Snapshot) -> _Offer:
        seconds, day = self._seconds, horizon.day
        slot = day.slot_at(seconds)
        start, end = float(day.edges[slot]), float(day.edges[slot + 1])
        moment = Moment(seconds, slot, (end - seconds) / 3600, self._tick_seconds / 3600)
        rest_before_kw = self._memory.enter(start, end - start, horizon.window_name(slot))
        measured = {
            key: self._with_level(key, bidder.daily_kwh, snapshot.assets.get(key, _UNMEASURED))
            for key, bidder in horizon.bidders.items()
        }
        terms = horizon.terms(moment, measured, self._memory)
        curves, rest_kw = {}, meter_kw
        for key, bidder in horizon.bidders.items():
            try:
                draw_kw, curve = bidder.draw_kw(moment, measured[key]), bidder.curve(moment, measured[key])
            except Unsteerable as error:
                self._warnings.append(f"{label_of(*key)}: {error}")
                continue
            if bidder.daily_kwh is not None:
                self._memory.count(label_of(*key), draw_kw * moment.tick_hours)
            before = self._settings.get(key)
            is_held = before and start <= before.since > seconds - bidder.steady_seconds
            curves[key] = curve.held_at(before.draw_kw) if before and is_held else curve
            rest_kw -= draw_kw
        rest_kw, surge_kw = self._smoother.follow(rest_kw, curves, seconds)
        curves = horizon.wiring.confined(curves, rest_kw)
        site = SiteCurve(rest_kw, surge_kw, curves.values(), terms)
        on_ladder_kw, demand_kw = site.along(self._ladder)
        loading = offered_kw = self._loading_kw(horizon, site, curves, terms)
        if snapshot.advice_only:
            as_it_stands, rest_before_kw = SiteCurve(meter_kw, 0.0, [], terms), None
            demand_kw = as_it_stands.along(self._ladder)[1]
            offered_kw = self._loading_kw(horizon, as_it_stands, {}, terms)
        bid = LiveBid(demand_kw, loading_kw=offered_kw)
        if rest_before_kw is not None and seconds - start < self._tick_seconds:
            storage_kwh = sum(horizon.bidders[key].storage_kwh for key in curves)
            bid = replace(bid, rest_kw=rest_before_kw, storage_kwh=storage_kwh)
        return _Offer(horizon, slot, terms, curves, site, on_ladder_kw, bid, rest_kw, surge_kw, loading)

    def _with_level(self, key: AssetKey, daily_kwh: float | None, measured: Measurement) -> Measurement:
        """What a device must use each day is counted from its power, unless it says what it still needs."""
        if daily_kwh is None or measured.level is not None:
            return measured
        return replace(measured, level=daily_kwh - self._memory.used_kwh.get(label_of(*key), 0.0))

    def _setting(self, offer: _Offer, key: AssetKey, draw_kw: float, meter_kw: float) -> Setting:
        before, site = self._settings.get(key), offer.site
        if before is None or self._tick_seconds >= SETTLED_SECONDS:
            return Setting(draw_kw, self._seconds)
        return before.moved(
            draw_kw,
            offer.curves[key],
            offer.horizon.bidders[key].deadband,
            self._seconds,
            may_rise=meter_kw < round(min(site.most_kw, offer.band.most_kw), _KW_DECIMALS),
            may_fall=meter_kw > round(max(site.least_kw, offer.band.least_kw), _KW_DECIMALS),
        )

    def _learn(
        self,
        offer: _Offer,
        outcome: LiveOutcome | None,
        meter_kw: float,
        worth: float,
        draws_kw: Mapping[AssetKey, float],
    ) -> None:
        horizon, bid = offer.horizon, offer.bid
        clock_slot = int(clock_slots(horizon.day)[offer.slot])
        rest_kw = meter_kw - sum(horizon.bidders[key].absorbed_kw(kw) for key, kw in draws_kw.items())
        self._memory.record(clock_slot, horizon.place(offer.slot, worth), rest_kw, meter_kw)
        alone = bid.rest_kw / bid.storage_kwh if bid.storage_kwh else None
        if (rest_kw_per_kwh := outcome.rest_kw_per_kwh if outcome else alone) is not None:
            self._memory.record_need(clock_slot - 1, rest_kw_per_kwh)
