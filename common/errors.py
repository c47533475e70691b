"""The failures that users see, each with its exit status."""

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

    def within(self, place: str) -> "InputError":
        """The same problems, each led by where it was found."""
        return InputError(*(f"{place}: {problem}" for problem in self.problems))


class ProtocolError(GridpactError):
    """The other side sent something that the protocol does not allow."""


class NoAgreementError(GridpactError):
    """The day ended without an agreement, and the stand-alone schedule was written."""

    exit_status = EXIT_NO_AGREEMENT


class Interrupted(BaseException):
    """Ctrl-C or SIGTERM. Like KeyboardInterrupt, it passes every handler of ordinary failures."""

    exit_status = EXIT_FAILURE
