"""Hand-worked days. Unless a test says otherwise the tariff buys at 0.30 and sells at 0.10."""

import copy
import datetime as dt
import inspect
import json

import pytest

from common.market.slots import Day
from gridpact.commands.series import series
from gridpact.commands.settle import settle as settle_command
from tests.processes import errors

GRID = "[grid]\nimport_limit_kw = 100\nexport_limit_kw = 100\nbuy_price = 0.3\nsell_price = 0.1\n"


class Case:
    """The plan buys 10 kW and 2 more from the grid in the first slot, and sells 4 kW in the second."""

    def __init__(self, folder, command, date="2026-03-02", slot_minutes=60):
        self.folder, self.command = folder, command
        day = Day(dt.date.fromisoformat(date), "Europe/Berlin", slot_minutes)
        self.slots = [start.isoformat() for start in day.starts]
        self.member = {
            "trade_kw": self.padded(10, -4),
            "payment": 1.2,
            "network_fee": 0.07,
            "cost_operating": 99.0,  # holds wear and discomfort, which no meter shows
            "schedule": {"import_kw": self.padded(2), "export_kw": self.padded()},
            "inputs": {"buy_price": [0.3] * day.slots, "sell_price": [0.1] * day.slots},
        }
        self.result = {"format": 1, "community": "pilot", "date": date, "timezone": "Europe/Berlin"}
        self.result |= {"slot_minutes": slot_minutes, "currency": "EUR", "status": "agreed"}
        self.result |= {"slots": self.slots, "members": {"farm": self.member}}
        self.site, self.site_name = GRID, "site.toml"
        self.meter(kW=[12, -4])

    def padded(self, *values):
        return [*values, *[0] * (len(self.slots) - len(values))]

    def meter(self, file="meter.csv", **columns):
        table = zip(self.slots, *(self.padded(*values) for values in columns.values()), strict=True)
        lines = [",".join(map(str, row)) for row in [("time", *columns), *table]]
        (self.folder / file).write_text("\n".join(lines))

    def run(self, *more, expect=0):
        result, site = self.folder / "result.json", self.folder / self.site_name
        result.write_text(json.dumps(self.result))
        site.write_text(self.site)
        files = result, "--site", site, "--meter", self.folder / "meter.csv"
        return self.command("settle", *files, *more, expect=expect)

    def settled(self, *more):
        return json.loads(self.run("--json", *more).out)

    def refusal(self, *more):
        printed = self.run("--json", *more, expect=2)
        assert printed.out == ""
        return errors(printed.err)


@pytest.fixture
def case(tmp_path, command):
    return Case(tmp_path, command)


def near(**expected):
    return {key: pytest.approx(value, abs=1e-12) for key, value in expected.items()}


def has(document, **expected):
    assert {key: document[key] for key in expected} == near(**expected)


def test_a_day_that_follows_its_plan_costs_what_was_planned(case):
    settled = case.settled()
    for bill in (settled, settled["plan"]):
        has(bill, grid_cost=0.6, payment=1.2, network_fee=0.07, total=1.87, saving=1.33)
    has(settled["no_trades"], grid_cost=3.2, payment=0, network_fee=0, total=3.2)
    assert settled["notes"] == []


def test_a_bad_forecast_turns_a_planned_gain_into_a_loss(case):
    # Of 10 kWh bought, 7 are spilled at 0.10; of 4 sold, 3 must be bought at 0.30.
    case.meter(kW=[3, -1])
    settled = case.settled()
    has(settled, grid_cost=0.2, total=1.47, import_kwh=3, export_kwh=7, saving=0.8 - 1.47)
    assert settled["grid_kw"][:3] == [-7, 3, 0]
    text = case.run().out
    assert "the trades lost 0.67 EUR" in text and "would have saved 1.33 EUR" in text
    assert "0.40 EUR less than planned" in text


