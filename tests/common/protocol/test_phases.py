import numpy as np
import pytest

from common.errors import ProtocolError
from common.protocol import phases
from common.protocol.messages import to_bytes
from common.protocol.phases import Size

MESH_OF_FOUR = Size(slots=2, ports=1, partners=3, payees=3, mesh=True)
POOL = Size(slots=2, ports=1, partners=1, payees=1, mesh=False)


@pytest.mark.parametrize(
    ("phase", "size", "asked", "answered"),
    [
        (phases.TRADING, MESH_OF_FOUR, 12, 15),
        (phases.TRADING, POOL, 2, 7),
        (phases.FIRST_TRIMMING, POOL, 0, 4),
        (phases.TRIMMING, MESH_OF_FOUR, 6, 9),
        (phases.PAYMENT, MESH_OF_FOUR, 6, 7),
        (phases.DISCLOSURE, POOL, 0, 4),
    ],
)
def test_each_has_the_specified_length_and_packs_as_it_was_read(phase, size, asked, answered):
    for kind, length in ((phase.question, asked), (phase.answer, answered)):
        raw = to_bytes(np.arange(length, dtype=float))
        assert to_bytes(kind.read(raw, size).pack()) == raw
        with pytest.raises(ProtocolError, match=f"where {length} were due"):
            kind.read(raw + bytes(8), size)


def test_tables_go_row_by_row_and_before_the_single_numbers():
    bid = phases.TradeBid.unpack(np.arange(15.0), MESH_OF_FOUR)
    assert bid.proposals.tolist() == [[0, 1], [2, 3], [4, 5]]
    assert bid.sensitivities.tolist() == [[6, 7], [8, 9], [10, 11]]
    assert (bid.gain, bid.residual, bid.money_scale) == (12, 13, 14)
