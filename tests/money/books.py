"""State folders with signed agreements whose figures a test chooses."""

import csv
import datetime as dt
import json
import os
from collections import defaultdict

import numpy as np

from clearinghouse.drafting import draft_lines
from clearinghouse.ledger import Ledger
from clearinghouse.machine import DayRecord
from common.agreement import Agreement, Terms, commitment, consent
from common.community import parse_community
from common.files import folder_name, write_atomically, write_json
from common.keys import SecretKey


class Books:
    def __init__(self, folder):
        self.folder, self.house = folder, folder / "house"
        self.house.mkdir()
        self.keys = defaultdict(SecretKey)

    def of(self, name):
        return self.folder / "members" / folder_name(name)

    def agree(self, date, deals, fee=0.0, currency="EUR", absent=(), slot_minutes=60):
        """`deals` gives each member the kW that it buys in the day's first slots, and its payment."""
        text = f'name = "pilot"\ntimezone = "Europe/Berlin"\ncurrency = "{currency}"\n'
        text += f'slot_minutes = {slot_minutes}\n[market]\ntopology = "pool"\nfee_per_kwh = {fee}\n'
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
        lines = draft_lines(community, flows, payments, payments, os.urandom)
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
        write_json(self.house / date / "agreement.json", agreement.model_dump())
        for name in deals:
            write_atomically(self.of(name) / date / "community.toml", text)
            write_json(self.of(name) / date / "agreement.json", agreement.copy_for(name).model_dump())
            self.result(name, date, "agreed")

    def store(self, date, record, community_file=""):
        with Ledger(self.house) as ledger:
            ledger.store(date, community_file, record)

    def result(self, name, date, status, reason=None):
        result = {"format": 1, "status": status, "reason": reason, "members": {name: {}}}
        write_json(self.of(name) / date / "result.json", result)


def rows(folder, ending="", month="2026-03"):
    with (folder / f"statement-{month}{ending}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def columns(table, *names):
    return [tuple(row[name] for name in names) for row in table]
