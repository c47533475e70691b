"""One day of the real state machines under seeded faults, on a simulated clock, network and disks.

`python -m tests.protocol.simulation SEED` replays a schedule and prints all that happens in it.
"""

import copy
import heapq
import itertools
import random
import sys
from dataclasses import dataclass

from agents.machine import AgentMachine, Outcome, Pledge
from clearinghouse.machine import HouseMachine, Informed, Send, Store
from common.agreement import Agreement
from common.errors import ProtocolError
from common.messages import decode_to_agent, decode_to_house, encode
from tests.protocol import invariants
from tests.protocol.misbehaviour import HIDDEN_BY_MASKS
from tests.protocol.phases import phase_of
from tests.protocol.schedule import HOUSE, draw_schedule
from tests.protocol.village import key_of, village

STORM_SECONDS = 900
LIVELOCK_SECONDS = 20_000


@dataclass
class Disk:
    pledge: Pledge | None = None
    agreement: Agreement | None = None
    result: dict | None = None


class Simulation:
    def __init__(self, seed, say=None):
        self._rng = random.Random(seed)
        self.schedule = draw_schedule(seed, self._rng)
        self._village = village(self.schedule.topology)
        self._say = say or (lambda text: None)
        self._now, self._events, self._order = 0.0, [], itertools.count()
        self._stormy = True
        self._running, self._routes, self._cut_until, self._alarms = {}, {}, {}, {}
        self._reruns = 0 if self.schedule.mild else 4
        self.ledger = None
        self.disks = {name: Disk() for name in self._village.sites}
        self.seen = set()  # what the schedule really did

    def run(self):
        self._say(str(self.schedule))
        with invariants.watching_masks() as masks:
            self._start_everyone()
            self._run_until(STORM_SECONDS)
            if self.schedule.mild:
                self._check_cleared_unaided()
            self._stormy = False
            self._note("the faults stop")
            self._run_until(LIVELOCK_SECONDS)
            self._note("everyone runs the command once more")
            self._start_everyone()
            self._run_until(2 * LIVELOCK_SECONDS)
        assert not self._running, f"{list(self._running)} never finished"
        assert self.ledger.agreement, f"the day did not clear without faults: {self.ledger.failure}"
        assert bool(masks) == (self.schedule.topology == "pool")
        self._check_everyone_knows(self.disks)
        return self

    def _check_cleared_unaided(self):
        culprit, misbehaviour = self.schedule.culprit, self.schedule.misbehaviour
        guilty = misbehaviour and misbehaviour.started
        hidden = HIDDEN_BY_MASKS if self.schedule.topology == "pool" else ("white_lie",)
        if guilty and misbehaviour.kind in hidden:
            return
        assert self.ledger.agreement, f"short outages cost the day: {self.ledger.failure}"
        honest = [name for name in self.disks if not guilty or name != culprit]
        assert self.ledger.agreement.terms.members == honest, self.ledger.left_out
        self._check_everyone_knows(honest)

    def _check_everyone_knows(self, names):
        agreement = self.ledger.agreement
        for name in names:
            disk = self.disks[name]
            assert disk.result, f"{name} has no result"
            assert bool(disk.agreement) == (name in agreement.terms.members), f"{name} never found out"
            invariants.check_result(name, disk.result, agreement)

    def _note(self, text):
        self._say(f"{self._now:9.3f}  {text}")

    def _after(self, seconds, action, *arguments):
        heapq.heappush(self._events, (self._now + seconds, next(self._order), action, arguments))

    def _run_until(self, end):
        while self._events and self._events[0][0] <= end:
            self._now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def _start_everyone(self):
        for party in (HOUSE, *self.disks):
            self._after(self._rng.uniform(0, 3), self._start, party)

    def _start(self, party):
        if party in self._running or (party != HOUSE and self.disks[party].agreement):
            return
        community, day, entropy = self._village.community, self._village.day, self._rng.randbytes
        self._note(f"{party} starts")
        if party == HOUSE:
            machine = HouseMachine(
                community, day, key_of(HOUSE), self._now, copy.deepcopy(self.ledger), entropy
            )
        else:
            site, pledge = self._village.sites[party], self.disks[party].pledge
            machine = AgentMachine(
                community, day, party, key_of(party), site, self._now, pledge, None, entropy
            )
            self._routes[party] = entropy(17)
        self._running[party] = machine
        self._carry_out(party, "joining", [])

    def _wake(self, party, machine):
        if self._running.get(party) is machine and machine.deadline <= self._now:
            del self._alarms[party]
            self._carry_out(party, None, machine.tick(self._now))

    def _transmit(self, member, arrive, route, frame):
        rng, schedule = self._rng, self.schedule
        if not self._stormy:
            self._after(0.01, arrive, member, route, frame)
        elif self._now < max(self._cut_until.get(party, 0.0) for party in (member, HOUSE)):
            self.seen.add("partition")
        elif rng.random() < schedule.loss:
            self.seen.add("loss")
        else:
            for copy_number in range(1 + (rng.random() < schedule.duplication)):
                late = rng.random() < schedule.straggling
                self.seen |= {"duplicate"} if copy_number else {"straggler"} if late else set()
                self._after(rng.uniform(0, 120 if late else 0.2), arrive, member, route, frame)

    def _at_house(self, name, route, frame):
        if (house := self._running.get(HOUSE)) is None:
            return
        try:
            if not house.admits(name, self._now):
                raise ProtocolError("a flood of messages")
            message = decode_to_house(frame)
        except ProtocolError as error:
            self._carry_out(HOUSE, None, house.fault(name, route, error, self._now))
            return
        self._note(f"{name} -> house: {_summary(message)}")
        self._carry_out(HOUSE, phase_of(message), house.receive(name, route, message, self._now))

    def _at_agent(self, name, route, frame):
        if name in self._running and route == self._routes[name]:
            message = decode_to_agent(frame)
            self._note(f"house -> {name}: {_summary(message)}")
            self._carry_out(name, phase_of(message), self._running[name].receive(message, self._now))

    def _mishap(self, party, phase, actions):
        for mishap in self.schedule.mishaps if self._stormy and actions else ():
            if (mishap.party, mishap.phase) == (party, phase):
                mishap.skip -= 1
                if mishap.skip < 0:
                    self.schedule.mishaps.remove(mishap)
                    return mishap
        return None

    def _carry_out(self, party, phase, actions):
        """A batch has the phase of the first message that it sends, or else of the one that caused it."""
        machine, side = self._running[party], HOUSE if party == HOUSE else "agent"
        sent = (getattr(action, "message", action) for action in actions)
        phase = next((phase_of(message) for message in sent if hasattr(message, "type")), phase)
        mishap = self._mishap(party, phase, actions)
        crash = mishap and mishap.kind == "crash"
        done = self._rng.choice([0, 1, 1, self._rng.randint(0, len(actions))]) if crash else len(actions)
        for action in actions[:done]:
            (self._house_does if party == HOUSE else self._agent_does)(party, action)
            if isinstance(action, Store | Pledge | Outcome) or phase == "signing":
                invariants.check_disks(self.ledger, self.disks)
        if mishap:
            self._note(f"{mishap.kind} of {party} for {mishap.seconds:.2f} s, {done} of {len(actions)} done")
        if crash:
            self.seen.add((side, phase))
            if 0 < done < len(actions):
                self.seen.add((side, phase, f"after {type(actions[done - 1]).__name__}"))
            del self._running[party]
            self._after(mishap.seconds, self._start, party)
            return
        if mishap:
            self._cut_until[party] = self._now + mishap.seconds
        if machine.finished if party == HOUSE else machine.outcome:
            self._exit(party)
        elif self._alarms.get(party) != (machine, machine.deadline):
            self._alarms[party] = (machine, machine.deadline)
            self._after(max(0.0, machine.deadline - self._now) + 1e-6, self._wake, party, machine)

    def _exit(self, party):
        self._note(f"{party} exits")
        del self._running[party]
        if self._stormy and self._reruns and self._rng.random() < 0.4:
            self._reruns -= 1
            self._after(self._rng.uniform(0, 20), self._start, party)

    def _house_does(self, _, action):
        match action:
            case Send():
                self._transmit(action.member, self._at_agent, action.route, encode(action.message))
            case Informed():
                self.ledger.informed.add(action.member)
            case Store(record=record):
                self._note(f"house stores attempt {record.attempt}, {record.failure}, {record.left_out}")
                if self.ledger:
                    assert not self.ledger.agreement, "the day was cleared twice"
                    assert record.attempt >= self.ledger.attempt
                if record.agreement:
                    invariants.check_agreement(record.agreement, self._village.community)
                self.seen |= {"left out"} if record.left_out else set()
                self.seen |= {"failed day"} if record.failure else set()
                self.ledger = copy.deepcopy(record)

    def _agent_does(self, name, action):
        disk = self.disks[name]
        if isinstance(action, Pledge):
            disk.pledge, disk.result = action, None
        elif not isinstance(action, Outcome):
            misbehaviour = self._stormy and name == self.schedule.culprit and self.schedule.misbehaviour
            for frame in misbehaviour.frames(action) if misbehaviour else [encode(action)]:
                self._transmit(name, self._at_house, self._routes[name], frame)
            if misbehaviour and misbehaviour.started:
                self.seen.add(misbehaviour.kind)
        elif action.result:
            self._note(f"{name} ends with {action.result['status']}: {action.reason}")
            disk.pledge, disk.agreement, disk.result = None, action.agreement, action.result
        else:
            self._note(f"{name} does not know the outcome: {action.reason}")
            self.seen.add("unknown outcome")


def _summary(message):
    fields = message.model_dump(include={"type", "attempt", "step", "phase", "round", "reason"})
    return " ".join(f"{key}={value}" for key, value in fields.items())


if __name__ == "__main__":
    Simulation(int(sys.argv[1]), print).run()
    print("Every invariant held.")
