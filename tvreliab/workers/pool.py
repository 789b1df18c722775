"""Map a function over tasks, in order: here, on a `concurrent.futures.Executor`, or on Dask.

Results come back in the order of the tasks, so that they do not depend on the workers. Only a few
tasks are submitted ahead, so that a sampler can stop as soon as it has enough. What a lost worker
leaves undone is done by a spare process, with the same result.
"""

import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from time import monotonic
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeGuard

from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.workers.compat import max_workers
from tvreliab.workers.packing import Outcome, PackedFunction, Value, run_task
from tvreliab.workers.spare_process import POLL_SECONDS, SpareProcess

if TYPE_CHECKING:
    from distributed import Client

# Between looks at whether a cluster has any worker left. It leaves Dask time to restart one.
_CLUSTER_CHECK_SECONDS = 5.0
_TASKS_PER_WORKER = 2  # one that runs and one that waits, so that no worker is idle
_LOG = logging.getLogger("tvreliab")


class _Future(Protocol[Value]):
    """What the futures of Dask and of `concurrent.futures` have in common."""

    def result(self, timeout: float) -> Outcome[Value]: ...

    def cancel(self) -> object: ...


class _Submitted(NamedTuple, Generic[Value]):
    """A task. It has no `future` if the executor would not take it."""

    arguments: tuple[object, ...]
    future: _Future[Value] | None


def _is_dask_client(executor: object) -> TypeGuard["Client"]:
    """Dask is optional and slow to import, but whoever has a client has imported it already."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _cancel(future: _Future[Value] | None) -> None:
    if future is not None:
        with suppress(Exception):  # its executor or its cluster may be gone
            future.cancel()


class Pool:
    """The user's `executor` for one analysis. With none, the tasks run in this thread."""

    def __init__(self, executor: object = None) -> None:
        self._executor: Executor | Client | None
        if executor is None or isinstance(executor, Executor) or _is_dask_client(executor):
            self._executor = executor
        else:
            raise OptionError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}. For two processes, give ProcessPoolExecutor(2)."
            )
        self._has_taken_work = False
        self._has_lost_worker = False
        self._spare_process: SpareProcess | None = None
        self._fatal_error: ReliabilityError | None = None  # why a task keeps ending its process

    def __reduce__(self) -> tuple[type["Pool"], tuple[()]]:
        """A pool that is sent to a worker arrives without its executor, and works by itself."""
        return Pool, ()

    @property
    def parallel(self) -> bool:
        return self._executor is not None

    @property
    def isolates(self) -> bool:
        """Whether the workers are other processes, which may end without ending this one."""
        return self.parallel and not isinstance(self._executor, ThreadPoolExecutor)

    def _worker_count(self) -> int:
        """How many tasks can run at once. It is zero for a cluster that is empty or gone."""
        if self._executor is None:
            return 1
        if isinstance(self._executor, Executor):
            return max_workers(self._executor) or os.cpu_count() or 1
        try:
            return int(sum(self._executor.nthreads().values()))
        except Exception:
            return 0

    def _report_loss(self, cause: str) -> None:
        if not self._has_lost_worker:
            _LOG.warning("tvreliab: a worker was lost (%s), so a spare takes its work.", cause)
        self._has_lost_worker = True

    def _submit(
        self, function: Callable[..., Value], arguments: tuple[object, ...]
    ) -> _Future[Value] | None:
        """The task's future; or None, if the executor has broken."""
        assert self._executor is not None
        future: _Future[Value]
        try:
            if isinstance(self._executor, Executor):
                future = self._executor.submit(run_task, function, arguments)
            else:  # Dask would otherwise hash the arguments, and reuse results that it has kept
                future = self._executor.submit(run_task, function, arguments, pure=False)
        except Exception as error:
            if not (self._has_taken_work or isinstance(error, BrokenExecutor)):
                raise OptionError(f"The executor takes no work: {error}") from error
            self._report_loss(type(error).__name__)
            return None
        self._has_taken_work = True
        return future

    def _wait_for(self, future: _Future[Value]) -> Outcome[Value] | None:
        """The task's outcome; or None, if its worker was lost.

        Dask would wait for ever on a cluster with no workers, so we count them from time to time.
        After one loss the first count is made at once, or each task would wait out the same delay.
        """
        next_check = monotonic()
        if not self._has_lost_worker:
            next_check += _CLUSTER_CHECK_SECONDS
        while True:
            try:
                return future.result(timeout=POLL_SECONDS)
            except TimeoutError:
                pass
            except (Exception, CancelledError) as error:
                self._report_loss(type(error).__name__)
                return None
            if monotonic() > next_check:
                next_check = monotonic() + _CLUSTER_CHECK_SECONDS
                if not self._worker_count():
                    self._report_loss("the cluster has none")
                    _cancel(future)
                    return None

    def _redo(
        self, function: Callable[..., Value], arguments: tuple[object, ...]
    ) -> Outcome[Value]:
        """The outcome of a task that the executor lost."""
        if not self.isolates:  # threads gave no protection, so none is lost by running it here
            return run_task(function, arguments)
        if self._spare_process is None:
            self._spare_process = SpareProcess(self._executor)
        try:
            return self._spare_process.run(function, arguments)
        except ReliabilityError as error:
            self._fatal_error = error
            raise

    def _value_of(self, function: Callable[..., Value], task: _Submitted[Value]) -> Value:
        outcome = None if task.future is None else self._wait_for(task.future)
        if outcome is None:
            outcome = self._redo(function, task.arguments)
        if isinstance(outcome, ReliabilityError):
            raise outcome
        return outcome.value

    def packed(self, function: Callable[..., Value], shared: bool = False) -> Callable[..., Value]:
        """`function` as `map` needs it. Threads may all call one that is `shared`, uncopied."""
        if not self.parallel or (shared and not self.isolates):
            return function
        return PackedFunction.of(function)

    def map(
        self, function: Callable[..., Value], tasks: Iterable[tuple[object, ...]]
    ) -> Generator[Value, None, None]:
        """Call a `packed` function with each tuple of arguments in `tasks`, and yield in order.

        Closing the generator cancels the tasks that are still waiting.
        """
        if not self.parallel:
            yield from (function(*arguments) for arguments in tasks)
            return
        if self._fatal_error is not None:
            raise self._fatal_error  # a caller that tries another way would only end more workers
        remaining = iter(tasks)
        most_waiting = _TASKS_PER_WORKER * max(self._worker_count(), 1)
        waiting: deque[_Submitted[Value]] = deque()
        try:
            while True:
                for arguments in islice(remaining, most_waiting - len(waiting)):
                    waiting.append(_Submitted(arguments, self._submit(function, arguments)))
                if not waiting:
                    return
                # The task stays in the queue while we wait, so that Ctrl-C cancels it too.
                value = self._value_of(function, waiting[0])
                waiting.popleft()
                yield value
        finally:
            for task in waiting:
                _cancel(task.future)
