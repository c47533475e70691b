"""`init` and `check`, and the community file."""

import datetime as dt
import shlex

import pytest

from common.errors import InputError
from common.market.community import cautions, load_community, parse_community
from common.market.slots import Day
from common.system.files import csv_text, folder_name
from gridpact.report.terminal import print_result
from tests.agents.site.building import site
from tests.plan.market.bars import Case
from tests.processes import errors, gridpact

HEAD = 'name = "Växjö 東"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n'


def members(*names):
    return "".join(
        f'[[members]]\nname = "{name}"\ntrade_limit_kw = 10\nsite = "{name}.toml"\n' for name in names
    )


def test_init_writes_a_pool_whose_printed_commands_work_and_never_overwrites(tmp_path):
    printed = gridpact("init", "my pilot", cwd=tmp_path).stdout
    assert "masked sums" in printed
    assert load_community(tmp_path / "my pilot" / "community.toml").is_pool
    check, run = (shlex.split(line)[1:] for line in printed.splitlines() if line.startswith("  gridpact"))
    assert "no faults" in gridpact(*check, cwd=tmp_path).stdout
    assert "Trading saves" in gridpact(*run, cwd=tmp_path).stdout
    (tmp_path / "my pilot" / "farm.toml").write_text("mine")
    assert "overwritten" in errors(gridpact("init", "my pilot", cwd=tmp_path, expect=2).stderr)
    assert (tmp_path / "my pilot" / "farm.toml").read_text() == "mine"


def test_check_reports_the_faults_of_the_community_and_of_every_site_in_one_go(tmp_path):
    (tmp_path / "community.toml").write_text(
        HEAD + '[market]\ntopolgy = "pool"\n' + members("a", "b", "c", "A")
    )
    grid = "[grid]\nimport_limit_kw = 5\nexport_limit_kw = 5\nbuy_price = 0.3\nsell_price = 0.1\n"
    (tmp_path / "a.toml").write_text(grid + '[[loads]]\nname = "x"\npower_kw = 8\n')
    (tmp_path / "b.toml").write_text(grid.replace("sell_price", "sel_price"))
    (tmp_path / "c.toml").write_text("[grid")
    problems = errors(gridpact("check", tmp_path / "community.toml", "--date", "2026-06-01", expect=2).stderr)
    for part in (
        "did you mean 'topology'?",
        "two members are named 'A'",
        "00:00",
        "did you mean 'sell_price'?",
        "c.toml is not valid TOML",
    ):
        assert part in problems


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_community_file_means_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = HEAD + members("農場", "مزرعة")
    (tmp_path / "c.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    community = load_community(tmp_path / "c.toml")
    assert (community.name, community.names) == ("Växjö 東", ("農場", "مزرعة"))
    assert community.digest == parse_community(text, "").digest


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + members("a", "a"), "two members are named 'a'"),
        (HEAD.replace("Berlin", "Berlinn") + members("a"), "did you mean 'Europe/Berlin'?"),
        (HEAD + "slot_minutes = 7\n" + members("a"), "slot_minutes: found 7"),
        (HEAD + members("a").replace("10", "nan"), r"members\['a'\].trade_limit_kw is nan"),
        (HEAD + members("a").replace("10", '"10"'), "should be a valid number"),
        (HEAD + members("a").replace("[[members]]", "[members]"), "double brackets"),
        (HEAD + members("a\\nb"), "control character"),
        (HEAD + '[market]\nsharing = "weights"\n' + members("a"), "weight is missing"),
        (HEAD + members("a", "bob") + '[[links]]\nbetween = ["a", "bop"]', "did you mean 'bob'?"),
        (
            HEAD + '[market]\ntopology = "pool"\n' + members("a", "b") + '[[links]]\nbetween = ["a", "b"]',
            "a pool has no links",
        ),
        (HEAD + members(*map(str, range(201))), "a bilateral market takes 1 to 200"),
        (HEAD + "slot_minutes =\u00a060\n", "no-break space"),
        (HEAD + "[market]\nfee_per_kwh = 0,02\n", "a decimal point"),
        (HEAD + "[market]\ntopology = “pool”\n", "straight"),
        (HEAD + members("C:\\Users"), "single quotes"),
        (HEAD + "format = 2\n" + members("a"), "format is 2"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_faulty_community_file_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_community(text, "community.toml")


def test_a_pool_of_two_is_warned_that_each_can_infer_the_other():
    pool = HEAD + '[market]\ntopology = "pool"\n'
    assert "each member can infer" in cautions(parse_community(pool + members("a", "b"), ""))[0]
    assert cautions(parse_community(pool + members("a", "b", "c"), "")) == []


def test_a_day_whose_midnight_is_skipped_starts_at_one():
    day = Day(dt.date(2024, 9, 8), "America/Santiago")
    assert (day.slots, day.label(0)) == (23, "01:00")


def test_folder_names_are_harmless_and_distinct():
    names = ["..", "a/b", "a%2Fb", "a\\b", "NUL", "c:", "-rf", "東" * 64, "東" * 63 + "西", "farm"]
    folders = list(map(folder_name, names))
    assert len(set(folders)) == len(names)
    assert not any(set(folder) & set("/\\:.") or len(folder.encode()) > 120 for folder in folders)
    assert (folders[4], folders[-1]) == ("%4EUL", "farm")


def test_csv_text_defuses_formulas_and_leaves_negative_numbers():
    assert csv_text([["=1", " @x", "-a", -1.5]]) == "'=1,' @x,'-a,-1.5\n"


@pytest.mark.parametrize(("sun", "has_percentage"), [(5, True), (50, False)])
def test_a_percentage_is_printed_only_where_every_cost_alone_is_a_cost(capsys, sun, has_percentage):
    print_result(Case.of({"a": site(load=4, sun=[0] * 12 + [sun] * 12), "b": site(load=3)}).clear())
    assert ("%" in capsys.readouterr().out) == has_percentage
