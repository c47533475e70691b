"""One day of the real state machines under seeded faults, on a simulated clock, network and disks.

`python -m tests.plan.faults.simulation SEED [--sealed]` replays a schedule and prints all that happens in it.
`tests.plan.faults.seeds` runs many.
"""

import contextlib
import copy
import heapq
import itertools
import random
import sys
from dataclasses import dataclass

from agents.plan.machine import AgentMachine, Outcome, Pledge
from clearinghouse.plan.machine import HouseMachine, Informed, Store
from clearinghouse.rounds.attempt import Send
from common.errors import ProtocolError
from common.protocol.agreement import Agreement, faults_of
from common.protocol.messages import Answer, Copy, Released, decode_to_agent, decode_to_house, encode
from tests.plan.faults import invariants, shortcut
from tests.plan.faults.misbehaviour import HIDDEN_BY_MASKS
from tests.plan.faults.phases import phase_of
from tests.plan.faults.schedule import HOUSE, draw_schedule
from tests.plan.faults.village import key_of, village
from tests.settle.faults import Settling

STORM_SECONDS = 900
LIVELOCK_SECONDS = 20_000


@dataclass
class Disk:
    pledge: Pledge | None = None
    agreement: Agreement | None = None
    result: dict | None = None


class Simulation:
    def __init__(self, seed, say=None, sealed=False, deviation=contextlib.nullcontext, excerpts=False):
        """`deviation` is how the house breaks the protocol of a sealed pool while the faults last."""
        self.rng = random.Random(seed)
        self.schedule = draw_schedule(seed, self.rng)
        self._deviation, self._is_honest = deviation, deviation is contextlib.nullcontext
        if sealed or excerpts:
            self.schedule.topology, self.schedule.metered = "pool", self._is_honest and seed % 4 < 2
        self.village = village(
            self.schedule.topology, metered=self.schedule.metered, sealed=sealed, excerpts=excerpts
        )
        self._say = say or (lambda text: None)
        self.now, self._events, self._order = 0.0, [], itertools.count()
        self.stormy = True
        self._running, self._routes, self.cut_until, self._alarms = {}, {}, {}, {}
        self._reruns = 0 if self.schedule.mild else 4
        self.ledger, self._commits, self._restores = None, [None], 0
        self._released, self._rivals = set(), set()
        self.disks = {name: Disk() for name in self.village.sites}
        self.seen = set()  # what the schedule really did

    def run(self):
        self._say(str(self.schedule))
        with invariants.watching_masks() if self._is_honest else contextlib.nullcontext([1]) as masks:
            self._start_everyone()
            with self._deviation():
                self.run_until(STORM_SECONDS)
            if not self._is_honest:
                assert not any(each and each.agreement for each in self._commits), (
                    "a deviating house got its way"
                )
            elif self.schedule.mild:
                self._check_cleared_unaided()
            self.stormy = False
            self.note("the faults stop")
            self.run_until(LIVELOCK_SECONDS)
            self.note("everyone runs the command once more")
            self._start_everyone()
            self.run_until(2 * LIVELOCK_SECONDS)
        assert not self._running, f"{list(self._running)} never finished"
        if self._rivals:  # those who had signed nothing cleared again; a statement refuses such a day
            self.seen.add("rival")
            return self
        assert self.ledger.agreement, f"the day did not clear without faults: {self.ledger.failure}"
        assert not self.ledger.agreement.missing_lines, "the house did not get every line back"
        invariants.check_agreement(self.agreement, self.village.community)
        assert bool(masks) == (self.schedule.topology == "pool")
        self._check_everyone_knows(self.disks)
        if self.schedule.metered:
            with invariants.watching_masks():
                Settling(self).run()
        return self

    @property
    def agreement(self):
        return invariants.with_every_line(self.ledger.agreement, self.disks)

    def _check_cleared_unaided(self):
        culprit, misbehaviour = self.schedule.culprit, self.schedule.misbehaviour
        guilty = misbehaviour and misbehaviour.started
        pool = self.schedule.topology == "pool"
        if guilty and misbehaviour.kind == "white_lie" and not pool:
            return
        assert self.ledger.agreement, f"short outages cost the day: {self.ledger.failure}"
        honest = [name for name in self.disks if not guilty or name != culprit]
        members = self.ledger.agreement.terms.members
        # A slip may not recur, or be lost in a crash, and its author then takes part.
        harmless = guilty and misbehaviour.kind in (HIDDEN_BY_MASKS if pool else ("noise_once", "one_watt"))
        assert members == honest or (harmless and members == list(self.disks)), self.ledger.left_out
        self._check_everyone_knows(honest)

    def _check_everyone_knows(self, names):
        agreement = self.agreement
        for name in names:
            disk = self.disks[name]
            assert disk.result, f"{name} has no result"
            assert bool(disk.agreement) == (name in agreement.terms.members), f"{name} never found out"
            invariants.check_result(name, disk.result, agreement)

    def note(self, text):
        self._say(f"{self.now:9.3f}  {text}")

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action, arguments))

    def run_until(self, end):
        while self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    def _start_everyone(self):
        for party in (HOUSE, *self.disks):
            self.after(self.rng.uniform(0, 3), self._start, party)

    def _start(self, party):
        if party in self._running or (party != HOUSE and self.disks[party].agreement):
            return
        if party == HOUSE:
            self._started = self.now
            self.after(0.001, self._show_copies, self.now)
        community, day, entropy = self.village.community, self.village.day, self.rng.randbytes
        self.note(f"{party} starts")
        if party == HOUSE:
            machine = HouseMachine(
                community, day, key_of(HOUSE), self.now, copy.deepcopy(self.ledger), entropy
            )
        else:
            site, pledge = self.village.sites[party], self.disks[party].pledge
            machine = AgentMachine(
                community, day, party, key_of(party), site, self.now, pledge, None, entropy
            )
            self._routes[party] = entropy(17)
        self._running[party] = machine
        self._carry_out(party, "joining", [])

    def _restore(self, party):
        self._running.pop(party, None)
        del self._commits[max(1, len(self._commits) - self.rng.choice([1, 1, 2, 9])) :]
        self.ledger, self._restores = copy.deepcopy(self._commits[-1]), self._restores + 1
        self.seen.add("restore")
        self.note(f"the ledger goes back to attempt {self.ledger and self.ledger.attempt}")
        self._start(party)

    def _show_copies(self, since):
        """Each member that holds an agreement calls a house that has started, until it is heard."""
        house = self._running.get(HOUSE)
        if house is None or self._started > since:
            return
        known = house.record.agreement
        for name, disk in self.disks.items():
            held = disk.agreement
            if (
                held
                and held.root not in self._rivals
                and (not known or known.root != held.root or name not in house.record.informed)
            ):
                message = Copy(
                    date=house.date,
                    agreement=held.for_the_house().model_dump_json().encode(),
                    community_file=b"",
                )
                self.transmit(name, self._at_house, b"witness", encode(message))
        self.after(3.0, self._show_copies, since)

    def _wake(self, party, machine):
        if self._running.get(party) is machine and machine.deadline <= self.now:
            del self._alarms[party]
            self._carry_out(party, None, machine.tick(self.now))

    def transmit(self, member, arrive, route, frame):
        rng, schedule, restores, deliver = self.rng, self.schedule, self._restores, arrive

        def arrive(*message):
            if restores == self._restores:  # no connection outlasts a restore
                deliver(*message)

        if not self.stormy:
            self.after(0.01, arrive, member, route, frame)
        elif self.now < max(self.cut_until.get(party, 0.0) for party in (member, HOUSE)):
            self.seen.add("partition")
        elif rng.random() < schedule.loss:
            self.seen.add("loss")
        else:
            for copy_number in range(1 + (rng.random() < schedule.duplication)):
                late = rng.random() < schedule.straggling
                self.seen |= {"duplicate"} if copy_number else {"straggler"} if late else set()
                self.after(rng.uniform(0, 120 if late else 0.2), arrive, member, route, frame)

    def _at_house(self, name, route, frame):
        if (house := self._running.get(HOUSE)) is None:
            return
        try:
            if not house.admits(name, self.now):
                raise ProtocolError("a flood of messages")
            message = decode_to_house(frame)
        except ProtocolError as error:
            self._carry_out(HOUSE, None, house.fault(name, route, error, self.now))
            return
        self.note(f"{name} -> house: {_summary(message)}")
        if not isinstance(message, Copy):
            self._carry_out(HOUSE, phase_of(message), house.receive(name, route, message, self.now))
            return
        held, known = Agreement.model_validate_json(message.agreement), house.record.agreement
        assert faults_of(held, self.village.community) == []
        if known and known.root != held.root:
            assert self._restores, "there are two agreements"
            self._rivals.add(held.root)
        else:
            self.seen |= set() if known else {"recovery"}
            self._carry_out(HOUSE, "announcing", house.recover(name, held, self.now))

    def _at_agent(self, name, route, frame):
        if name in self._running and route == self._routes[name]:
            message = decode_to_agent(frame)
            self.note(f"house -> {name}: {_summary(message)}")
            self._carry_out(name, phase_of(message), self._running[name].receive(message, self.now))

    def mishap(self, party, phase, actions):
        for mishap in self.schedule.mishaps if self.stormy and actions else ():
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
        mishap = self.mishap(party, phase, actions)
        crash = mishap and mishap.kind in ("crash", "restore")
        if mishap and mishap.kind == "shortcut" and self.schedule.topology == "pool":
            actions = [*actions, *self._shortcut(machine, actions[0])]
        done = self.rng.choice([0, 1, 1, self.rng.randint(0, len(actions))]) if crash else len(actions)
        if crash and mishap.kind == "restore":
            done = self.rng.randint(len(actions) // 2, len(actions))
        for action in actions[:done]:
            (self._house_does if party == HOUSE else self._agent_does)(party, action)
            if isinstance(action, Store | Pledge | Released | Outcome) or phase == "signing":
                self._check_disks()
        if mishap:
            self.note(f"{mishap.kind} of {party} for {mishap.seconds:.2f} s, {done} of {len(actions)} done")
        if crash:
            self.seen.add((side, phase))
            if 0 < done < len(actions):
                self.seen.add((side, phase, f"after {type(actions[done - 1]).__name__}"))
            del self._running[party]
            self.after(mishap.seconds, self._restore if mishap.kind == "restore" else self._start, party)
            return
        if mishap:
            self.cut_until[party] = self.now + mishap.seconds
        if machine.finished if party == HOUSE else machine.outcome:
            self._exit(party)
        elif self._alarms.get(party) != (machine, machine.deadline):
            self._alarms[party] = (machine, machine.deadline)
            self.after(max(0.0, machine.deadline - self.now) + 1e-6, self._wake, party, machine)

    def _shortcut(self, agent, answered):
        if not isinstance(answered, Answer) or answered.round != 1:
            return []
        self.seen.add("shortcut")
        actions = [
            each for request in shortcut.requests(answered, 1, 1) for each in agent.receive(request, self.now)
        ]
        assert not shortcut.disclosed(actions), "a member disclosed its first proposal"
        return actions

    def _check_disks(self):
        if not self._restores:
            invariants.check_disks(self.ledger, self.disks)
        holders = (self.ledger, *self.disks.values())
        invariants.check_signers(
            [each.agreement for each in holders if each and each.agreement], self.disks, self._released
        )

    def _exit(self, party):
        self.note(f"{party} exits")
        del self._running[party]
        if self.stormy and self._reruns and self.rng.random() < 0.4:
            self._reruns -= 1
            self.after(self.rng.uniform(0, 20), self._start, party)

    def _house_does(self, _, action):
        match action:
            case Send():
                self.transmit(action.member, self._at_agent, action.route, encode(action.message))
            case Informed():
                self.ledger.informed.add(action.member)
            case Store(record=record):
                self.note(f"house stores attempt {record.attempt}, {record.failure}, {record.left_out}")
                if self.ledger:
                    before = self.ledger.agreement
                    assert not before or before.missing_lines, "the day was cleared twice"
                    assert not before or before.root == record.agreement.root
                    assert record.attempt >= self.ledger.attempt
                if record.agreement and not record.agreement.missing_lines:
                    invariants.check_agreement(
                        invariants.with_every_line(record.agreement, self.disks), self.village.community
                    )
                self.seen |= {"left out"} if record.left_out else set()
                self.seen |= {"failed day"} if record.failure else set()
                self.ledger = copy.deepcopy(record)
                self._commits.append(copy.deepcopy(record))

    def _agent_does(self, name, action):
        disk = self.disks[name]
        if isinstance(action, Pledge):
            assert disk.pledge is None, f"{name} signed twice without a release"
            disk.pledge, disk.result = action, None
        elif isinstance(action, Released):
            disk.pledge = None
            self._released.add(action.root)
            self.seen.add("release")
        elif not isinstance(action, Outcome):
            misbehaviour = self.stormy and name == self.schedule.culprit and self.schedule.misbehaviour
            for frame in misbehaviour.frames(action) if misbehaviour else [encode(action)]:
                self.transmit(name, self._at_house, self._routes[name], frame)
            if misbehaviour and misbehaviour.started:
                self.seen.add(misbehaviour.kind)
        elif action.result:
            self.note(f"{name} ends with {action.result['status']}: {action.reason}")
            disk.pledge, disk.agreement, disk.result = None, action.agreement, action.result
        else:
            self.note(f"{name} does not know the outcome: {action.reason}")
            self.seen.add("unknown outcome")


def _summary(message):
    fields = message.model_dump(include={"type", "attempt", "step", "phase", "round", "reason"})
    return " ".join(f"{key}={value}" for key, value in fields.items())


if __name__ == "__main__":
    Simulation(int(sys.argv[1]), print, "--sealed" in sys.argv, excerpts="--excerpts" in sys.argv).run()
    print("Every invariant held.")
