"""A newcomer's side of an invitation. Each step can be repeated, so a run that broke off can be."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from common.errors import GridpactError, InputError, ProtocolError
from common.market.community import parse_community
from common.market.gates import next_date
from common.protocol.changes import Change, Enacted, Proposal
from common.protocol.keys import SecretKey
from common.protocol.membership import Knock, News, Propose, Welcome, from_json, read_invitation
from common.system.files import make_folder, write_atomically, write_json
from common.system.roster import Roster, load_key
from common.system.timeline import APPLICATION_FILE, Timeline
from gridpact.membership.calls import KeyRefused, Line, line_to

COMMUNITY_FILE, KEY_FILE, SITE_FILE, STATE_FOLDER = "community.toml", "secret.key", "site.toml", "state"


@dataclass(frozen=True)
class Application:
    folder: Path
    line: Line
    welcome: Welcome
    roster: Roster

    def send(self, site_text: str | None) -> tuple[Change, News, str]:
        """Returns the roster's code too. The key is on disk before the invitation is spent on it."""
        folder, place, community = self.folder, self.welcome.place, self.roster.community
        state = folder / STATE_FOLDER
        make_folder(state, 0o700)
        if not (folder / KEY_FILE).exists():
            SecretKey().save(folder / KEY_FILE)
        key, member = load_key(folder / KEY_FILE), community.by_name.get(place.name)
        change = self.welcome.used_for or Change(
            house=str(community.key_of(None)),
            name=place.name,
            old_key=member.public_key if member else None,
            new_key=str(key.public),
            trade_limit_kw=place.trade_limit_kw,
            weight=place.weight,
            not_before=place.not_before,
            salt=os.urandom(32).hex(),
        )
        if change.old_key == change.new_key:
            raise InputError(f"{folder / KEY_FILE} is the key that is to be replaced; move it away first")
        if site_text:
            write_atomically(folder / SITE_FILE, site_text)
        if not (folder / COMMUNITY_FILE).exists():
            history = [from_json(Enacted, raw) for raw in self.welcome.history]
            Timeline(self.roster, state).inherit(history)
            write_atomically(folder / COMMUNITY_FILE, self.roster.text)
        write_json(state / APPLICATION_FILE, change.model_dump())
        news = self.line.news(Propose(proposal=Proposal(change=change, proof=change.proof(key), consents={})))
        timeline = Timeline(Roster.read(folder / COMMUNITY_FILE), state)
        return change, news, timeline.code(next_date(community, news.clock))


@contextlib.contextmanager
def applying(invitation: str, folder: Path) -> Iterator[Application]:
    address, house, key = read_invitation(invitation)
    with contextlib.ExitStack() as stack:
        try:
            line = stack.enter_context(line_to(address, key, house))
        except KeyRefused:
            raise InputError(
                "the house does not know this invitation: it was cancelled or replaced; ask for another"
            ) from None
        if not isinstance(welcome := line.ask(Knock()), Welcome):
            raise ProtocolError("the house sent an answer to another question")
        text = welcome.community_file.decode(errors="replace")
        community = parse_community(text, "the house's community file")
        if community.key_of(None) != house:
            raise GridpactError("the house's community file names another house than the invitation does")
        own = (folder / KEY_FILE).exists() and str(load_key(folder / KEY_FILE).public)
        if welcome.used_for and welcome.used_for.new_key != own:
            raise InputError(
                "the invitation has been used with another key. If that was not you, tell the operator at "
                f"once: nobody must consent to the code {welcome.used_for.code}"
            )
        held = folder / COMMUNITY_FILE
        if held.exists() and Roster.read(held).community.key_of(None) != house:
            raise InputError(f"{held} is another community's; give --out a new folder")
        yield Application(folder, line, welcome, Roster(community, text, address))
