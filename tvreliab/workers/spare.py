"""A process of our own for the tasks that a lost worker leaves undone.

One of those tasks may be what ended the worker, so none of them runs in the user's process.
"""

import multiprocessing
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from tvreliab.errors import OptionError
from tvreliab.workers.packing import attempt
from tvreliab.workers.witness import keep_notes_in, suspect_in

POLL = 0.2  # seconds; a short wait lets Ctrl-C through on every platform
_TRIES = 2  # of a task: one loss may be bad luck, and two are not


@contextmanager
def _without_the_script() -> Iterator[None]:
    """Keep a spawned process from running the user's script, which may have no guard against it."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _started(like: Any, note: Path) -> ProcessPoolExecutor:
    """One worker. It starts as those of a process pool did, so that it finds the same state."""
    if isinstance(like, ProcessPoolExecutor):
        settings = vars(like)
        with suppress(BrokenExecutor, KeyError):  # that start may be why the pool broke
            worker = ProcessPoolExecutor(
                1, settings["_mp_context"], settings["_initializer"], settings["_initargs"]
            )
            worker.submit(keep_notes_in, note).result()
            return worker
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with _without_the_script():
        ready = worker.submit(keep_notes_in, note)
    ready.result()
    return worker


class Spare:
    """It stands in for the workers of `executor`, and is started again whenever it ends."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._worker: ProcessPoolExecutor | None = None
        folder = tempfile.mkdtemp(prefix="tvreliab-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._note = Path(folder) / "call"

    def _tried(
        self, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> tuple[Any, Any] | None:
        """(value, error), or None if the process ended."""
        try:
            if self._worker is None:
                self._worker = _started(self._executor, self._note)
            future = self._worker.submit(attempt, function, arguments)
            while not future.done():
                wait([future], POLL)
            return future.result()
        except BrokenExecutor:
            self._worker = None
            return None

    def outcome(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        """(value, error) of a task. It raises if the task keeps ending its process.

        A call is blamed only once it has ended a process twice.
        """
        suspect = None
        for _ in range(_TRIES):
            outcome = self._tried(function, arguments)
            if outcome is not None:
                return outcome
            suspect = suspect_in(self._note)
            if suspect is not None and self._tried(suspect.repeat, suspect.arguments) is None:
                culprit = suspect_in(self._note) or suspect
                raise culprit.error
        if suspect is not None:  # no point does it alone, but the whole batch does
            raise suspect.error
        raise OptionError(
            "The workers keep ending, and not during a call of an external function. They may be "
            "short of memory, or other code in the model or the analysis may stop its process."
        )
