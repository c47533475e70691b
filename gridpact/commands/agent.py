import contextlib
from pathlib import Path
from typing import Annotated

import typer

from common.errors import GridpactError, NoAgreementError
from common.system.logs import log
from gridpact.commands._options import CommunityFile, Key, OneDate, Settle, State, is_service, until_stopped

Wait = Annotated[
    float | None,
    typer.Option(
        min=1,
        help="Give up on a silent house after this long: by default join_seconds, and at least 125. "
        "A service writes the stand-alone schedule then, by default after 125, and goes on trying.",
    ),
]
Page = Annotated[
    str | None,
    typer.Option(
        "--page",
        metavar="[HOST:]PORT",
        envvar="GRIDPACT_PAGE",
        help="As a service, show the owner a page here, such as 8322. With no HOST, only to this machine.",
    ),
]


def agent(
    community_file: CommunityFile,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="This member's name on the roster.")],
    site: Annotated[Path, typer.Option("--site", metavar="FILE", help="This member's private site file.")],
    key: Key,
    state: State,
    date: OneDate = None,
    wait_seconds: Wait = None,
    settle: Settle = False,
    page: Page = None,
) -> None:
    """Take part in the clearing for one member."""
    with until_stopped(service=is_service(date, settle)):
        from agents.service.bookkeeper import describe
        from agents.service.bulletin import keeping_bulletin
        from agents.service.daily import AgentService
        from agents.service.one_day import Visit, join_one_day, settle_one_day, unknown_outcome
        from common.market.slots import parse_date
        from common.system.files import exclusive
        from common.system.service import Settings, terms_on
        from gridpact.report import write_report
        from gridpact.report.terminal import print_result

        if date is None:
            with keeping_bulletin() as bulletin, contextlib.ExitStack() as stack:
                settings = Settings(community_file, key)
                service = AgentService(settings, name, site, state, wait_seconds, write_report)
                stack.enter_context(exclusive(state))
                if page:
                    from gridpact.owner.serving import page_address, showing

                    stack.enter_context(showing(page_address(page), bulletin, settings, site, state))
                service.run()
            return
        if page:
            log.warning("--page shows nothing with --date; the day's report.html has its plan")
        day = parse_date(date)
        roster, secret = terms_on(community_file, key, state, day, settling=settle)
        visit = Visit(roster, name, secret, state, day, wait_seconds)
        if settle:
            settlement, trouble = settle_one_day(visit, site)
            print(f"{settlement.terms.community}, {day}: {describe(settlement, visit.name)}")
            if trouble:
                raise NoAgreementError(f"not settled on this member's readings: {trouble}")
            return
        outcome = join_one_day(visit, site, write_report)
        if outcome.result is None:
            raise GridpactError(unknown_outcome(outcome))
        log.info(f"wrote result.json, schedule.csv and report.html to {visit.folder.path}")
        print_result(outcome.result)
        if outcome.agreement is None:
            raise NoAgreementError(f"no agreement: {outcome.reason}")
