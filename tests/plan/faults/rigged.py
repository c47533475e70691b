"""The real command with one fault planted from outside: `python -m tests.plan.faults.rigged FAULT ARGUMENTS`.

send:PHASE        SIGKILL just before the first message of that phase leaves
commit            SIGKILL of the house with every signature in, just before it stores the agreement
outcome           SIGKILL of an agent between writing agreement.json and result.json
misbehave:KIND    an agent that breaks the protocol
version           a party from a later release
full:BYTES        no file may grow beyond this
full:PHASE        the same, with no room at all from the first message of that phase
"""

import os
import resource
import signal
import sys

import msgpack

from common.protocol.messages import decode_to_agent, decode_to_house
from common.system.transport import AgentSocket, HouseSocket
from gridpact.cli import main
from tests.plan.faults.misbehaviour import Misbehaviour
from tests.plan.faults.phases import phase_of


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk(size=0):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def before(owner, method, act):
    real = getattr(owner, method)

    def wrapped(*arguments):
        act(*arguments)
        return real(*arguments)

    setattr(owner, method, wrapped)


def before_sending(phase, act):
    before(HouseSocket, "send", lambda _, route, body: phase_of(decode_to_agent(body)) == phase and act())
    before(AgentSocket, "send", lambda _, body: phase_of(decode_to_house(body)) == phase and act())


def misbehave(kind):
    misbehaviour = Misbehaviour(kind, "trimming" if kind == "old_round" else "trading")

    def send(self, body):
        for frame in misbehaviour.frames(decode_to_house(body)):
            self.socket.send(frame)

    AgentSocket.send = send


def speak_version_two():
    def later(body):
        return msgpack.packb(msgpack.unpackb(body) | {"protocol": 2})

    to_house, to_agent = AgentSocket.send, HouseSocket.send
    AgentSocket.send = lambda self, body: to_house(self, later(body))
    HouseSocket.send = lambda self, route, body: to_agent(self, route, later(body))


if __name__ == "__main__":
    match sys.argv.pop(1).split(":"):
        case ["send", phase]:
            before_sending(phase, die)
        case ["commit"]:
            from clearinghouse.service.ledger import Ledger

            before(Ledger, "store", lambda *arguments: arguments[-1].agreement and die())
        case ["outcome"]:
            before(os, "replace", lambda _, target: str(target).endswith("result.json") and die())
        case ["misbehave", kind]:
            misbehave(kind)
        case ["version"]:
            speak_version_two()
        case ["full", size] if size.isdigit():
            fill_disk(int(size))
        case ["full", phase]:
            before_sending(phase, fill_disk)
        case unknown:
            raise SystemExit(f"no such fault: {unknown}")
    main()
