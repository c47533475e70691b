"""An agent that has lost what it signed, and is handed the agreement."""

from agents.plan.machine import AgentMachine
from agents.site.solver import SiteSolver
from common.errors import GridpactError
from common.protocol.messages import Agreed
from tests.plan.faults.simulation import Simulation
from tests.plan.faults.village import key_of


def test_a_solver_that_fails_leaves_a_bound_member_without_a_stand_alone_schedule(monkeypatch):
    def fail(*_):
        raise GridpactError("the solver stopped short")

    done = Simulation(15, excerpts=True).run()
    village, agreement = done.village, done.disks["mill"].agreement
    agent = AgentMachine(village.community, village.day, "mill", key_of("mill"), village.sites["mill"], 0.0)
    monkeypatch.setattr(SiteSolver, "deliver", fail)
    agent.receive(Agreed(date=agreement.terms.date, agreement=agreement), 0.0)
    assert (agent.outcome.result, agent.outcome.agreement) == (None, agreement)
    assert agent.outcome.reason == "this member is bound by an agreement, but the solver stopped short"
