from pathlib import Path
from typing import Annotated

import typer


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write the secret key.")],
) -> None:
    """Write a secret key, and print the public key for the community file."""
    from common.protocol.keys import SecretKey

    key = SecretKey()
    key.save(file)
    print(key.public)
