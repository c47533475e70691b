"""A pool whose real machines clear and settle days in one thread, and write real state folders."""

import datetime as dt
import json
from collections import deque
from pathlib import Path

import numpy as np

from agents.plan.machine import AgentMachine, Outcome, Pledge
from agents.service.meter_folder import MeterFolder
from agents.service.state import DayFolder
from agents.settle.machine import Keep, SettlingAgent, Stance
from agents.settle.readings import Readings
from agents.site.file import SiteSource
from agents.site.prepare import prepare_site
from clearinghouse.plan.machine import HouseMachine, Store
from clearinghouse.rounds.attempt import Send
from clearinghouse.service.archive import Archive
from clearinghouse.service.ledger import Ledger
from clearinghouse.settle.machine import SettlingHouse
from common.market.community import parse_community
from common.protocol.messages import Released, decode_to_agent, decode_to_house, encode
from common.protocol.settlement import Due, MeteredDay, Settlement
from common.system.files import write_atomically
from common.system.settlements import Settlements
from gridpact.money.opening import open_own_month
from tests.plan.faults.village import key_of

NAMES = ("farm", "mill", "shop", "school", "hermit")
METERED = 'settlement = "metered"\n'
CHARGES = "fee_per_kwh = 0.0137\n[charges]\nbuyer_per_kwh = 0.0213\nvat_percent = 19\n"
_MEAN_KW = {"farm": -14, "mill": 7, "shop": 3, "school": -1, "hermit": 1}


def net_load_kw(name, date, error=0):
    """Each `error` is another outcome of the same forecast."""
    forecast, real = (
        np.random.default_rng([NAMES.index(name), int(date.replace("-", "")), n]) for n in (0, error)
    )
    return (_MEAN_KW[name] + forecast.normal(0, 3, 24) + bool(error) * real.normal(0, 2, 24)).round(3)


class Pool:
    def __init__(self, folder, contracts="sealed", more=""):
        """`more` follows the keys of [market]."""
        self.folder, self.contracts, self.more, self.names = folder, contracts, more, list(NAMES)
        self.house = folder / "house"
        self.house.mkdir(parents=True)
        self.wire = []  # (member, whether it is the sender, message)
        self.refusals = []
        self.tamper = lambda name, message: message

    def of(self, name):
        return self.folder / name

    @property
    def text(self):
        text = 'name = "pilot"\ntimezone = "UTC"\ncurrency = "EUR"\n[market]\ntopology = "pool"\n'
        text += (
            f'contracts = "{self.contracts}"\n{self.more}[house]\npublic_key = "{key_of("house").public}"\n'
        )
        for name in self.names:
            text += f"[[members]]\nname = {json.dumps(name)}\ntrade_limit_kw = {50 * (name != 'hermit')}\n"
            text += f'public_key = "{key_of(name).public}"\n'
        return text

    def clear(self, date):
        community = parse_community(self.text, "community.toml")
        day = community.day(dt.date.fromisoformat(date))
        house, agents = HouseMachine(community, day, key_of("house"), 0.0), {}
        for name in self.names:
            net_kw = net_load_kw(name, date)
            tables = {
                "grid": {"import_limit_kw": 60, "export_limit_kw": 60, "buy_price": 0.31, "sell_price": 0.08},
                "loads": [{"name": "base", "power_kw": np.maximum(net_kw, 0).tolist()}],
                "renewables": [{"name": "wind", "available_kw": np.maximum(-net_kw, 0).tolist()}],
            }
            site = prepare_site(SiteSource(tables, Path(), name), community, name, day, print)
            agents[name] = AgentMachine(community, day, name, key_of(name), site, 0.0)
        with Ledger(self.house) as ledger:
            for name, action in self._converse(house, agents):
                folder = DayFolder(self.of(name) / date, name, self.text)
                if isinstance(action, Store):
                    Archive(ledger).store(date, self.text, action.record)
                elif isinstance(action, Pledge):
                    folder.store_pledge(action)
                elif isinstance(action, Released):
                    folder.store_release(action)
                elif isinstance(action, Outcome):
                    folder.store_community()
                    folder.store_outcome(action)
                    self.refusals += [action.reason] * bool(action.reason)
        return house.record.agreement

    def settle(self, date, absent=(), month=None, errors=None):
        """`errors` picks other readings for some members, as for a correction."""
        house, agents = self.settlers(date, absent, month, errors)
        self.let_call(house, agents)
        return house.history[-1]

    def settlers(self, date, absent=(), month=None, errors=None, has_agreement=True):
        """The machines of the house and of each member, from their folders."""
        kept, roster = Settlements(self.house), parse_community(self.text, "community.toml")
        with Ledger(self.house) as ledger:
            text, agreement = ledger.community_file(date), ledger.day(date).agreement
        community = parse_community(text, "the day's file")
        day = community.day(dt.date.fromisoformat(date))
        metered = MeteredDay(community, roster, day, agreement if has_agreement else None)
        write_atomically(self.house / date / "community.toml", text)
        house, agents = SettlingHouse(metered, key_of("house"), kept.history(date), month or date[:7]), {}
        for name in (name for name in community.names if name in self.names):
            folder, readings = MeterFolder(self.of(name) / date, name), None
            if name not in absent:
                meter_kw = net_load_kw(name, date, (errors or {}).get(name, 1)).tolist()
                series = {"meter_kw": meter_kw, "buy_price": [0.31] * 24, "sell_price": [0.08] * 24}
                folder.keep(readings := Readings(member=name, date=date, salt="5a" * 32, **series))
            own, held = folder.metered_day(community, roster), Settlements(self.of(name)).latest(date)
            agents[name] = SettlingAgent(
                own, Stance(name, readings), key_of(name), held, 0.0, sealed_lines=folder.sealed_lines()
            )
        return house, agents

    def let_call(self, house, agents):
        kept, date = Settlements(self.house), house.metered.date
        # Whoever has new readings calls first, and so opens the day.
        for name, action in self._converse(
            house, dict(sorted(agents.items(), key=lambda each: not each[1].has_news))
        ):
            if isinstance(action, Settlement):
                kept.store(action, self.text)
            elif isinstance(action, Keep):
                Settlements(self.of(name)).store(action.settlement, self.text)
            elif isinstance(action, Due):
                MeterFolder(self.of(name) / date, name).keep_line(action)
        self.refusals += [agent.trouble for agent in agents.values() if agent.trouble]

    def _converse(self, house, agents):
        """Passes the messages on as bytes, and yields what is to be stored."""
        pending = deque((name, each) for name, agent in agents.items() for each in agent.tick(0.0))
        while pending:
            name, action = pending.popleft()
            if not hasattr(action, "type") or isinstance(action, Released):
                yield name, action
                continue
            self.wire.append((name, True, message := decode_to_house(encode(self.tamper(name, action)))))
            for each in house.receive(name, name.encode(), message, 0.0):
                if isinstance(each, Send):
                    self.wire.append((each.member, False, told := decode_to_agent(encode(each.message))))
                    pending += ((each.member, reply) for reply in agents[each.member].receive(told, 0.0))
                else:
                    yield "house", each

    def hand_in(self, month, names=None):
        """Open the month as each member's command does. Returns the options that pass the files on."""
        options = []
        for name in self.names if names is None else names:
            open_own_month(self.of(name), month, out := self.folder / "handed" / name)
            options += ["--opening", out / f"opening-{month}.json"]
        return options
