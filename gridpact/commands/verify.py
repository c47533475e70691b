from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridpact.commands._options import CommunityFile

if TYPE_CHECKING:
    from common.market.community import Community


def verify(
    agreement_file: Annotated[
        Path, typer.Argument(metavar="AGREEMENT", help="An agreement.json, or a settlement-N.json.")
    ],
    community_file: CommunityFile,
) -> None:
    """Check the signatures of an agreement or a settlement and, on the house's copy, that it balances."""
    from common.errors import GridpactError
    from common.market.community import load_past_community
    from common.protocol.agreement import faults_of, load_agreement
    from common.system.files import read_json

    community = load_past_community(community_file)
    data = read_json(agreement_file)
    if isinstance(data, dict) and isinstance(data.get("terms"), dict) and "revision" in data["terms"]:
        _verify_settlement(agreement_file, community)
        return
    agreement = load_agreement(agreement_file)
    terms = agreement.terms
    if faults := faults_of(agreement, community):
        kept = agreement_file.with_name("community.toml")
        if terms.community_digest != community.digest and kept.exists() and not kept.samefile(community_file):
            faults.append(f"if the roster has changed since, verify against the file of that day, {kept}")
        raise GridpactError(f"{agreement_file} is not valid: {'; '.join(faults)}")
    traders = len(terms.line_hashes)
    print(f"Valid: {terms.community}, {terms.date}, signed by the house and all {traders} traders.")
    if agreement.holder == "house":
        print("Trades and payments balance.")
    for name, line in agreement.lines.items():
        verb = "pays" if line.payment >= 0 else "receives"
        print(f"  {name} {verb} {abs(line.payment):.4f} {terms.currency}")
    print(f"Root: {agreement.root}")


def _verify_settlement(path: Path, roster: "Community") -> None:
    from common.system.settlements import load_signed

    settlement = load_signed(path, roster)
    terms = settlement.terms
    print(
        f"Valid: {terms.community}, {terms.date}, revision {terms.revision}, signed by the house and "
        f"the {len(terms.members)} who shared."
    )
    if len(settlement.lines) == len(terms.line_hashes):
        print("The payments sum to zero.")
    for name, line in settlement.lines.items():
        print(
            f"  {name} {'pays' if line.payment >= 0 else 'receives'} {abs(line.payment):.4f} {terms.currency}"
        )
    print(f"Root: {settlement.root}")
