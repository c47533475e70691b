"""The settlement of a metered day in the seeded simulation, on the same clock and network."""

import math
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from agents.settle.machine import Keep, SettlingAgent, Stance
from agents.settle.readings import Readings
from clearinghouse.rounds.attempt import Send
from clearinghouse.settle.machine import SettlingHouse
from common.errors import ProtocolError
from common.protocol.messages import decode_to_agent, decode_to_house, encode
from common.protocol.settlement import Due, MeteredDay, faults_of_settlement
from tests.plan.faults.misbehaviour import KINDS, Misbehaviour
from tests.plan.faults.phases import round_phase
from tests.plan.faults.schedule import HOUSE, Mishap
from tests.plan.faults.village import BUY, SELL, key_of, net_load_kw

PHASES = ("call", "invite", "dealing", "pricing", "sharing", "disclosure", "signing", "settled")
_BY_TYPE = {"ready": "invite", "settlement_offer": "signing", "consent": "signing", "waiting": "call"}
METERS_DUE, STORM, CALM = 100, 900, 3000  # seconds
INQUIRY, RETRY = 10, 150


def phase_of(action):
    message = getattr(action, "message", action)
    kind = getattr(message, "type", "settled")
    return round_phase(message) or _BY_TYPE.get(kind, kind)


@dataclass
class Member:
    readings: Readings | None = None
    history: list = field(default_factory=list)
    sealed_lines: list = field(default_factory=list)
    route: bytes | None = None  # None while its agent is down
    asked_at: float = -math.inf


