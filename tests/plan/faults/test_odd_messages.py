"""The machines, fed messages that decode but that no honest party sends."""

import msgpack
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from common.errors import ProtocolError
from common.protocol.messages import Answer, Round, decode_to_agent, decode_to_house, encode
from tests.common.protocol.strategies import damaged, damaged_values, specimens
from tests.plan.faults.invariants import check_agreement, check_result
from tests.plan.faults.lockstep import Lockstep, cleared
from tests.plan.faults.schedule import TRADERS
from tests.plan.faults.village import TOPOLOGIES


def survives_one_odd_message(data):
    topology, member = data.draw(st.sampled_from(TOPOLOGIES)), data.draw(st.sampled_from(TRADERS))
    moments = {}
    for place, (name, message) in enumerate(cleared(topology).history):
        if name == member:
            moments.setdefault((message.type, getattr(message, "phase", "")), []).append(place)
    place = data.draw(st.sampled_from(moments[data.draw(st.sampled_from(sorted(moments)))]))
    _, honest = cleared(topology).history[place]

    ways = [
        damaged(honest.model_dump(), keep_types=True),
        st.sampled_from(specimens()).map(lambda m: m.model_dump()),
    ]
    if isinstance(honest, Answer | Round):
        ways += [
            damaged_values(honest.values).map(lambda values: honest.model_dump() | {"values": values})
        ] * 3
    raw = msgpack.packb(data.draw(st.sampled_from(ways).flatmap(lambda way: way)))
    to_house = honest.type in ("hello", "ready", "answer", "consent", "received")
    try:
        odd = (decode_to_house if to_house else decode_to_agent)(raw)
    except ProtocolError:
        assume(False)

    day = Lockstep(topology)
    assert day.run(until=lambda *_: len(day.history) == place) == honest
    day.deliver(member, day.routes[member] if to_house else None, odd)
    day.run()
    for _ in day.agents:
        if not day.house.decided:
            day.time_out()
            day.run()

    assert day.house.decided
    for _, message in day.history[place:]:
        encode(message)
    if agreement := day.house.record.agreement:
        check_agreement(agreement, day.village.community)
        for name, agent in day.agents.items():
            if agent.outcome and agent.outcome.agreement:
                check_result(name, agent.outcome.result, agreement)


def fuzzing(examples):
    return settings(
        max_examples=examples, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )


@fuzzing(10)
@given(st.data())
def test_an_odd_message_breaks_neither_machine_and_binds_nobody_wrongly(data):
    survives_one_odd_message(data)


@pytest.mark.slow
@fuzzing(300)
@given(st.data())
def test_nor_does_any_of_hundreds(data):
    survives_one_odd_message(data)
