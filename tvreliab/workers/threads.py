"""Keep BLAS to one thread.

The matrices here are small: a second thread gains nothing, and on a busy machine makes a run
several times slower. It would also make the last digits depend on the machine's cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_USERS: list[None] = []
_BEFORE: list[tuple[Any, int]] = []


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave lifts it."""
    with _LOCK:
        if not _USERS:
            _BEFORE[:] = [(own, n) for own in _libraries() if (n := own.num_threads) != 1]
            for library, _ in _BEFORE:
                library.set_num_threads(1)
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            for library, count in () if _USERS else _BEFORE:
                library.set_num_threads(count)
