import copy
import json
import math

import pytest

from common.errors import GridpactError
from common.protocol.agreement import commitment, consent, faults_of, load_agreement
from common.system.files import json_text
from gridpact.commands.verify import verify
from tests.plan.faults.lockstep import cleared
from tests.plan.faults.village import TOPOLOGIES, community_file, key_of


def variants(value):
    """The value after each single edit: the least change to a leaf, or an entry dropped or added."""
    if isinstance(value, dict):
        yield value | {"extra": next(iter(value.values()), 0.0)}
        for key, item in value.items():
            rest = {other: each for other, each in value.items() if other != key}
            yield from (rest, rest | {"hermit": item}, *(value | {key: each} for each in variants(item)))
    elif isinstance(value, list):
        yield from (value[1:], value + value[-1:], value[::-1])
        for place, item in enumerate(value):
            yield from ([*value[:place], each, *value[place + 1 :]] for each in variants(item))
    elif isinstance(value, str):
        yield from (value[:-1] + "01"[value.endswith("0")], value.upper(), value + "\ud800")
        yield from ("house", "trader", "other") if value in ("house", "trader", "other") else ()
    else:
        yield math.nextafter(value, math.inf) if isinstance(value, float) else value + 1
        yield -value


@pytest.mark.parametrize(
    ("topology", "holder"),
    [
        pytest.param(
            topology, holder, marks=[] if (topology, holder) == ("links", "farm") else pytest.mark.slow
        )
        for topology in TOPOLOGIES
        for holder in ("house", "farm", "hermit")
    ],
)
def test_every_single_edit_makes_a_copy_fail(tmp_path, topology, holder):
    day = cleared(topology)
    agreement = day.house.record.agreement if holder == "house" else day.agents[holder].outcome.agreement
    path, original = tmp_path / "agreement.json", json.dumps(agreement.model_dump(), sort_keys=True)

    def holds(text):
        path.write_text(text)
        try:
            return not faults_of(load_agreement(path), day.village.community)
        except GridpactError:
            return False

    edits = {json.dumps(edited, sort_keys=True) for edited in variants(agreement.model_dump())} - {original}
    assert holds(original)
    assert len(edits) > 150
    assert not [text for text in edits if holds(text)]


def test_a_members_copy_shows_nothing_of_the_others_lines():
    day = cleared("pool")
    text = json_text(day.agents["farm"].outcome.agreement.model_dump())
    for name, line in day.house.record.agreement.lines.items():
        assert (line.salt in text) == (name == "farm")
    assert list(day.agents["hermit"].outcome.agreement.lines) == []


@pytest.mark.parametrize(
    ("field", "fault"),
    [("payment", "payments do not sum to zero"), ("trade_kw", "trades do not sum to zero")],
)
def test_a_copy_that_everyone_signed_still_fails_if_it_does_not_balance(field, fault):
    day = cleared("pool")
    agreement = copy.deepcopy(day.house.record.agreement)
    line = agreement.lines["mill"].model_copy(update={field: {"payment": 1.0, "trade_kw": [1.0] * 24}[field]})
    agreement.lines["mill"], agreement.terms.line_hashes["mill"] = line, line.digest()
    root = agreement.terms.root()
    signed = {"root": root, "house_signature": key_of("house").sign(commitment(root)).hex()}
    signed["signatures"] = {name: key_of(name).sign(consent(root)).hex() for name in agreement.lines}
    (found,) = faults_of(agreement.model_copy(update=signed), day.village.community)
    assert fault in found


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"payment": ', '"payment": 1, "payment": ', "occurs twice"),
        ('"network_fee": 0.0', '"network_fee": NaN', "not a valid agreement"),
        ('"network_fee": 0.0', '"network_fee": 1' + "0" * 400, "not a valid agreement"),
        ('"network_fee": 0.0', '"network_fee": 0.5', "does not match its hash"),
        ('"format": 1', '"format": 4', "needs a newer gridpact"),
    ],
    ids=["repeated key", "nan", "huge", "fee", "newer"],
)
def test_the_command_passes_a_true_copy_and_says_what_is_wrong_with_another(
    tmp_path, capsys, old, new, complaint
):
    day, path = cleared("pool"), tmp_path / "agreement.json"
    roster, text = (
        community_file(day.village.community, tmp_path),
        json_text(day.house.record.agreement.model_dump()),
    )
    path.write_text(text)
    verify(path, roster)
    assert "signed by the house and all 3 traders.\nTrades and payments balance." in capsys.readouterr().out
    path.write_text(text.replace(old, new, 1))
    with pytest.raises(GridpactError, match=complaint):
        verify(path, roster)


def test_a_copy_does_not_verify_under_another_community_file():
    agreement = cleared("pool").house.record.agreement
    assert faults_of(agreement, cleared("bilateral").village.community) == [
        "it was made under a different community file"
    ]
