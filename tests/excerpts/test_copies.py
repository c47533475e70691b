"""What an excerpt holds, and that nothing in it can be changed."""

import hashlib
import json

import msgpack
import pytest

from common.protocol.agreement import faults_of, parse_agreement
from common.protocol.messages import encode
from common.protocol.settlement import Settlement, faults_of_settlement
from tests.common.protocol.test_specification import hashed, in_order
from tests.excerpts.pools import DAYS, community_of, plain_trader, roles, told
from tests.sealed.pool import METERED, Pool
from tests.sealed.test_bills import command

FILES = "agreement.json", "settlement-1.json"


def held(pool, name, file):
    return json.loads((pool.of(name) / DAYS[0] / file).read_text())


def faults(pool, file, data):
    if file == "agreement.json":
        return faults_of(parse_agreement(json.dumps(data).encode(), file), community_of(pool))
    return faults_of_settlement(Settlement.model_validate(data), community_of(pool))


@pytest.mark.parametrize("file", FILES)
def test_witnesses_hold_the_whole_and_the_others_only_their_rows_and_the_witnesses(pool, file):
    (witnesses, others), whole = roles(pool), held(pool, "house", file)
    assert whole["terms"]["panel"]["witnesses"] == witnesses and whole["terms"]["members"] == pool.names
    for name in pool.names:
        copy = held(pool, name, file)
        assert copy["root"] == whole["root"] and faults(pool, file, copy) == []
        if name in others:
            assert set(copy["terms"]["members"]) == {name, *witnesses} >= copy["signatures"].keys()
        else:
            assert (copy["terms"], copy["signatures"]) == (whole["terms"], whole["signatures"])


@pytest.mark.parametrize("file", FILES)
def test_the_root_follows_from_the_whole_and_from_an_excerpt_as_documented(pool, file):
    def joined(left, right):
        return hashlib.sha256(b"gridpact node 1" + left + right).digest()

    def leaf(terms, name):
        seat, sealed = terms["members"].index(name), terms.get("sealed", {})
        rest = [sealed[key][seat] for key in ("seals", "readings") if key in sealed]
        return hashed("gridpact row 1", [name, True, terms["line_hashes"].get(name), *rest])

    whole, name = held(pool, "house", file), plain_trader(pool)
    terms, excerpt = whole["terms"], held(pool, name, file)["terms"]
    level = [leaf(terms, each) for each in sorted(pool.names)]
    while len(level) > 1:
        level += [bytes(32)] * (len(level) % 2)
        level = list(map(joined, level[::2], level[1::2]))
    node, place = leaf(excerpt, name), excerpt["branch"]["place"]
    for other in map(bytes.fromhex, excerpt["branch"]["hashes"]):
        node, place = joined(other, node) if place % 2 else joined(node, other), place // 2
    assert node == level[0]

    witnesses = roles(pool)[0]
    seats = [seat for seat, each in enumerate(terms["members"]) if each in witnesses]
    terms["members"] = [terms["members"][seat] for seat in seats]
    terms["line_hashes"] = {each: text for each, text in terms["line_hashes"].items() if each in witnesses}
    for key in terms.get("sealed", {}).keys() & {"seals", "readings"}:
        terms["sealed"][key] = [terms["sealed"][key][seat] for seat in seats]
    assert list(terms)[-1] == "panel" and list(terms["panel"]) == ["absent", "witnesses", "members", "lines"]
    content = in_order(terms, " ".join(terms), ["line_hashes"]) | {"top": node.hex()}
    purpose, version = ("root", 3) if file == "agreement.json" else ("settlement", 4)
    assert (hashed(f"gridpact {purpose} 1", content).hex(), version) == (whole["root"], whole["format"])


def drop_a_witness(copy):
    terms = copy["terms"]
    name = next(each for each in terms["panel"]["witnesses"] if each in terms["line_hashes"])
    seat = terms["members"].index(name)
    del terms["members"][seat], terms["line_hashes"][name], copy["signatures"][name]
    for key in terms.get("sealed", {}).keys() & {"seals", "readings"}:
        del terms["sealed"][key][seat]


def set_in(table, key, value):
    table[key] = value


