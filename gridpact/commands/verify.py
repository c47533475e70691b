from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridpact.commands._options import CommunityFile

if TYPE_CHECKING:
    from common.market.community import Community
    from common.protocol.excerpts import Rows


def verify(
    agreement_file: Annotated[
        Path, typer.Argument(metavar="AGREEMENT", help="An agreement.json, or a settlement-N.json.")
    ],
    community_file: CommunityFile,
) -> None:
    """Check the signatures of an agreement or a settlement and, where the copy shows it, the balance."""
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
    signers = f"{len(terms.line_hashes)} {'members' if terms.sealed else 'traders'}"
    if terms.branch:
        print(f"Valid excerpt: {terms.community}, {terms.date}, signed by the house.")
        print(_what_is_left_out(terms))
    else:
        print(f"Valid: {terms.community}, {terms.date}, signed by the house and all {signers}.")
    if terms.sealed and not terms.branch:
        print("The lines are sealed, and the seals prove that trades and payments balance.")
    elif agreement.holder == "house" and not terms.branch:
        print("Trades and payments balance.")
    for name, line in agreement.lines.items():
        verb = "pays" if line.payment >= 0 else "receives"
        print(f"  {name} {verb} {abs(line.payment):.4f} {terms.currency}")
        if terms.sealed:
            print(
                f"  Its line opens its seal. It buys, in kW: {' '.join(f'{kw:z.3f}' for kw in line.trade_kw)}"
            )
    print(f"Root: {agreement.root}")


def _what_is_left_out(terms: "Rows") -> str:
    holders = ", ".join(["the house", *(terms.panel.witnesses if terms.panel else ())])
    return (
        f"The other signatures and the balance show only in a whole copy with this root, held by {holders}."
    )


def _verify_settlement(path: Path, roster: "Community") -> None:
    from common.system.settlements import load_signed

    settlement = load_signed(path, roster)
    terms = settlement.terms
    title = f"{terms.community}, {terms.date}, revision {terms.revision}, signed by the house"
    print(
        f"Valid excerpt: {title}."
        if terms.branch
        else f"Valid: {title} and the {len(terms.members)} who shared."
    )
    if terms.branch:
        print(_what_is_left_out(terms))
    elif terms.sealed and terms.members:
        whole = "energy balances" if terms.sealed.absent else "energy and payments balance"
        print(f"The lines are sealed, and the seals prove that {whole}.")
    elif not terms.sealed and len(settlement.lines) == len(terms.line_hashes):
        print("The payments sum to zero.")
    for name, line in settlement.lines.items():
        print(
            f"  {name} {'pays' if line.payment >= 0 else 'receives'} {abs(line.payment):.4f} {terms.currency}"
        )
        if name not in terms.line_hashes:
            print("  It was absent, so that is its own working, which no signature covers.")
    print(f"Root: {settlement.root}")