class Settling:
    def __init__(self, world):
        self.world, self.rng, self.village = world, world.rng, world.village
        self.members = {name: Member() for name in world.disks}
        self.history, self.ever, self.committed = [], {}, {}
        self.running, self._alarms, self._began = {}, {}, world.now
        self._culprit = self.rng.choice(list(self.members)) if self.rng.random() < 0.3 else None
        self._misbehaviour = Misbehaviour(self.rng.choice(KINDS), self.rng.choice(PHASES[2:6]))

    def run(self):
        world, rng = self.world, self.rng
        world.stormy, parties = True, [HOUSE, HOUSE, *self.members]
        world.schedule.mishaps = [
            Mishap(
                rng.choice(["crash", "crash", "partition", *["restore"] * (party == HOUSE)]),
                party,
                rng.choice([*PHASES, "settled"]),
                rng.randrange(2),
                rng.choice([0.01, 1, 10, 40, 200]),
            )
            for party in rng.choices(parties, k=rng.randrange(1, 5))
        ]
        for name in self.members:
            meter = rng.choice(["on time"] * 5 + ["late", "dead", "corrected"])
            world.seen.add(f"meter {meter}")
            later = rng.uniform(2 * METERS_DUE, STORM)
            for seconds in {"on time": [0], "late": [later], "dead": [], "corrected": [0, later]}[meter]:
                world.after(seconds, self._read_meter, name)
        for party in (HOUSE, *self.members):
            world.after(rng.uniform(0, 3), self._start, party)
        world.after(INQUIRY, self._inquire)
        world.run_until(self._began + STORM)
        world.stormy = False
        world.run_until(self._began + STORM + CALM)
        self._check_the_end()

    def _metered(self, party):
        agreement = self.world.ledger.agreement if party == HOUSE else self.world.disks[party].agreement
        return MeteredDay(self.village.community, self.village.community, self.village.day, agreement)

    def _read_meter(self, name):
        meter_kw = [kw + self.rng.randint(-5, 5) for kw in net_load_kw(name)]
        prices = {"buy_price": [BUY] * 24, "sell_price": [SELL] * 24}
        date, salt = self.village.day.date.isoformat(), self.rng.randbytes(32).hex()
        readings = Readings(member=name, date=date, salt=salt, meter_kw=meter_kw, **prices)
        self.members[name].readings = self.committed[readings.digest()] = readings

    def _start(self, party):
        self.world.note(f"{party} starts to settle")
        if party == HOUSE:
            entropy = self.rng.randbytes
            self.running[HOUSE] = SettlingHouse(
                self._metered(HOUSE), key_of(HOUSE), self.history, "2026-06", 0, entropy
            )
        else:
            self.members[party].route = self.rng.randbytes(17)

    def _inquire(self):
        """What the two services do around their machines."""
        world, house = self.world, self.running.get(HOUSE)
        is_due = world.now >= self._began + METERS_DUE
        if house and house.is_open and is_due:
            house.hurry(world.now)
            self._carry_out(HOUSE, [])
        for name, member in self.members.items():
            held, running = member.history[-1] if member.history else None, self.running.get(name)
            stance = Stance(name, member.readings, not (member.readings or is_due or held))
            fresh = SettlingAgent(
                self._metered(name),
                stance,
                key_of(name),
                held,
                world.now,
                None,
                self.rng.randbytes,
                sealed_lines=member.sealed_lines,
            )
            if running:
                wanted = running.stance.wait and running.stance != stance
            elif held and fresh.has_news and world.now >= member.asked_at + RETRY:
                wanted, member.asked_at = True, world.now
            else:
                wanted = house and (
                    house.awaits(name) if house.is_open else not held or held.root != house.history[-1].root
                )
            if wanted and member.route:
                self.running[name] = fresh
                self._carry_out(name, [])
        if world.stormy or not self._is_at_rest():
            world.after(INQUIRY, self._inquire)

    def _is_at_rest(self):
        latest = self.history[-1] if self.history else None
        return (
            latest
            and list(self.running) == [HOUSE]
            and not self.running[HOUSE].is_open
            and all(
                member.history and member.history[-1].root == latest.root for member in self.members.values()
            )
            and {name: latest.readings_of(name) for name in self.members} == self._due_readings()
        )

    def _due_readings(self):
        found = {name: member.readings and member.readings.digest() for name, member in self.members.items()}
        return found if sum(map(bool, found.values())) >= 3 else dict.fromkeys(found)

    def _at_house(self, name, route, frame):
        if house := self.running.get(HOUSE):
            try:
                actions = house.receive(name, route, message := decode_to_house(frame), self.world.now)
                self.world.note(f"{name} -> house: {phase_of(message)}")
            except ProtocolError as error:
                actions = house.fault(name, error, self.world.now)
            self._carry_out(HOUSE, actions)

    def _at_agent(self, name, route, frame):
        if name in self.running and route == self.members[name].route:
            message = decode_to_agent(frame)
            self.world.note(f"house -> {name}: {phase_of(message)} {getattr(message, 'reason', '')}")
            self._carry_out(name, self.running[name].receive(message, self.world.now))

    def _wake(self, party, machine):
        if self.running.get(party) is machine and machine.deadline <= self.world.now:
            del self._alarms[party]
            self._carry_out(party, machine.tick(self.world.now))

    def _carry_out(self, party, actions):
        world, machine = self.world, self.running[party]
        mishap = world.mishap(party, phase_of(actions[0]), actions) if actions else None
        crash = mishap and mishap.kind != "partition"
        for action in actions[: self.rng.choice([0, 1, len(actions)]) if crash else None]:
            (self._house_does if party == HOUSE else self._agent_does)(party, action)
        if mishap:
            world.note(f"{mishap.kind} of {party} for {mishap.seconds} s")
            world.seen.add(f"settling {mishap.kind}")
        if crash:
            world.seen.add(("settling", party == HOUSE, mishap.phase))
            del self.running[party]
            if mishap.kind == "restore":
                del self.history[-1:]
            elif party != HOUSE:
                self.members[party].route = None
            world.after(mishap.seconds, self._start, party)
            return
        if mishap:
            world.cut_until[party] = world.now + mishap.seconds
        if party != HOUSE and machine.done:
            del self.running[party]
        elif self._alarms.get(party) != (machine, machine.deadline) and machine.deadline < math.inf:
            self._alarms[party] = (machine, machine.deadline)
            world.after(max(0.0, machine.deadline - world.now) + 1e-6, self._wake, party, machine)

    def _house_does(self, _, action):
        if isinstance(action, Send):
            self.world.transmit(action.member, self._at_agent, action.route, encode(action.message))
            return
        terms = action.terms
        self.world.note(
            f"house stores revision {terms.revision} of {terms.members}: {self.running[HOUSE].left_out}"
        )
        if self.history:
            assert terms.revision > self.history[-1].terms.revision
            assert set(terms.members) >= set(self.history[-1].terms.members), "a correction dropped a member"
            self.world.seen.add("correction")
        self.world.seen.add(f"settled by {len(terms.members)}")
        self._check(action)
        self.history.append(action)
        self.ever[action.root] = self._with_every_line(action)

    def _agent_does(self, name, action):
        member = self.members[name]
        if isinstance(action, Keep):
            assert action.settlement == (whole := self.ever[action.settlement.root]).copy_for(
                name
            ).with_lines(whole.lines[name])
            assert all(action.settlement.terms.revision > each.terms.revision for each in member.history)
            member.history.append(action.settlement)
            return
        if isinstance(action, Due):
            member.sealed_lines.append(action)
            return
        guilty = self.world.stormy and name == self._culprit
        for frame in self._misbehaviour.frames(action) if guilty else [encode(action)]:
            self.world.transmit(name, self._at_house, member.route, frame)

    def _with_every_line(self, settlement):
        terms = settlement.terms
        if not terms.sealed:
            return settlement
        assert not settlement.lines, "the house holds a sealed line"
        signed = {line.digest(): line for member in self.members.values() for line in member.sealed_lines}
        lines = (
            signed[terms.line_hashes[name]]
            if name in terms.members
            else self._metered(name).line_of_absent(name, terms)
            for name in self.members
        )
        return settlement.with_lines(*lines)

    def _check(self, settlement):
        """With one tariff for all, sharing is pro rata, and the price is the tariff of the longer side."""
        assert faults_of_settlement(settlement, self.village.community) == []
        lines, contracts = self._with_every_line(settlement).lines, self.world.agreement.lines
        assert sum(Decimal(repr(line.payment)) for line in lines.values()) == 0, "the money does not balance"
        if self._misbehaviour.started and self._misbehaviour.kind == "white_lie":
            return  # a plausible lie is a false reading, which only an audit shows
        limits = np.array([[self.village.community.by_name[name].trade_limit_kw] for name in lines])
        meters = np.array(
            [self.committed[each.readings].meter_kw if each.readings else [0] * 24 for each in lines.values()]
        )
        wants, offers = meters.clip(0, limits), (-meters).clip(0, limits)
        demand, supply, prices = (
            wants.sum(axis=0),
            offers.sum(axis=0),
            np.array(settlement.terms.price_per_kwh),
        )
        assert (prices[demand > supply] == BUY).all() and (prices[demand < supply] == SELL).all()
        shared = np.minimum(demand, supply) * (wants / np.maximum(demand, 1) - offers / np.maximum(supply, 1))
        for (name, line), taken in zip(lines.items(), shared, strict=True):
            trade, paid = (
                (contracts[name].trade_kw, contracts[name].payment) if name in contracts else (0.0, 0.0)
            )
            due = paid + (prices @ (taken - trade) if settlement.terms.members else 0.0)
            assert abs(line.payment - due) <= 2e-4, f"{name} pays {line.payment} and not {due}"

    def _check_the_end(self):
        assert self._is_at_rest(), "without faults, the day was not settled on everyone's last readings"
