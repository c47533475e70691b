"""The real protocol, with the house and every agent in one thread and no sockets."""

from collections import deque
from collections.abc import Mapping

from agents.machine import AgentMachine, Outcome, Pledge
from agents.prepare import PreparedSite
from agents.results import Document
from clearinghouse.machine import HouseMachine, Send
from common.community import Community
from common.errors import GridpactError
from common.keys import SecretKey
from common.slots import Day
from gridpact.results import merge_results


def with_throwaway_keys(community: Community) -> tuple[Community, SecretKey, dict[str, SecretKey]]:
    house, members = SecretKey(), {name: SecretKey() for name in community.names}
    return (
        community.with_keys(house.public, {name: key.public for name, key in members.items()}),
        house,
        members,
    )


def clear_in_memory(community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    community, house_key, keys = with_throwaway_keys(community)
    house = HouseMachine(community, day, house_key, 0.0)
    agents = {
        name: AgentMachine(community, day, name, keys[name], sites[name], 0.0) for name in community.names
    }
    pending = deque((name, action) for name, agent in agents.items() for action in agent.tick(0.0))
    while pending:
        name, action = pending.popleft()
        if not isinstance(action, Pledge | Outcome):
            for send in house.receive(name, name.encode(), action, 0.0):
                if isinstance(send, Send):
                    pending.extend(
                        (send.member, each) for each in agents[send.member].receive(send.message, 0.0)
                    )
    results = [agent.outcome.result for agent in agents.values() if agent.outcome and agent.outcome.result]
    if len(results) < len(agents):
        raise GridpactError(f"the clearing of {day.date} stopped without an outcome for every member")
    return merge_results(results)