def a_witness(copy):
    return next(name for name in copy["terms"]["panel"]["witnesses"] if name in copy["signatures"])


CHANGES = {
    "its own hash": lambda copy: set_in(copy["terms"]["line_hashes"], *copy["lines"], "a" * 64),
    "its own payment": lambda copy: set_in(*copy["lines"].values(), "payment", 0.0),
    "a witness's hash": lambda copy: set_in(copy["terms"]["line_hashes"], a_witness(copy), "a" * 64),
    "a witness's signature": lambda copy: set_in(copy["signatures"], a_witness(copy), "a" * 128),
    "no witness's signature": lambda copy: copy["signatures"].pop(a_witness(copy)),
    "no witness's row": drop_a_witness,
    "one more row": lambda copy: set_in(copy["terms"]["line_hashes"], "stranger", "a" * 64),
    "a row twice": lambda copy: copy["terms"]["members"].append(copy["terms"]["members"][0]),
    "another branch": lambda copy: set_in(copy["terms"]["branch"]["hashes"], -1, "a" * 64),
    "a shorter branch": lambda copy: copy["terms"]["branch"]["hashes"].pop(),
    "another place": lambda copy: set_in(
        copy["terms"]["branch"], "place", copy["terms"]["branch"]["place"] ^ 1
    ),
    "another's branch": lambda copy: set_in(copy["terms"]["branch"], "member", a_witness(copy)),
    "no branch": lambda copy: copy["terms"].pop("branch"),
    "no panel": lambda copy: copy["terms"].pop("panel"),
    "another count": lambda copy: set_in(copy["terms"]["panel"], "members", 4),
    "an absence": lambda copy: set_in(copy["terms"]["panel"], "absent", "01"),
    "another price": lambda copy: set_in(copy["terms"]["price_per_kwh"], 0, 9.0),
    "an earlier format": lambda copy: set_in(copy, "format", 1),
}


@pytest.mark.parametrize("file", FILES)
def test_an_excerpt_that_was_changed_does_not_verify(pool, file):
    for label, change in CHANGES.items():
        change(copy := held(pool, plain_trader(pool), file))
        assert faults(pool, file, copy), label


@pytest.mark.parametrize("file", FILES)
def test_a_whole_copy_cannot_gain_a_row_that_the_root_does_not_cover(pool, file):
    copy = held(pool, "house", file)
    copy["terms"]["members"].insert(0, plain_trader(pool))
    for key in copy["terms"].get("sealed", {}).keys() & {"seals", "readings"}:
        copy["terms"]["sealed"][key].insert(0, copy["terms"]["sealed"][key][0])
    assert faults(pool, file, copy)[0].endswith(("not those of its group", "the rows that it counts"))


@pytest.mark.parametrize("file", FILES)
def test_verify_claims_of_an_excerpt_only_what_it_shows(pool, file):
    def printed(name):
        return command(
            "verify", pool.of(name) / DAYS[0] / file, pool.house / DAYS[0] / "community.toml"
        ).stdout

    witnesses, excerpt = roles(pool)[0], printed(plain_trader(pool))
    assert excerpt.startswith("Valid excerpt:") and f"held by the house, {', '.join(witnesses)}" in excerpt
    assert "prove" not in excerpt and "sum to zero" not in excerpt and "payments balance" not in excerpt
    assert printed(witnesses[0]).startswith("Valid: ")


def test_an_invitation_names_nobody(pool):
    assert [(each.members, each.absent) for each in told(pool, "mill", "invite")] == [([], "")] * 2


def test_a_community_without_the_key_has_none_of_its_fields_on_the_wire_or_on_disk(tmp_path):
    pool = Pool(tmp_path, "open", METERED)
    assert (pool.clear(DAYS[0]).format, pool.settle(DAYS[0]).format) == (1, 1)
    stored = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    for raw in (*stored, *(encode(each) for _, _, each in pool.wire)):
        for key in ("panel", "branch", "absent", "copies"):
            assert msgpack.packb(key) not in raw and json.dumps(key).encode() not in raw
    assert [each.members for each in told(pool, "mill", "invite")] == [pool.names] * 2
