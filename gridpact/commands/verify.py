from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile


def verify(
    agreement_file: Annotated[Path, typer.Argument(metavar="AGREEMENT", help="An agreement.json file.")],
    community_file: CommunityFile,
) -> None:
    """Check an agreement's signatures and, on the house's copy, that it balances."""
    from common.agreement import faults_of, load_agreement
    from common.community import load_community
    from common.errors import GridpactError

    community = load_community(community_file)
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
