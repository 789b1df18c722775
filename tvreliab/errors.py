"""The errors and the warning that tvreliab raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class ReliabilityError(Exception):
    """Base of every error that tvreliab raises on purpose."""


class ModelError(ReliabilityError, ValueError):
    """The model is declared wrongly, or in a way that cannot be analysed."""


class ExternalError(ReliabilityError, RuntimeError):
    """A function given to `tv.external` raised, or returned the wrong thing, at the `inputs`."""

    def __init__(self, message: str, inputs: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.inputs = inputs or {}


class OptionError(ReliabilityError, ValueError):
    """An option is invalid, or does not apply to this model or method."""


class ConvergenceError(ReliabilityError, RuntimeError):
    """A method found no answer that it can stand behind."""


class ReliabilityWarning(UserWarning):
    """A result needs a second look before anyone relies on it."""


class InfeasibleError(ReliabilityError, ValueError):
    """No design within the given ranges meets the requirements."""


class RecordError(ReliabilityError, ValueError):
    """A file cannot be read as a record, or could be read in more than one way."""


class StorageError(ReliabilityError):
    """A result cannot be saved, or a file cannot give back what was saved."""


_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collect the warnings in place of raising them. Unlike a filter, this is safe in threads."""
    heard: list[str] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def announce(sentences: Iterable[str]) -> None:
    """Raise each warning at the user's own line, every time: Python would skip a repeat."""
    if (heard := _HEARD.get()) is not None:
        heard += sentences
        return
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tvreliab."):
        frame = frame.f_back
    for sentence in dict.fromkeys(sentences):
        warnings.warn_explicit(
            sentence,
            ReliabilityWarning,
            frame.f_code.co_filename,
            frame.f_lineno,
            frame.f_globals.get("__name__", "<unknown>"),
        )
