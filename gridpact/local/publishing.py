"""The end of every command that clears a whole community on this machine."""

from pathlib import Path

from agents.plan.results import Document, plan_warnings, schedule_csv
from common.errors import NoAgreementError
from common.system.files import folder_name, write_atomically, write_json
from common.system.logs import log
from gridpact.report import write_report
from gridpact.report.terminal import print_result


def write_result(result: Document, folder: Path) -> None:
    for name in result["members"]:
        write_atomically(
            folder / folder_name(name) / "schedule.csv", schedule_csv(result, name), durable=False
        )
    write_json(folder / "result.json", result)
    write_report(result, folder / "report.html")


def publish(result: Document, out: Path) -> None:
    write_result(result, out)
    for name, reason in result["left_out"].items():
        log.warning(f"{name} took no part: {reason}")
    for text in plan_warnings(result):
        log.warning(text)
    log.info(f"wrote report.html, result.json and each member's schedule.csv to {out}")
    print_result(result)
    if result["status"] == "no_agreement":
        raise NoAgreementError(f"no agreement: {result['reason']}")
