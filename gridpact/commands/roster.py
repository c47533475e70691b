from typing import Annotated

import typer

from common.errors import InputError
from gridpact.commands._options import CommunityFile, Key
from gridpact.commands._roster import FirstDay, OwnState, first_day_of, session


def roster(
    community_file: CommunityFile,
    key: Key,
    state: OwnState = None,
    approve: Annotated[str | None, typer.Option(metavar="CODE", help="Consent to this change.")] = None,
    leave: Annotated[bool, typer.Option("--leave", help="Leave the community.")] = False,
    new_key: Annotated[bool, typer.Option("--new-key", help="Make a new key, and change to it.")] = False,
    remove: Annotated[
        str | None, typer.Option(metavar="NAME", help="As the operator, propose to remove a member.")
    ] = None,
    cancel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Take back the invitation or open change about it.")
    ] = None,
    first_day: FirstDay = None,
) -> None:
    """Show the roster and its changes, consent to one, leave, or change your key."""
    from common.system.roster import next_key_file

    if sum((approve is not None, leave, new_key, remove is not None, cancel is not None)) > 1:
        raise InputError("give one of --approve, --leave, --new-key, --remove and --cancel at a time")
    if (wanted := first_day_of(first_day)) and not (leave or new_key or remove):
        raise InputError("--from needs --leave, --new-key or --remove")
    with session(community_file, key, state) as house:
        if approve is not None:
            print(f"You have consented: {house.approve(approve)}.\n")
        elif leave:
            house.leave(wanted)
            print("Keep the agent running until your last day is settled and its month is billed.\n")
        elif new_key:
            house.new_key(wanted)
            print(f"The new key is {next_key_file(key)}. Back it up; the agent takes it up on its day.\n")
        elif remove is not None:
            house.remove(remove, wanted)
        elif cancel is not None:
            house.cancel(cancel)
        house.refresh()
        print("\n".join(house.account()))
