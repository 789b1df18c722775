"""The private names of `concurrent.futures` that we read, for want of a public way.

They are apart from `graph/compat.py` because that imports PyTensor, which would slow the start of
every worker. Each function has a fallback, so a change upstream raises no error for the user;
`tests/workers/test_compat.py` is what reports it.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing.context import BaseContext
from typing import NamedTuple


class StartSettings(NamedTuple):
    """How a process pool starts its workers, by the names of the pool's own arguments."""

    mp_context: BaseContext
    initializer: Callable[..., object] | None
    initargs: tuple[object, ...]


def max_workers(executor: Executor) -> int | None:
    """The size of a thread or process pool; or None, for an executor that does not tell."""
    return getattr(executor, "_max_workers", None)


def start_settings(pool: ProcessPoolExecutor) -> StartSettings | None:
    """What `pool` was made with; or None, if this version of Python keeps that elsewhere."""
    attributes = vars(pool)
    try:
        return StartSettings(
            attributes["_mp_context"], attributes["_initializer"], attributes["_initargs"]
        )
    except KeyError:
        return None
