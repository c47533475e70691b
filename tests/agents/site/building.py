"""Small sites and communities from plain tables, solved by the agent's program and by the reference."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest

from agents.plan.switches import solver_for
from agents.site.days import read_days
from agents.site.file import SiteSource
from agents.site.midnight import Start
from agents.site.model import levels_of
from agents.site.prepare import prepare_days, prepare_site
from common.errors import InputError
from common.market.community import Community
from common.market.network import net_trade_kw, network_fee
from gridpact.reference.central import solve_central
from tests.agents.site.audit import audit, violations

TUESDAY, SHORT_DAY, LONG_DAY = "2016-04-12", "2016-03-27", "2016-10-30"


def hourly(usual, **hours):
    """24 values: `hourly(0, h7=2)` is 2 at 07:00, and `hourly(0, h7_9=2)` is 2 at 07:00 and 08:00."""
    values = [usual] * 24
    for span, value in hours.items():
        first, _, end = span[1:].partition("_")
        for hour in range(int(first), int(end or int(first) + 1)):
            values[hour] = value
    return values


def site(load=None, sun=None, grid=None, **lists):
    """A site that buys at 0.30 and sells at 0.10. Each further keyword is one asset or a list of them."""
    tables = {"grid": {"import_limit_kw": 100, "export_limit_kw": 100, "buy_price": 0.3, "sell_price": 0.1}}
    tables["grid"] |= grid or {}
    if load is not None:
        tables["loads"] = [{"name": "base", "power_kw": load}]
    if sun is not None:
        tables["renewables"] = [{"name": "roof", "available_kw": sun}]
    for kind, assets in lists.items():
        tables[kind] = [{"name": "it", **each} for each in (assets if isinstance(assets, list) else [assets])]
    return tables


def community_of(names, slot_minutes=60, links=(), trade_limit_kw=100, **market):
    return Community.model_validate(
        {
            "name": "test",
            "timezone": "Europe/Berlin",
            "currency": "EUR",
            "slot_minutes": slot_minutes,
            "market": market,
            "members": [{"name": name, "trade_limit_kw": trade_limit_kw} for name in names],
            "links": links,
        }
    )


def prepare(tables, date=TUESDAY, folder=Path(), warn=lambda text: None, **terms):
    community = community_of(["home"], **terms)
    day = community.day(dt.date.fromisoformat(date))
    return prepare_site(SiteSource(tables, folder, "home.toml"), community, "home", day, warn)


def in_a_row(tables, first, count, folder=Path()):
    """Days that each go on from the stand-alone schedule of the one before."""
    community, source, days, start = community_of(["home"]), SiteSource(tables, folder, "home.toml"), [], None
    for number in range(count):
        day = community.day(dt.date.fromisoformat(first)).shifted(number)
        own = prepare_days(read_days(source, community, day, print), start, community, "home", day, print)
        schedule = own.model.schedule(own.alone.x)
        check_schedule(own, schedule, own.cost_alone, own.alone.flows_kw)
        days, start = (
            [*days, own],
            Start({key: each[-1] for key, each in levels_of(own.site, schedule).items()}),
        )
    return days


def warnings_of(tables, **options):
    warnings = []
    prepare(tables, warn=warnings.append, **options)
    return "\n".join(warnings)


def refusal(tables, **options):
    with pytest.raises(InputError) as caught:
        prepare(tables, **options)
    assert all(problem.startswith("home.toml: ") for problem in caught.value.problems)
    return str(caught.value)


def check_schedule(prepared, schedule, cost, flows_kw):
    """The schedule keeps every limit, and `cost` is its cost."""
    model = prepared.model
    trade = net_trade_kw(model.ports, flows_kw)
    assert violations(prepared.site, model.day, schedule, trade, above=1e-5 * model.size_kw) == {}
    own = audit(prepared.site, model.day, schedule, trade)[1]
    fees = network_fee(model.ports, flows_kw, model.day.slot_hours)
    assert cost == pytest.approx(own + fees, abs=1e-5 * model.size_kw * model.price_scale)


def solve_agent(tables, **options):
    prepared = prepare(tables, **options)
    schedule = prepared.model.schedule(prepared.alone.x)
    check_schedule(prepared, schedule, prepared.alone.cost, prepared.alone.flows_kw)
    return prepared.alone.cost, schedule


def solve_reference(tables, **options):
    prepared = prepare(tables, **options)
    community = community_of(["home"], slot_minutes=prepared.model.day.slot_minutes)
    member = solve_central(community, prepared.model.day, {"home": prepared.site}).members["home"]
    check_schedule(prepared, member.schedule_alone, member.cost_alone, member.flows_kw)
    return member.cost_alone, member.schedule_alone


def layout(schedule):
    return (
        {key: layout(value) for key, value in schedule.items()}
        if isinstance(schedule, dict)
        else len(schedule)
    )


def clear(community, day, sources):
    """The central day, once every agent's own program has agreed on each cost in it."""
    prepared = {
        name: prepare_site(source, community, name, day, lambda text: None)
        for name, source in sources.items()
    }
    central = solve_central(community, day, {name: each.site for name, each in prepared.items()})
    balance = np.zeros_like(central.prices)
    for name, member in central.members.items():
        own = prepared[name]
        close = 1e-4 * own.model.size_kw * own.model.price_scale
        check_schedule(own, member.schedule_alone, member.cost_alone, 0 * member.flows_kw)
        check_schedule(own, member.schedule, member.cost_operating, member.flows_kw)
        assert own.alone.cost == pytest.approx(member.cost_alone, abs=close)
        plan = solver_for(own, member.flows_kw).deliver(member.flows_kw)
        assert plan.cost == pytest.approx(member.cost_operating, abs=close)
        check_schedule(own, own.model.schedule(plan.x), plan.cost, plan.flows_kw)
        assert layout(member.schedule) == layout(own.model.schedule(plan.x))
        balance[[port.node for port in own.model.ports]] += member.flows_kw
    assert np.abs(balance).max() <= 1e-12 * max(each.model.size_kw for each in prepared.values())
    return central, prepared


def clear_tables(sites, date=TUESDAY, **terms):
    community = community_of(sites, **terms)
    sources = {name: SiteSource(tables, Path(), name) for name, tables in sites.items()}
    return clear(community, community.day(dt.date.fromisoformat(date)), sources)


def saving(central):
    return sum(member.cost_alone - member.cost_operating for member in central.members.values())


def best_saving_of_agents(central, prepared):
    """No trades that the agents' programs allow can beat this saving net of the margin: a dual bound."""
    return sum(
        each.alone.cost
        - each.solver.bound(
            list(range(len(each.model.ports))), central.prices[[port.node for port in each.model.ports]]
        )
        for each in prepared.values()
    )


def margin_paid(central, prepared):
    return sum(
        each.solver.margin_per_kwh
        / 2
        * each.model.day.slot_hours
        * np.abs(central.members[name].flows_kw).sum()
        for name, each in prepared.items()
    )
