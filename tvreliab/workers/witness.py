"""A note on disk of the call that a spare worker is making, which outlives the worker."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from tvreliab.errors import ExternalError


class Suspect(NamedTuple):
    """A call of a user's function, and the `error` to raise if it ends its process.

    `repeat(*arguments)` makes the call again, one point at a time.
    """

    error: ExternalError
    repeat: Callable[..., Any]
    arguments: tuple[Any, ...]


_note: Path | None = None  # only a spare worker has one


def keep_notes_in(path: Path) -> None:
    """From now on, this process notes each call before it makes it."""
    global _note
    _note = path


@contextmanager
def witnessed(describe: Callable[[], Suspect]) -> Iterator[None]:
    """Note the call that the block makes, and remove the note if the process survives it."""
    if _note is None:
        yield
        return
    _note.write_bytes(pickle.dumps(describe()))
    try:
        yield
    finally:
        _note.unlink(missing_ok=True)


def suspect_in(path: Path) -> Suspect | None:
    """Take the note of the call during which a worker ended, if it was making one."""
    try:
        suspect: Suspect = pickle.loads(path.read_bytes())
    except (FileNotFoundError, EOFError, pickle.UnpicklingError):
        return None
    finally:
        path.unlink(missing_ok=True)
    return suspect
