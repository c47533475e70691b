"""The end of every command that clears a whole community on this machine."""

from pathlib import Path

from agents.results import Document
from common.errors import NoAgreementError
from common.logs import log
from gridpact.report import write_report
from gridpact.results import write_result
from gridpact.terminal import print_result


def publish(result: Document, out: Path) -> None:
    write_result(result, out)
    write_report(result, out / "report.html")
    for name, reason in result["left_out"].items():
        log.warning(f"{name} took no part: {reason}")
    log.info(f"wrote report.html, result.json and each member's schedule.csv to {out}")
    print_result(result)
    if result["status"] == "no_agreement":
        raise NoAgreementError(f"no agreement: {result['reason']}")
