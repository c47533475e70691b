import datetime as dt

import pytest

from agents.site.prepare import prepare_member
from common.errors import InputError
from common.market.community import load_community
from gridpact.commands.init import init
from gridpact.examples import Example
from gridpact.membership.first_site import Answers, site_text
from gridpact.membership.meter_file import read_meter_file

HOURS = [dt.datetime(2026, 5, 1) + dt.timedelta(hours=hour) for hour in range(24 * 6)]
# Every layout holds the same site: it takes 2 kW, but feeds in 3 kW in the hour from noon.
NET_KW = [-3 if hour == 12 else 2 for hour in range(24)]
LAYOUTS = {
    "columns": ("Start,Import (kWh),Export (kWh),Import cost (EUR)", "{at},{taken},{given},0.6"),
    "a negative export": ("Zeit;Einspeisung (kWh);Netzbezug (kWh)", "{at};-{given};{taken}"),
    "rows": ("time,Register,Volume (kWh)", "{at},Offtake,{taken}\n{at},Injection,{given}"),
    "net": ("time,power (kW)", "{at},{net}"),
}


def write(path, header, row):
    rows = (
        row.format(at=f"{at:%Y-%m-%d %H:%M}", net=net, taken=max(net, 0), given=max(-net, 0))
        for at, net in zip(HOURS, NET_KW * 6, strict=True)
    )
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_site_from_a_meter_file_forecasts_the_net_flow_that_repeats_in_it(tmp_path, layout):
    meter = read_meter_file(write(tmp_path / 'my "meter".csv', *LAYOUTS[layout]), "Europe/Berlin", tmp_path)
    (tmp_path / "site.toml").write_text(site_text(Answers(0.3, 0.1, meter)))
    community = load_community(Example.STARTER.folder / "community.toml")
    day = community.day(dt.date(2026, 5, 7))
    site = prepare_member(tmp_path / "site.toml", community, "farm", day, print).site
    assert site.loads[0].power_kw == pytest.approx(NET_KW)
    assert (meter.first_day, meter.last_day) == (dt.date(2026, 5, 1), dt.date(2026, 5, 6))


@pytest.mark.parametrize(
    ("header", "row", "complaint"),
    [
        ("time,value", "{at},{net}", "has no unit"),
        ("time,Export (kWh)", "{at},{given}", "cannot tell which"),
        ("time,Import (kWh),Consumption (kWh)", "{at},{taken},9", "cannot tell which"),
        ("time,A (kWh),B (kWh)", "{at},{taken},{given}", "several columns"),
    ],
)
def test_a_file_that_could_mean_two_things_is_refused(tmp_path, header, row, complaint):
    with pytest.raises(InputError, match=f"meter.csv: .*{complaint}"):
        read_meter_file(write(tmp_path / "meter.csv", header, row), "Europe/Berlin", tmp_path)


def test_init_makes_a_member_of_each_file_and_names_the_days_to_replay(tmp_path, capsys):
    files = [write(tmp_path / f"{name}.csv", *layout) for name, layout in LAYOUTS.items()]
    init(tmp_path / "street", meter=files)
    community = load_community(tmp_path / "street" / "community.toml")
    assert (community.names, community.is_sealed, community.is_metered) == (tuple(LAYOUTS), True, True)
    assert "--from 2026-05-03 --to 2026-05-06" in capsys.readouterr().out
