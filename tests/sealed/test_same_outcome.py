"""Whatever runs a day comes to the same figures with sealed contracts as with open ones."""

import numpy as np
import pytest

import gridpact
from clearinghouse.plan.drafting import round_payments
from clearinghouse.rounds.sealing import _find_cutoff
from common.market.community import load_community
from common.market.rounding import Claim
from common.protocol.phases import Size
from gridpact.local.memory import clear_in_memory
from tests import processes
from tests.pilot.pilot import piloting
from tests.plan.faults.village import community_of
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community

FIGURES = "trading", "trade_kw", "payment", "schedule", "cost_alone"
DATE = "2026-06-01"


def assert_alike(**arguments):
    results = []
    for contracts in ("open", "sealed"):
        case = Case.of(**arguments, topology="pool", contracts=contracts)
        results.append(clear_in_memory(case.community, case.day, case.sites))
    assert results[0]["status"] == results[1]["status"] == "agreed" and not results[1]["left_out"]
    for expected, found in zip(*(each["members"].values() for each in results), strict=True):
        assert [found[key] for key in FIGURES] == [expected[key] for key in FIGURES]
        assert found["network_fee"] == pytest.approx(expected["network_fee"], rel=1e-14)
    return results[1]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))]
)
def test_a_random_community_has_the_same_lines(seed):
    sharing, (power, money) = (
        ("equal", "volume", "market")[seed % 3],
        [(1, 1), (1e3, 1), (1e-2, 1), (1, 1e3)][seed % 4],
    )
    charges = {"vat_percent": 20, "buyer_per_kwh": 0.01 * money} if seed % 2 else None
    assert_alike(**ordinary_community(seed, power, money), sharing=sharing, charges=charges)


def site(net_kw):
    grid = {"import_limit_kw": 99, "export_limit_kw": 99, "buy_price": 0.3, "sell_price": 0.1}
    kind, key = ("loads", "power_kw") if net_kw > 0 else ("renewables", "available_kw")
    return {"grid": grid, kind: [{"name": "it", key: abs(net_kw)}]}


@pytest.mark.parametrize(
    "net_kw", [[3], [3, 4, 5], [-7, 1, 1, 1, 1, 1, 1]], ids=["alone", "no trade", "equal members"]
)
def test_so_has_a_day_at_the_edges(net_kw):
    result = assert_alike(sites={f"m{9 - at}": site(kw) for at, kw in enumerate(net_kw)})
    assert any(each["trading"] for each in result["members"].values()) == (min(net_kw) < 0)


@pytest.mark.parametrize("size", [2, 7, 300])
@pytest.mark.parametrize("kind", ["spread", "tied", "capped"])
def test_counting_finds_the_ticks_that_an_open_house_hands_out(size, kind):
    rng, names = np.random.default_rng(size), [f"m{number}" for number in range(size)]
    exact = rng.normal(0, 5, size) if kind != "tied" else np.full(size, 1.00003)
    exact[0] -= exact.sum()
    room = np.where(np.arange(size) == 0, size + 1, 0 if kind == "capped" else 1)
    payments, ceilings = (
        dict(zip(names, each, strict=True)) for each in (exact, (np.floor(exact * 1e4) + room) / 1e4)
    )
    claims = {
        name: Claim(payments[name], ceilings[name], rank, size) for rank, name in enumerate(sorted(names))
    }
    lost = sum(claim.lost for claim in claims.values())
    search = _find_cutoff(community_of(dict.fromkeys(names, 1), "pool"), lost, [], {"": Size.settling(0)})
    with pytest.raises(StopIteration) as found:
        poll = next(search)
        while True:
            poll = search.send({"": sum(claim.served(poll.values[""]) for claim in claims.values())})
    rounded = {
        name: claim.rounded_down + claim.served(np.array(found.value.value)) for name, claim in claims.items()
    }
    assert rounded == round_payments(payments, ceilings) and sum(rounded.values()) == 0


@pytest.fixture
def starters(tmp_path):
    """The community of `init`, which is sealed, and the same with open contracts. Both settle on meters."""
    processes.gridpact("init", tmp_path)
    sealed = tmp_path / "community.toml"
    sealed.write_text(sealed.read_text().replace('# settlement = "metered"', 'settlement = "metered"'))
    (tmp_path / "open.toml").write_text(sealed.read_text().replace('contracts = "sealed"', ""))
    return tmp_path / "open.toml", sealed


def test_the_api_clears_the_sealed_pool_that_init_writes(starters):
    expected, found = (gridpact.clear_day(gridpact.load_community(path), DATE) for path in starters)
    assert load_community(starters[1]).is_sealed and not load_community(starters[0]).is_sealed
    assert found.saving == expected.saving > 0


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "study", "replay"])
def test_a_command_prints_the_same(starters, tmp_path, command):
    days = ["--date", DATE] if command == "run" else ["--from", DATE, "--to", "2026-06-03"]
    expected, found = (
        processes.gridpact(command, path, *days, "--out", tmp_path / path.stem).stdout for path in starters
    )
    assert found == expected != ""


@pytest.mark.slow
def test_a_service_that_runs_unmasked_says_so_at_its_start(tmp_path):
    with piloting(tmp_path) as pilot:
        pilot.start_all()
        assert all("this market runs unmasked" in pilot.log(name) for name in pilot.keys)
