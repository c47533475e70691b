"""Child processes that report their failures and never outlive their parent."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from common.errors import GridpactError, InputError
from common.system.logs import configure_logs

# A fork shares what the parent has imported, which saves each child half a second and most of its
# memory. The parent has opened no socket and started no thread by then.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


@dataclass(frozen=True)
class Child:
    title: str
    process: BaseProcess
    pipe: Connection


def _live(title: str, work: Callable[..., None], pipe: Connection, arguments: tuple[object, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent deals with it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _hold_signals(False)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    configure_logs()
    try:
        work(pipe, *arguments)
    except InputError as error:
        pipe.send(error)
    except GridpactError as error:
        pipe.send(GridpactError(f"{title} failed: {error}"))
    except Exception as error:
        pipe.send(GridpactError(f"{title} crashed: {type(error).__name__}: {error}"))


def _hold_signals(held: bool) -> None:
    """A Ctrl-C during a fork would run the parent's handler in the child, or lose track of the child."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(
            signal.SIG_BLOCK if held else signal.SIG_UNBLOCK, (signal.SIGINT, signal.SIGTERM)
        )


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class Children(contextlib.AbstractContextManager["Children"]):
    def __init__(self) -> None:
        self._all: list[Child] = []

    def start(self, title: str, work: Callable[..., None], *arguments: object) -> Child:
        """`work` gets a pipe to the parent, then the arguments."""
        ours, theirs = _CONTEXT.Pipe()
        process = _CONTEXT.Process(target=_live, args=(title, work, theirs, arguments), daemon=True)
        _hold_signals(True)
        try:
            process.start()
            self._all.append(Child(title, process, ours))
        except OSError as error:
            raise GridpactError(f"cannot start {title}: {error.strerror}; try fewer --processes") from None
        finally:
            theirs.close()
            _hold_signals(False)
        return self._all[-1]

    def hear(self, children: Iterable[Child]) -> list[Any]:
        """The next word of each. A failure is raised at once; bad input, once all have spoken."""
        pending = {child.pipe: child for child in children}
        words: dict[Connection, Any] = dict.fromkeys(pending)
        while pending:
            for pipe in wait(list(pending)):
                assert isinstance(pipe, Connection)
                child = pending.pop(pipe)
                try:
                    words[pipe] = pipe.recv()
                except (EOFError, OSError):
                    raise _death_of(child) from None
                if isinstance(words[pipe], GridpactError) and not isinstance(words[pipe], InputError):
                    raise words[pipe]
        if problems := [
            text for word in words.values() if isinstance(word, InputError) for text in word.problems
        ]:
            raise InputError(*problems)
        return list(words.values())

    def tell(self, children: Iterable[Child], word: object) -> None:
        for child in children:
            try:
                child.pipe.send(word)
            except OSError:
                raise _death_of(child) from None

    def __exit__(self, *_: object) -> None:
        for child in self._all:
            child.process.kill()
        for child in self._all:
            child.process.join()
            child.pipe.close()


def _death_of(child: Child) -> GridpactError:
    child.process.join(5)
    status = child.process.exitcode or 0
    how = (
        f"was killed by {signal.Signals(-status).name}" if status < 0 else f"ended early with status {status}"
    )
    return GridpactError(f"{child.title} (process {child.process.pid}) {how}, so the run was stopped")
