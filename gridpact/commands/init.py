import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from gridpact.examples import DEMO_DATES, Example


def _for_meters(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="From your own meters")


def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it.")],
    example: Annotated[
        Example, typer.Option(help="Which bundled community to start from.")
    ] = Example.STARTER,
    meter: Annotated[
        list[Path] | None, _for_meters("FILE", "A member's meter export. Repeat it for each.")
    ] = None,
    timezone: Annotated[str, _for_meters("ZONE", "Where the members are.")] = "Europe/Berlin",
    currency: Annotated[str, _for_meters("CODE", "Of the prices.")] = "EUR",
    buy_price: Annotated[float, _for_meters("PRICE", "What a kWh from the grid costs.")] = 0.30,
    sell_price: Annotated[float, _for_meters("PRICE", "What a kWh to the grid earns.")] = 0.08,
) -> None:
    """Write a commented, runnable community to edit."""
    from common.errors import InputError

    community, out = (shlex.quote(str(folder / name)) for name in ("community.toml", "out"))
    if meter:
        from gridpact.membership.first_community import draft_community

        if example is not Example.STARTER:
            raise InputError("give either --example or --meter")
        draft = draft_community(folder, meter, timezone, currency, buy_price, sell_price)
        _write(folder, draft.files)
        for name, found in draft.meters.items():
            print(f"  {name}: {found}")
        print(f"All buy at {buy_price:g} and sell at {sell_price:g} {currency} a kWh, in {timezone}.")
        print(f"\n  gridpact replay {community} --from {draft.first_day} --to {draft.last_day} --out {out}")
        return
    if (timezone, currency, buy_price, sell_price) != ("Europe/Berlin", "EUR", 0.30, 0.08):
        raise InputError("--timezone, --currency and the prices need --meter; an example has its own")
    sources = [path for path in sorted(example.folder.rglob("*")) if path.is_file()]
    _write(folder, {str(path.relative_to(example.folder)): path.read_text("utf-8") for path in sources})
    if example is Example.STARTER:
        print(
            "The market is a pool, because there the clearing house sees only masked sums of the proposals."
        )
    print(f"\n  gridpact check {community} --date {DEMO_DATES[example]}")
    print(f"  gridpact run {community} --date {DEMO_DATES[example]} --out {out}")


def _write(folder: Path, files: dict[str, str]) -> None:
    from common.errors import InputError
    from common.system.files import make_folder, write_atomically

    if taken := [str(folder / name) for name in files if (folder / name).exists()]:
        raise InputError(f"{', '.join(taken)} would be overwritten; choose a new folder")
    make_folder(folder)
    for name, text in files.items():
        write_atomically(folder / name, text)
    print(f"Wrote {len(files)} files to {folder}.")
