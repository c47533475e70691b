"""State folders with signed agreements and settlements whose figures a test chooses."""

import csv
import datetime as dt
import json
import os
from collections import defaultdict, deque

import numpy as np

from agents.service.meter_folder import MeterFolder
from agents.settle.machine import Keep, SettlingAgent, Stance
from agents.settle.readings import Readings
from clearinghouse.plan.drafting import draft_lines
from clearinghouse.plan.record import DayRecord
from clearinghouse.rounds.attempt import Send
from clearinghouse.service.archive import Archive
from clearinghouse.service.ledger import Ledger
from clearinghouse.settle.machine import SettlingHouse
from common.market.community import parse_community
from common.protocol.agreement import Agreement, Terms, commitment, consent
from common.protocol.keys import SecretKey
from common.protocol.settlement import MeteredDay
from common.system.chain import Chain
from common.system.files import folder_name, write_atomically, write_json
from common.system.settlements import Settlements

METERED = 'settlement = "metered"'
LIVE = f"{METERED}\nlive_seconds = 30"


class Books:
    def __init__(self, folder):
        self.folder, self.house = folder, folder / "house"
        self.house.mkdir()
        self.keys = defaultdict(SecretKey)

    def of(self, name):
        return self.folder / "members" / folder_name(name)

    def agree(self, date, deals, fee=0.0, currency="EUR", absent=(), slot_minutes=60, more=""):
        """`deals` gives each member the kW that it buys in the day's first slots, and its payment.

        `more` follows the keys of [market].
        """
        text = f'name = "pilot"\ntimezone = "Europe/Berlin"\ncurrency = "{currency}"\n'
        text += f'slot_minutes = {slot_minutes}\n[market]\ntopology = "pool"\nfee_per_kwh = {fee}\n{more}\n'
        text += f'[house]\npublic_key = "{self.keys[None].public}"\n'
        for name in (*deals, *absent):
            text += f"[[members]]\nname = {json.dumps(name)}\ntrade_limit_kw = 1000\n"
            text += f'public_key = "{self.keys[name].public}"\n'
        community = parse_community(text, "community.toml")
        day = community.day(dt.date.fromisoformat(date))
        flows = {
            name: np.array([kw + [0.0] * (day.slots - len(kw))], float) for name, (kw, _) in deals.items()
        }
        payments = {name: payment for name, (_, payment) in deals.items()}
        lines = draft_lines(community, day, np.full(day.slots, 0.2), flows, payments, payments, os.urandom)
        terms = Terms(
            community=community.name,
            community_digest=community.digest,
            date=date,
            attempt=1,
            currency=currency,
            slots=[start.isoformat() for start in day.starts],
            members=list(deals),
            price_per_kwh=[0.2] * day.slots,
            optimality_gap=0.0,
            line_hashes={name: line.digest() for name, line in lines.items()},
        )
        root = terms.root()
        agreement = Agreement(
            format=1,
            holder="house",
            root=root,
            terms=terms,
            lines=lines,
            signatures={name: self.keys[name].sign(consent(root)).hex() for name in lines},
            house_signature=self.keys[None].sign(commitment(root)).hex(),
        )
        self.store(date, DayRecord(1, agreement, None, dict.fromkeys(absent, "it never joined")), text)
        for name in deals:
            write_atomically(self.of(name) / date / "community.toml", text)
            write_json(self.of(name) / date / "agreement.json", agreement.copy_for(name).model_dump())
            Chain(self.of(name)).add({date: root})
            self.result(name, date, "agreed")
        return MeteredDay(community, community, day, agreement)

    def settle(self, metered, meters, month=None, tariffs=None, live_prices=None, **peak):
        """By the real machines, on each member's kW in the day's first slots. Returns every message."""
        date, slots, kept = metered.date, metered.day.slots, Settlements(self.house)
        text = (self.of(metered.community.names[0]) / date / "community.toml").read_text()
        live = None if live_prices is None else np.array([*live_prices, *[np.nan] * slots][:slots])
        house = SettlingHouse(
            metered, self.keys[None], kept.history(date), month or date[:7], live_prices=live
        )
        agents = {}
        for name in metered.community.names:
            readings, (buy, sell) = None, (tariffs or {}).get(name, (0.3, 0.1))
            if name in meters:
                meter_kw = [*meters[name], *[0.0] * slots][:slots]
                series = {"meter_kw": meter_kw, "buy_price": [buy] * slots, "sell_price": [sell] * slots}
                readings = Readings(member=name, date=date, salt="5a" * 32, **series, **peak)
                MeterFolder(self.of(name) / date, name).keep(readings)
            stance, held = Stance(name, readings, min_group_size=2), Settlements(self.of(name)).latest(date)
            agents[name] = SettlingAgent(metered, stance, self.keys[name], held, 0.0)
        # Whoever has new readings calls first, and so opens the day.
        callers = sorted(agents, key=lambda name: not agents[name].has_news)
        pending, history = deque((name, each) for name in callers for each in agents[name].tick(0.0)), []
        while pending:
            name, action = pending.popleft()
            if isinstance(action, Keep):
                Settlements(self.of(name)).store(action.settlement, text)
                continue
            history.append((name, action))
            for each in house.receive(name, name.encode(), action, 0.0):
                if isinstance(each, Send):
                    history.append((each.member, each.message))
                    pending += (
                        (each.member, reply) for reply in agents[each.member].receive(each.message, 0.0)
                    )
                else:
                    kept.store(each, text)
        return history

    def store(self, date, record, community_file=""):
        with Ledger(self.house) as ledger:
            Archive(ledger).store(date, community_file, record)

    def result(self, name, date, status, reason=None):
        result = {"format": 1, "status": status, "reason": reason, "members": {name: {}}}
        write_json(self.of(name) / date / "result.json", result)


def rows(folder, ending="", month="2026-03"):
    with (folder / f"statement-{month}{ending}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def columns(table, *names):
    return [tuple(row[name] for name in names) for row in table]
