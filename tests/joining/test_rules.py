"""What a member takes up, from a house that holds its own key and as many new ones as it likes."""

import datetime as dt
import os

import pytest

from common.errors import InputError, ProtocolError
from common.market.community import parse_community
from common.protocol.changes import Act, Change, Enacted, Proposal, place_of
from common.protocol.keys import SecretKey
from common.protocol.membership import read_invitation, write_invitation
from common.system.roster import Roster
from common.system.timeline import Timeline

NAMES = ("anna", "bert", "cleo", "dirk")
KEYS = {name: SecretKey() for name in ("house", "emil", "spare", *NAMES)}
HEAD = 'name = "lane"  # ours\ntimezone = "UTC"\ncurrency = "EUR"\n'
HOUSE = f'[house]\naddress = "tcp://127.0.0.1:1"\npublic_key = "{KEYS["house"].public}"\n'
JUNE_3 = dt.date(2026, 6, 3)


def by_hand(*names, inline=False, more="", **other_keys):
    keys = KEYS | other_keys
    rows = [
        (f'name = "{name}"', "trade_limit_kw = 9", f'public_key = "{keys[name].public}"') for name in names
    ]
    if inline:
        text = (
            HEAD + "members = [\n" + "".join(f"  {{ {', '.join(row)} }},\n" for row in rows) + "]\n" + HOUSE
        )
    else:
        text = HEAD + HOUSE + "".join("[[members]]\n" + "\n".join(row) + "\n" for row in rows)
    return Roster(parse_community(text + more, "file"), text + more, "tcp://127.0.0.1:1")


def enacted(timeline, name, new, signers=(), *, forged=(), act=None, proof=None, signer="house", **terms):
    community = timeline.head.community
    member = community.by_name.get(name)
    fields = {
        "house": str(KEYS["house"].public),
        "name": name,
        "old_key": member and member.public_key,
        "new_key": new and str(KEYS[new].public),
        "trade_limit_kw": 9.0,
        "weight": None,
        "not_before": "2026-06-03",
        "salt": os.urandom(32).hex(),
    }
    change = Change(**fields | terms)
    consents = {each: change.consent(KEYS[each]) for each in signers}
    consents |= {each: change.consent(KEYS["spare"]) for each in forged}
    proposal = Proposal(change=change, proof=new and change.proof(KEYS[proof or new]), consents=consents)
    usual = {"root": change.root, "before": community.digest, "place": place_of(community, name)}
    deed = Act(**usual | {"first_day": "2026-06-03", "settles_until": None} | (act or {}))
    return Enacted(proposal=proposal, act=deed, house_signature=KEYS[signer].sign(deed.signed_bytes).hex())


@pytest.fixture
def timeline(tmp_path):
    return Timeline(by_hand(*NAMES), tmp_path)


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize(
    ("change", "names", "keys"),
    [
        (("emil", "emil", NAMES[:3]), (*NAMES, "emil"), {}),
        (("bert", None, ["bert"]), ("anna", "cleo", "dirk"), {}),
        (("bert", None, ["anna", "dirk"]), ("anna", "cleo", "dirk"), {}),
        (("bert", "spare", ["bert"]), NAMES, {"bert": KEYS["spare"]}),
        (("bert", "spare", ["anna", "cleo"]), NAMES, {"bert": KEYS["spare"]}),
    ],
)
def test_a_change_gives_the_file_that_one_would_write_by_hand_from_its_day_and_after_a_restart(
    tmp_path, inline, change, names, keys
):
    before = by_hand(*NAMES, inline=inline)
    first = Timeline(before, tmp_path)
    first.take_up(enacted(first, *change))
    for timeline in (first, Timeline(before, tmp_path)):
        assert timeline.on(JUNE_3 - dt.timedelta(1)).text == before.text
        assert timeline.on(JUNE_3).community.digest == by_hand(*names, **keys).community.digest
    assert "# ours" in (tmp_path / "roster" / "community.toml").read_text()


THREE = NAMES[:3]
TRIES = {
    "adds its own": (("emil", "emil"), {}, "0 of the members have consented, and it takes 3"),
    "has only half": (("emil", "emil", NAMES[:2]), {}, "2 of the members"),
    "counts the newcomer": (("emil", "emil", ["emil", "house", "anna", "bert"]), {}, "2 of the members"),
    "forges consents": (("emil", "emil"), {"forged": NAMES}, "0 of the members"),
    "swaps a key": (("bert", "spare"), {"forged": ["bert"]}, "0 of the members"),
    "swaps a key with one helper": (("bert", "spare", ["anna"]), {}, "it takes 2"),
    "names its own as the old key": (
        ("bert", "emil"),
        {"forged": ["bert"], "old_key": str(KEYS["spare"].public)},
        "with another key",
    ),
    "removes a neighbour": (("bert", None), {"forged": ["bert"]}, "0 of the members"),
    "seats a newcomer elsewhere": (("emil", "emil", THREE), {"act": {"place": 1}}, "moves a member"),
    "lists a key that nobody proved": (("emil", "emil", THREE), {"proof": "spare"}, "has not signed"),
    "lists a member's key twice": (("emil", "anna", THREE), {}, "same public_key"),
    "starts early": (("emil", "emil", THREE), {"act": {"first_day": "2026-06-02"}}, "another day"),
    "uses old consents": (("emil", "emil", THREE), {"act": {"first_day": "2026-07-04"}}, "another day"),
    "keeps a leaver": (("bert", None, ["bert"]), {"act": {"settles_until": "2027-06-03"}}, "too long"),
    "takes another house's": (("emil", "emil", THREE), {"house": str(KEYS["spare"].public)}, "another house"),
    "is not the house": (("emil", "emil", THREE), {"signer": "anna"}, "house has not signed"),
}


