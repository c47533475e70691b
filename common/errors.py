"""The failures that users see, each with its exit status."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Self, TypeVar

_Key = TypeVar("_Key")
_Found = TypeVar("_Found")

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_NO_AGREEMENT = 3


class GridpactError(Exception):
    """Something went wrong, and the message says what."""

    exit_status = EXIT_FAILURE


class InputError(GridpactError):
    """One or more faults in a user's files or arguments, a sentence each."""

    exit_status = EXIT_BAD_INPUT

    @property
    def problems(self) -> tuple[str, ...]:
        return self.args

    def __str__(self) -> str:
        return "\n".join(self.problems)

    def within(self, place: str) -> Self:
        """The same problems, each led by where it was found."""
        return type(self)(*(f"{place}: {problem}" for problem in self.problems))


class ProtocolError(GridpactError):
    """The other side sent something that the protocol does not allow."""


class NoAgreementError(GridpactError):
    """The day ended without an agreement, and the stand-alone schedule was written."""

    exit_status = EXIT_NO_AGREEMENT


class Interrupted(BaseException):
    """Ctrl-C or SIGTERM. Like KeyboardInterrupt, it passes every handler of ordinary failures."""

    exit_status = EXIT_FAILURE


def gather(keys: Iterable[_Key], find: Callable[[_Key], _Found]) -> dict[_Key, _Found]:
    """What `find` gives for each key, or one InputError with the problems of all."""
    found, problems = {}, list[str]()
    for key in keys:
        try:
            found[key] = find(key)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return found


@contextmanager
def problems_in(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(str(place)) from None


@contextmanager
def trying_to(deed: str, failure: type[GridpactError] = GridpactError) -> Iterator[None]:
    """Turn the system's refusal into `cannot <deed>: <why>`."""
    try:
        yield
    except OSError as error:
        raise failure(f"cannot {deed}: {error.strerror}") from None
