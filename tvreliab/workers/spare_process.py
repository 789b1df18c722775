"""The spare process: one worker of our own, for the tasks that a lost worker leaves undone.

One of those tasks may be what ended the worker, so none of them runs in the user's process. The
spare process logs each call of a user's function (`call_log.py`). If it ends too, the log tells
which inputs are to blame.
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

from tvreliab.errors import OptionError
from tvreliab.workers.call_log import log_calls_to, take_unfinished_call
from tvreliab.workers.compat import start_settings
from tvreliab.workers.packing import Outcome, Value, run_task

POLL_SECONDS = 0.2  # waiting in short spells lets Ctrl-C through on every platform
_TRIES = 2  # of a task: one loss may be bad luck, and two are not


@contextmanager
def _hiding_main_script() -> Iterator[None]:
    """Keep a spawned process from running the user's script, which may have no guard against it."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _start_worker(executor: object, log_file: Path) -> ProcessPoolExecutor:
    """A pool of one process that logs its calls.

    If `executor` is a process pool, the new process starts as that pool's workers did, so that the
    user's function finds the same state.
    """
    settings = start_settings(executor) if isinstance(executor, ProcessPoolExecutor) else None
    if settings is not None:
        with suppress(BrokenExecutor):  # that way of starting may be why the pool broke
            worker = ProcessPoolExecutor(1, **settings._asdict())
            worker.submit(log_calls_to, log_file).result()
            return worker
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with _hiding_main_script():  # the first task starts the process
        ready = worker.submit(log_calls_to, log_file)
    ready.result()
    return worker


class SpareProcess:
    """It stands in for the workers of `executor`, and is started again whenever it ends."""

    def __init__(self, executor: object) -> None:
        self._executor = executor
        self._worker: ProcessPoolExecutor | None = None
        folder = tempfile.mkdtemp(prefix="tvreliab-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._log_file = Path(folder) / "call"

    def _run_once(
        self, function: Callable[..., Value], arguments: tuple[object, ...]
    ) -> Outcome[Value] | None:
        """The task's outcome; or None, if the process ended."""
        try:
            if self._worker is None:
                self._worker = _start_worker(self._executor, self._log_file)
            future = self._worker.submit(run_task, function, arguments)
            while not future.done():
                wait([future], POLL_SECONDS)
            return future.result()
        except BrokenExecutor:
            self._worker = None
            return None

    def run(self, function: Callable[..., Value], arguments: tuple[object, ...]) -> Outcome[Value]:
        """The task's outcome. If the task keeps ending its process, an error says why.

        A call is blamed only once it has ended a process twice. The second time it is made point by
        point, so that the log then holds the one fatal point of a batch.
        """
        call = None
        for _ in range(_TRIES):
            outcome = self._run_once(function, arguments)
            if outcome is not None:
                return outcome
            call = take_unfinished_call(self._log_file)
            if call is not None and self._run_once(call.repeat, call.arguments) is None:
                fatal_call = take_unfinished_call(self._log_file) or call
                raise fatal_call.error
        if call is not None:  # no point does it alone, but the whole batch does
            raise call.error
        raise OptionError(
            "The workers keep ending, and not during a call of an external function. They may be "
            "short of memory, or other code in the model or the analysis may stop its process."
        )