@pytest.mark.parametrize(("date", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_quarter_hours_of_energy_are_settled_across_a_clock_change(tmp_path, command, date, hours):
    case = Case(tmp_path, command, date, 15)
    case.meter(kWh=[5] * 4 * hours)
    has(case.settled(), grid_cost=0.3 * (20 * hours - 2.5 + 1))


def test_each_slot_has_its_own_price_even_a_negative_one(case):
    case.site = GRID.replace("0.3", str([-0.05, *[0.3] * 23])).replace("0.1\n", f"{[0.1, -0.2, *[0] * 22]}\n")
    case.meter(kW=[12, -9])
    settled = case.settled()
    has(settled, grid_cost=2 * -0.05 + 5 * 0.2)
    has(settled["plan"], grid_cost=2 * -0.05)
    assert "not those that 'farm' planned with" in settled["notes"][0]


def test_only_the_rise_of_the_peak_is_charged_and_on_the_grids_share_alone(case):
    case.site += "peak_price_per_kw = 2\npeak_so_far_kw = 3\n"
    case.meter(kW=[15, -4])
    settled = case.settled()
    has(settled, peak_cost=4, grid_cost=1.5 + 4)
    has(settled["plan"], peak_cost=0, grid_cost=0.6)
    has(settled["no_trades"], peak_cost=24, total=4.5 - 0.4 + 24)


def test_a_peak_outside_the_window_is_not_charged(case):
    case.site += f"peak_price_per_kw = {[0, 2, *[0] * 22]}\n"
    case.meter(kW=[15, 4])
    has(case.settled()["no_trades"], peak_cost=2 * 4)


def test_forecast_files_that_have_gone_do_not_matter(case):
    case.site = GRID.replace("100", '{ file = "limits.csv" }')
    case.site += '[[loads]]\nname = "barn"\npower_kw = { file = "forecast.csv" }\n'
    has(case.settled(), total=1.87)


def test_prices_that_have_gone_are_taken_from_the_result_only_when_asked(case):
    case.site = GRID.replace("0.3", '{ file = "prices.csv" }')
    assert "prices.csv" in case.refusal() and "--planned-prices" in case.refusal()
    has(case.settled("--planned-prices"), total=1.87)


def test_a_misspelt_charge_is_refused_rather_than_left_out(case):
    case.site += "peak_price_kw = 2\n"
    assert "peak_price_per_kw" in case.refusal()


@pytest.mark.parametrize("sign", [1, -1])
def test_separate_import_and_export_are_netted_in_each_slot(case, sign):
    case.meter(in_kW=[13, 0], out_kW=[sign, 4 * sign])
    has(case.settled("--column", "in_kW", "--export-column", "out_kW"), total=1.87)


def test_export_may_have_its_own_file_or_its_own_rows(case):
    case.meter(kW=[12])
    case.meter("export.csv", kW=[0, 4])
    has(case.settled("--export-meter", case.folder / "export.csv"), total=1.87)
    flows = {"in": case.padded(12), "out": case.padded(0, 4)}
    lines = [f"{at},{way},{kw[n]}" for way, kw in flows.items() for n, at in enumerate(case.slots)]
    (case.folder / "meter.csv").write_text("\n".join(["time,register,kW", *lines]))
    has(case.settled("--where", "register=in", "--export-where", "register=out"), total=1.87)


def test_export_is_not_taken_from_a_net_flow_or_from_itself(case):
    case.meter(net_kW=[12, -4], out_kW=[0, 4])
    assert "leave out the --export" in case.refusal("--column", "net_kW", "--export-column", "out_kW")
    assert "same series" in case.refusal("--column", "out_kW", "--export-column", "out_kW")


@pytest.mark.parametrize(
    ("kw", "words"),
    [
        ([], "no flow all day"),
        ([-12, 4], "--scale -1"),
        ([12000, -4000], "--unit"),
        ([12], "--export-column"),
    ],
)
def test_a_meter_that_looks_misread_gets_a_warning(case, kw, words):
    case.meter(kW=kw)
    assert words in case.run().err


def test_a_dead_meter_is_refused_by_slot_and_a_short_gap_can_be_filled(case):
    case.meter(kW=[12, -4, 0, 0, 0, ""])
    refusal = case.refusal()
    assert "05:00" in refusal and "--fill-gaps-minutes" in refusal and "no other member" in refusal
    settled = case.settled("--fill-gaps-minutes", 60)
    has(settled, total=1.87)
    assert "filled at 05:00" in settled["notes"][0]


def test_the_member_of_a_merged_result_is_told_by_its_site_file_or_asked_for(case):
    other = case.result["members"]["mill"] = copy.deepcopy(case.member) | {"payment": -1.2}
    assert "give --name" in case.refusal()
    assert "did you mean 'mill'" in case.refusal("--name", "mil")
    has(case.settled("--name", "mill"), payment=-1.2)
    case.site_name = "mill.toml"
    assert case.settled()["member"] == "mill"
    other["schedule"]["batteries"] = {"store": {}}
    assert "give --name" in case.refusal()  # named as one, and made like the other
    case.site_name = "site.toml"
    assert case.settled()["member"] == "farm"
    case.site += '[[batteries]]\nname = "store"\n'
    assert case.settled()["member"] == "mill"


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda case: case.member["trade_kw"].pop(), "23 values for 24 slots"),
        (lambda case: case.member.update(payment=float("nan")), "payment"),
        (lambda case: case.member.pop("schedule"), "schedule is missing"),
        (lambda case: case.result.update(date="2026-03-03"), "slots are not those of 2026-03-03"),
        (lambda case: case.result.update(timezone="Mars"), "unknown time zone"),
        (lambda case: case.result.update(format=2), "newer gridpact"),
        (lambda case: case.result.pop("members"), "is not a result"),
        (lambda case: setattr(case, "site", 'name = "pilot"'), "no [grid]"),
        (lambda case: case.meter(kW=[1e300]), "meter.csv"),
    ],
)
def test_a_damaged_or_wrong_file_is_refused(case, damage, words):
    damage(case)
    assert words in case.refusal()


def test_settle_has_every_reading_option_of_series():
    from_the_result = {"file", "date", "timezone", "slot_minutes"}
    wanted = inspect.signature(series).parameters.keys() - from_the_result
    assert wanted <= inspect.signature(settle_command).parameters.keys()


@pytest.mark.parametrize(("still_from", "warned"), [(9, True), (22, False)])
def test_a_counter_that_freezes_gets_a_warning(case, still_from, warned):
    case.member["schedule"]["import_kw"], case.member["trade_kw"] = [2] * 24, case.padded()
    stamps = [*case.slots, "2026-03-03T00:00:00+01:00"]
    lines = (f"{stamp},{100 + 2 * min(hour, still_from)}" for hour, stamp in enumerate(stamps))
    (case.folder / "meter.csv").write_text("\n".join(["time,counter [kWh]", *lines]))
    notes = " ".join(case.settled("--cumulative")["notes"])
    assert ("no flow at all in the slots 09:00 to 23:00" in notes) == ("frozen" in notes) == warned


def test_one_reading_a_day_is_too_coarse_for_the_slots(case):
    lines = (f"2026-03-0{day}T00:00:00+01:00,{20 * day}" for day in range(1, 5))
    (case.folder / "meter.csv").write_text("\n".join(["time,counter [kWh]", *lines]))
    assert "24 hours apart, too coarse for slots of 60" in " ".join(case.settled("--cumulative")["notes"])
