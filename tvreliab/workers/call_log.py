"""Find out which call of a user's function ended its process.

A solver that stops or crashes raises no exception, so nothing can report its inputs afterwards.
The spare process therefore writes each call to a file before making it, and deletes the file when
the call returns. If the process ends, the file that it leaves behind describes the fatal call.
Ordinary workers keep no log, and so do not pay for the writing.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tvreliab.errors import ExternalError


class LoggedCall(NamedTuple):
    """A call of a user's function, and the `error` to raise if it ends its process.

    `repeat(*arguments)` makes the call again, one point at a time.
    """

    error: ExternalError
    repeat: Callable[..., object]
    arguments: tuple[object, ...]


_log_file: Path | None = None  # only a spare process has one


def log_calls_to(path: Path) -> None:
    """Make this process log each call before it makes it."""
    global _log_file
    _log_file = path


@contextmanager
def logged(describe: Callable[[], LoggedCall]) -> Iterator[None]:
    """Log the call that the block makes. `describe` is only called if this process keeps a log."""
    if _log_file is None:
        yield
        return
    _log_file.write_bytes(pickle.dumps(describe()))
    try:
        yield
    finally:
        _log_file.unlink(missing_ok=True)


def take_unfinished_call(path: Path) -> LoggedCall | None:
    """The call during which a process ended, if it was making one. The log is cleared."""
    try:
        call: LoggedCall = pickle.loads(path.read_bytes())
    except (FileNotFoundError, EOFError, pickle.UnpicklingError):  # it may have ended in the write
        return None
    finally:
        path.unlink(missing_ok=True)
    return call
