"""The real protocol, with the house and every agent in one thread and no sockets."""

import random
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from agents.plan.machine import AgentMachine, Outcome, Pledge
from agents.plan.results import Document
from agents.settle.machine import Keep, SettlingAgent, Stance
from agents.site.prepare import PreparedSite
from clearinghouse.plan.machine import HouseMachine
from clearinghouse.rounds.attempt import Send
from clearinghouse.settle.machine import SettlingHouse
from common.errors import GridpactError
from common.market.community import Community
from common.market.slots import Day, Vector
from common.protocol.keys import SecretKey
from common.protocol.masking import Masks, Seat
from common.protocol.messages import Released
from common.protocol.settlement import Due, MeteredDay, Settlement
from gridpact.local.results import merge_results


def with_throwaway_keys(community: Community) -> tuple[Community, SecretKey, dict[str, SecretKey]]:
    house, members = SecretKey(), {name: SecretKey() for name in community.names}
    public = {name: key.public for name, key in members.items()}
    return community.with_keys(house.public, public), house, members


class NoMasks(Masks):
    """Masks cancel exactly, so where one thread holds every site the sums are the same without them."""

    def _pairs_of(self, seat: Seat) -> list[tuple[int, bytes]]:
        return []


class InMemory:
    """A day under throw-away keys. `pending` holds what the agents have yet to tell the house."""

    def __init__(
        self,
        community: Community,
        day: Day,
        sites: Mapping[str, PreparedSite | None],
        masks: type[Masks] = Masks,
    ) -> None:
        """A member with no site sits the day out."""
        # Nothing here is secret, and the random start of a second attempt should repeat.
        entropy = random.Random(day.date.toordinal()).randbytes
        community, house_key, keys = with_throwaway_keys(community)
        self._community, self._day, self._house_key, self._keys = community, day, house_key, keys
        self._masks = masks
        self.house = HouseMachine(community, day, house_key, 0.0)
        self.agents = {
            name: AgentMachine(
                community, day, name, keys[name], sites[name], 0.0, entropy=entropy, masks=masks
            )
            for name in keys
        }
        self.pending = deque(
            (name, action) for name, agent in self.agents.items() for action in agent.tick(0.0)
        )

    def step(self) -> None:
        name, action = self.pending.popleft()
        if not isinstance(action, Pledge | Released | Outcome):
            for send in self.house.receive(name, name.encode(), action, 0.0):
                if isinstance(send, Send):
                    self.pending += (
                        (send.member, each) for each in self.agents[send.member].receive(send.message, 0.0)
                    )

    def results(self) -> dict[str, Document]:
        """Of each member that has a schedule, once the day is over."""
        while self.pending:
            self.step()
        outcomes = {name: agent.outcome for name, agent in self.agents.items()}
        return {name: outcome.result for name, outcome in outcomes.items() if outcome and outcome.result}

    def settle(
        self, stances: Sequence[Stance], live_prices: Vector | None = None
    ) -> tuple[MeteredDay, Settlement]:
        """The day that was planned here, on each member's readings.

        `live_prices` has each slot's mean live price, or NaN where there was none.
        """
        if live_prices is not None and not (self._community.is_live and len(live_prices) == self._day.slots):
            raise ValueError("live prices need a community with live_seconds, and one value a slot")
        metered = MeteredDay(self._community, self._community, self._day, self.house.record.agreement)
        house = SettlingHouse(metered, self._house_key, live_prices=live_prices)
        agents = {
            each.name: SettlingAgent(
                self._as_held_by(each.name, metered),
                each,
                self._keys[each.name],
                None,
                0.0,
                masks=self._masks,
            )
            for each in stances
        }
        pending = deque((name, action) for name, agent in agents.items() for action in agent.tick(0.0))
        sealed_lines = {}
        while pending and not house.history:
            name, action = pending.popleft()
            if isinstance(action, Due):
                sealed_lines[name] = action
            elif not isinstance(action, Keep):
                for send in house.receive(name, name.encode(), action, 0.0):
                    if isinstance(send, Send) and not house.history:
                        pending += (
                            (send.member, each) for each in agents[send.member].receive(send.message, 0.0)
                        )
        return self._with_every_line(metered, house.history[-1], sealed_lines)

    def _as_held_by(self, name: str, metered: MeteredDay) -> MeteredDay:
        outcome = self.agents[name].outcome
        return replace(metered, agreement=outcome.agreement) if outcome and outcome.agreement else metered

    def _with_every_line(
        self, metered: MeteredDay, settlement: Settlement, signed: Mapping[str, Due]
    ) -> tuple[MeteredDay, Settlement]:
        """Whoever holds every site may see what the house of a sealed pool cannot."""
        terms, names = settlement.terms, self._community.names
        if terms.sealed is None:
            return metered, settlement
        if metered.agreement:
            contracts = {
                name: line for name in names if (line := self._as_held_by(name, metered).contract(name))
            }
            metered = replace(metered, agreement=metered.agreement.model_copy(update={"lines": contracts}))
        lines = (
            signed[name] if name in terms.members else metered.line_of_absent(name, terms) for name in names
        )
        return metered, settlement.with_lines(*lines)


def clear_in_memory(community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    results = list(InMemory(community, day, sites).results().values())
    if len(results) < len(sites):
        raise GridpactError(f"the clearing of {day.date} stopped without an outcome for every member")
    return merge_results(results)
