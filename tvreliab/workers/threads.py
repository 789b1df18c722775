"""Keep BLAS to one thread.

The matrices here are small: a second thread gains nothing, and on a busy machine makes a run
several times slower. It would also make the last digits depend on the machine's cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController


@cache
def blas_libraries() -> list[LibController]:
    """The BLAS libraries of this process. The search is slow beside a small task, so it is kept."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SharedLimit:
    """The limit holds for the whole process, so the first holder sets it and the last lifts it.

    With threadpoolctl's own context manager, the first of two overlapping analyses to end would
    lift the limit for the other, and the second would then restore a limit of one for good.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._to_restore: list[tuple[LibController, int]] = []

    def acquire(self) -> None:
        with self._lock:
            if not self._holders:
                counts = [(library, library.num_threads) for library in blas_libraries()]
                self._to_restore = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._to_restore:
                    library.set_num_threads(1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for library, count in self._to_restore:
                    library.set_num_threads(count)


_LIMIT = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block in which BLAS uses one thread. Such blocks may be nested, or overlap in threads."""
    _LIMIT.acquire()
    try:
        yield
    finally:
        _LIMIT.release()
