"""Map a function over tasks, in order: here, on a `concurrent.futures.Executor`, or on Dask."""

import logging
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from time import monotonic
from typing import Any

from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.workers.packing import PackedFunction, attempt
from tvreliab.workers.spare import POLL, Spare

_DESERTED = 5.0  # seconds between looks at whether a cluster has any worker left
_LOG = logging.getLogger("tvreliab")


def _is_dask(executor: Any) -> bool:
    return any(kind.__module__ == "distributed.client" for kind in type(executor).__mro__)


class Pool:
    """What a lost worker leaves undone is done by a spare process, with the same result."""

    def __init__(self, executor: Any = None) -> None:
        if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
            raise OptionError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}. For two processes, give ProcessPoolExecutor(2)."
            )
        self._executor, self._used, self._told = executor, False, False
        self._spare: Spare | None = None
        self._fatal: ReliabilityError | None = None  # why a task keeps ending its process

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """On a worker, a pool works by itself."""
        return Pool, ()

    @property
    def parallel(self) -> bool:
        return self._executor is not None

    @property
    def isolates(self) -> bool:
        """Whether the workers are other processes, which may end without ending this one."""
        return self.parallel and not isinstance(self._executor, ThreadPoolExecutor)

    def _width(self) -> int:
        if not _is_dask(self._executor):
            return int(getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1)
        with suppress(Exception):
            return int(sum(self._executor.nthreads().values()))
        return 0

    def _lost(self, cause: object) -> None:
        if not self._told:
            _LOG.warning("tvreliab: a worker was lost (%s), so a spare takes its work.", cause)
        self._told = True

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """A future, or None if the executor takes no more."""
        own = {"pure": False} if _is_dask(self._executor) else {}
        try:
            future = self._executor.submit(attempt, function, arguments, **own)
        except Exception as error:
            if not (self._used or isinstance(error, BrokenExecutor)):
                raise OptionError(f"The executor takes no work: {error}") from error
            self._lost(type(error).__name__)
            return None
        self._used = True
        return future

    def _awaited(self, future: Any) -> tuple[Any, Any] | None:
        # A cluster that had no workers is not waited for again, unless some have come.
        looked = monotonic() - _DESERTED * self._told
        while future is not None:
            try:
                return tuple(future.result(timeout=POLL))
            except TimeoutError:
                if monotonic() - looked > _DESERTED:
                    looked = monotonic()
                    if not self._width():
                        self._lost("the cluster has none")
                        _cancel(future)
                        break
            except (Exception, CancelledError) as error:
                self._lost(type(error).__name__)
                break
        return None

    def _redone(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        """(value, error) of a task that the executor lost."""
        if not self.isolates:
            return attempt(function, arguments)
        if self._spare is None:
            self._spare = Spare(self._executor)
        try:
            return self._spare.outcome(function, arguments)
        except ReliabilityError as error:
            self._fatal = error
            raise

    def packed(self, function: Callable[..., Any], shared: bool = False) -> Callable[..., Any]:
        """`function` as `map` needs it. One that is `shared` may be called from many threads."""
        here = not self.parallel or (shared and not self.isolates)
        return function if here else PackedFunction.of(function)

    def map(
        self,
        function: Callable[..., Any],
        tasks: Iterable[tuple[Any, ...]],
    ) -> Generator[Any, None, None]:
        """Call a `packed` function on each of `tasks`. Closing this cancels what is waiting."""
        if not self.parallel:
            yield from (function(*arguments) for arguments in tasks)
            return
        if self._fatal is not None:  # a caller that tries another way would only end more workers
            raise self._fatal
        tasks, ahead = iter(tasks), 2 * max(self._width(), 1)
        waiting: deque[tuple[tuple[Any, ...], Any]] = deque()
        try:
            while True:
                for arguments in islice(tasks, ahead - len(waiting)):
                    waiting.append((arguments, self._submit(function, arguments)))
                if not waiting:
                    return
                arguments, future = waiting[0]
                value, error = self._awaited(future) or self._redone(function, arguments)
                waiting.popleft()
                if error is not None:
                    raise error
                yield value
        finally:
            for _, future in waiting:
                _cancel(future)


def _cancel(future: Any) -> None:
    with suppress(Exception):
        future.cancel()
