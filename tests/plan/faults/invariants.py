"""What must hold whatever goes wrong. None of it uses the product's own checks of balance or cost."""

import contextlib
from decimal import Decimal
from unittest import mock

import numpy as np

from common.protocol.masking import Masks, to_fixed_point
from tests.plan.faults.village import grid_bill


def check_disks(ledger, disks):
    """Holds after every single action, so also wherever the power fails."""
    committed = ledger.agreement if ledger else None
    for name, disk in disks.items():
        if disk.agreement:
            assert committed, f"{name} holds an agreement that the house has not committed"
            assert disk.agreement.root == committed.root, f"{name} and the house hold different agreements"
            assert disk.result["agreement_root"] == committed.root
        elif committed and name in committed.terms.line_hashes:
            assert disk.result is None, f"{name} is bound, but has a stand-alone result"
            assert disk.pledge, f"{name} is bound, but has no record of signing"
            assert disk.pledge.root == committed.root, f"{name} is bound to something other than it stored"


def check_signers(agreements, disks, released):
    """What still holds when a ledger has gone back: nobody is bound twice, or told that it is free."""
    for agreement in agreements:
        assert agreement.root not in released, "a root that binds was released"
        for name in agreement.terms.line_hashes:
            disk = disks[name]
            held = disk.agreement or disk.pledge
            assert held and held.root == agreement.root, f"{name} is bound to something other than it stored"
            assert disk.agreement or disk.result is None, f"{name} is bound, but has a stand-alone result"


def with_every_line(agreement, disks):
    """The house holds no sealed line, and each is with its owner from before the signature."""
    if not agreement.terms.sealed:
        return agreement
    assert not agreement.lines, "the house holds a sealed line"
    held = {name: disks[name] for name in agreement.terms.members}
    lines = {
        name: disk.agreement.lines[name] if disk.agreement else disk.pledge.offer.line
        for name, disk in held.items()
    }
    return agreement.model_copy(update={"lines": lines})


def check_agreement(agreement, community):
    lines = agreement.lines
    assert sum(Decimal(repr(line.payment)) for line in lines.values()) == 0, "the money does not balance"
    losses = {frozenset(link.between): link.loss for link in community.links}
    lost_kw = np.zeros(24)
    for name, line in lines.items():
        for partner, kw in line.trades.items():
            assert np.abs(np.add(kw, lines[partner].trades.get(name, 0.0))).max() <= 1e-6
            lost_kw += losses.get(frozenset((name, partner)), 0.0) * np.maximum(kw, 0)
        assert np.abs(line.trade_kw).max() <= community.by_name[name].trade_limit_kw + 1e-6
        cost = grid_bill(name, line.trade_kw) + line.network_fee + line.payment
        assert cost <= grid_bill(name) + 1e-6, f"{name} is bound to a loss"
    total_kw = sum((np.array(line.trade_kw) for line in lines.values()), lost_kw)
    assert np.abs(total_kw).max() <= 3e-6, "the energy does not balance"


def check_result(name, result, agreement):
    """What the member's controller would follow is the committed line, or no trade at all."""
    entry, line = result["members"][name], agreement and agreement.lines.get(name)
    assert entry["trade_kw"] == (line.trade_kw if line else [0.0] * 24)
    assert entry["payment"] == (line.payment if line else 0.0)
    bill = grid_bill(name, entry["trade_kw"]) + entry["network_fee"] + entry["payment"]
    assert abs(entry["cost_final"] - bill) <= 1e-5


@contextlib.contextmanager
def watching_masks():
    """Yields every mask in use, found by subtracting the value from what was sent."""
    seen, hide = {}, Masks.hide

    def watched(self, values, request):
        hidden = hide(self, values, request)
        mask = (int.from_bytes(hidden, "little") - to_fixed_point(values)) % 2**128
        assert mask, "a value was sent unmasked"
        assert seen.setdefault(mask, values.tobytes()) == values.tobytes(), "one mask hid two values"
        return hidden

    with mock.patch.object(Masks, "hide", watched):
        yield seen
