import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from common.errors import InputError

if TYPE_CHECKING:
    from common.market.community import Community


def _about_site(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Your site; asked for if left out")


def join(
    invitation: Annotated[str, typer.Argument(metavar="INVITATION", help="What the operator sent you.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to keep this member's files.")],
    meter: Annotated[Path | None, _about_site("FILE", "Your meter's export.")] = None,
    yearly_kwh: Annotated[float | None, _about_site("KWH", "Without a meter file: a year's use.")] = None,
    buy_price: Annotated[float | None, _about_site("PRICE", "What a kWh from the grid costs.")] = None,
    sell_price: Annotated[float | None, _about_site("PRICE", "What a kWh to the grid earns.")] = None,
) -> None:
    """Take up an invitation: write a key, the community file and a site file, and ask to join."""
    from gridpact.membership.applying import COMMUNITY_FILE, KEY_FILE, SITE_FILE, STATE_FOLDER, applying

    if meter and yearly_kwh is not None:
        raise InputError("give either --meter or --yearly-kwh")
    with applying(invitation, out) as application:
        community, name = application.roster.community, application.welcome.place.name
        print(f"{community.name} invites you as {name}. Its members: {', '.join(community.names)}.")
        if (out / SITE_FILE).exists():
            print(f"{out / SITE_FILE} stays as it is.")
            site = None
        else:
            site = _site(community, out, meter, yearly_kwh, buy_price, sell_price)
        change, news, roster_code = application.send(site)
    needed = next((each.needed for each in news.open if each.proposal.change == change), 0)
    print(f"Your files are in {out}. Back up {KEY_FILE}.\n")
    if needed:
        print(f"Your code is {change.code}. Give it to the members yourself: {needed} must consent to it.")
    print(f"The roster's code is {roster_code}. Ask a member whether `gridpact roster` shows the same.\n")
    files = f"{COMMUNITY_FILE} --key {KEY_FILE} --state {STATE_FOLDER} --site {SITE_FILE}"
    print(f"  cd {shlex.quote(str(out))}")
    print(f"  gridpact agent {files} {shlex.quote(f'--name={name}')}\n  gridpact check {files}")


def _site(
    community: "Community",
    folder: Path,
    meter: Path | None,
    yearly_kwh: float | None,
    buy_price: float | None,
    sell_price: float | None,
) -> str:
    from common.system.logs import log
    from gridpact.membership.first_site import Answers, site_text
    from gridpact.membership.meter_file import read_meter_file

    needs_load = meter is None and yearly_kwh is None
    lacking = ["--meter or --yearly-kwh"] * needs_load
    lacking += ["--buy-price"] * (buy_price is None) + ["--sell-price"] * (sell_price is None)
    if lacking and not sys.stdin.isatty():
        raise InputError(f"there is no terminal to ask on; give {', '.join(lacking)}")
    found = read_meter_file(meter, community.timezone, folder) if meter else None
    while not found and yearly_kwh is None:
        if answer := typer.prompt("Your meter's export file, or Enter for none", "", show_default=False):
            try:
                found = read_meter_file(Path(answer.strip()).expanduser(), community.timezone, folder)
            except InputError as error:
                log.error(str(error))
        else:
            yearly_kwh = typer.prompt("How many kWh do you use in a year", type=float)
    if found:
        print(f"The meter's file: {found}. Keep it up to date; forecasts and settlements read it.")
    elif community.is_metered:
        log.warning("this community settles on meters, so add a [meter] table before your first day")
    if buy_price is None:
        buy_price = typer.prompt(f"What does a kWh from the grid cost, in {community.currency}", type=float)
    if sell_price is None:
        sell_price = typer.prompt(f"What does a kWh to the grid earn, in {community.currency}", type=float)
    return site_text(Answers(buy_price, sell_price, found, yearly_kwh or 0.0))
