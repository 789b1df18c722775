"""The executors that the command starts, and stops again."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tvreliab.errors import OptionError

MAX_WORKERS = 256
_CONNECTING = 10  # seconds


def _start() -> None:
    """A worker leaves Ctrl-C and standard output to the command, and ends when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


@contextmanager
def processes(count: int) -> Iterator[ProcessPoolExecutor]:
    if not 1 <= count <= MAX_WORKERS:
        raise OptionError(f"--workers must be from 1 to {MAX_WORKERS}, not {count}.")
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start)
    try:
        yield pool
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()  # it may be deep in a long call
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    if not address.strip():
        raise OptionError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"--scheduler: no Dask scheduler answers at {address!r}: {error}"
        ) from None
    with client:
        yield client


def send_along(script: str) -> None:
    """The modules beside a script, which a worker could not import, travel with its model."""
    import cloudpickle

    folder = Path(script).resolve().parent
    for name, module in list(sys.modules.items()):
        own = getattr(module, "__dict__", {}).get("__file__")
        if own and "." not in name and name not in ("tvreliab", "__main__", "__mp_main__"):
            path = Path(own).resolve()
            if path in (folder / f"{name}.py", folder / name / "__init__.py"):
                cloudpickle.register_pickle_by_value(module)