@pytest.mark.parametrize("attempt", TRIES)
def test_a_member_refuses_a_house_that(timeline, tmp_path, attempt):
    arguments, options, complaint = TRIES[attempt]
    with pytest.raises(ProtocolError, match=complaint):
        timeline.take_up(enacted(timeline, *arguments, **options))
    assert timeline.head.text == by_hand(*NAMES).text
    assert not list(tmp_path.iterdir())


def test_consents_do_not_carry_over_to_another_key_or_a_second_time(timeline):
    honest = enacted(timeline, "emil", "emil", THREE)
    own = enacted(timeline, "emil", "spare", salt=honest.change.salt)
    with pytest.raises(ProtocolError, match="0 of the members"):
        timeline.take_up(
            own.model_copy(update={"proposal": own.proposal.with_consents(honest.proposal.consents)})
        )
    timeline.take_up(honest)
    timeline.take_up(enacted(timeline, "emil", None, ["emil"]))
    with pytest.raises(ProtocolError, match="made before"):
        timeline.take_up(honest)
    with pytest.raises(ProtocolError, match="was a member's name"):
        timeline.take_up(enacted(timeline, "Emil", "spare", THREE))


def test_leavers_settle_in_their_places_for_everyone_whatever_copy_it_started_from(timeline, tmp_path):
    for name in ("bert", "anna"):
        timeline.take_up(enacted(timeline, name, None, [name], act={"settles_until": "2026-06-30"}))
    timeline.take_up(enacted(timeline, "emil", "emil", ["cleo", "dirk"]))
    for each in (timeline, Timeline(by_hand("cleo", "dirk", "emil"), tmp_path)):
        assert each.on(JUNE_3).community.names == ("cleo", "dirk", "emil")
        assert each.settling_on(JUNE_3).community.digest == by_hand(*NAMES, "emil").community.digest
        assert each.settling_on(dt.date(2026, 7, 1)).community.names == ("cleo", "dirk", "emil")
        assert each.code(JUNE_3) == timeline.code(JUNE_3)


def test_a_newcomer_is_not_given_other_neighbours_by_way_of_a_made_up_past(tmp_path):
    past = Timeline(by_hand(*NAMES), None)
    past.take_up(enacted(past, "emil", "emil", THREE))
    far = {"act": {"first_day": "2030-01-01"}, "not_before": "2030-01-01"}
    past.take_up(enacted(past, "emil", None, ["emil"], **far))
    Timeline(by_hand(*NAMES), tmp_path).inherit(past.changes)
    assert Timeline(by_hand(*NAMES), tmp_path).settling_on(JUNE_3).community.names == NAMES

    # A made-up leaver would take part in settling, so the code that people compare must show it.
    ghost = enacted(past, "emil", None, old_key=str(KEYS["emil"].public), act={"settles_until": "2026-06-30"})
    Timeline(by_hand(*NAMES), tmp_path).inherit([ghost])
    assert Timeline(by_hand(*NAMES), tmp_path).code(JUNE_3) != Timeline(by_hand(*NAMES), None).code(JUNE_3)


def test_a_leaver_takes_its_links_along():
    links = '[[links]]\nbetween = ["anna", "bert"]\n', '[[links]]\nbetween = ["anna", "cleo"]\n'
    timeline = Timeline(by_hand(*THREE, more="".join(links)), None)
    timeline.take_up(enacted(timeline, "bert", None, ["bert"]))
    assert timeline.head.community.digest == by_hand("anna", "cleo", more=links[1]).community.digest


def test_a_file_that_is_edited_by_hand_rules_as_it_stands(timeline, tmp_path):
    timeline.take_up(enacted(timeline, "emil", "emil", THREE))
    edited = Timeline(by_hand(*THREE), tmp_path)
    assert (edited.on(JUNE_3).community.names, edited.passed_over) == (THREE, ["emil"])


def test_an_invitation_survives_broken_lines_and_no_other_damage():
    parts = "tcp://house.example.org:5555", KEYS["house"].public, KEYS["spare"]
    text = write_invitation(*parts)
    assert read_invitation(f" {text[:70]}\n  {text[70:]}\n") == parts
    for damaged in ("", text[:-1], text + "A", text[:90] + text[91:], text.swapcase(), str(parts[1]), "é"):
        with pytest.raises(InputError, match="not a whole invitation"):
            read_invitation(damaged)
