"""The executors that the command starts for --workers and --scheduler, and stops again."""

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
from typing import TYPE_CHECKING

import cloudpickle

from tvreliab.errors import OptionError

if TYPE_CHECKING:
    from distributed import Client

_MOST_WORKERS = 256  # more is likelier a slip of the keyboard than a machine with so many cores
_CONNECT_SECONDS = 10  # long enough for a slow network, and short enough to report a wrong address
_STDOUT, _STDERR = 1, 2  # file descriptors, which a compiled solver writes to as well
# These may lie beside a script too, but the workers have their own.
_NEVER_SENT = ("tvreliab", "__main__", "__mp_main__")


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _prepare_worker() -> None:
    """A worker leaves Ctrl-C and standard output to the command, and ends when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(_STDERR, _STDOUT)  # what a solver prints must not get into the command's JSON
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    threading.Thread(target=_exit_with_parent, daemon=True).start()


@contextmanager
def processes(count: int) -> Iterator[ProcessPoolExecutor]:
    """A pool of `count` new processes, which are killed at the end of the block."""
    if not 1 <= count <= _MOST_WORKERS:
        raise OptionError(f"--workers must be from 1 to {_MOST_WORKERS}, not {count}.")
    earlier_children = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        yield pool
    finally:
        for process in set(multiprocessing.active_children()) - earlier_children:
            process.kill()  # it may be deep in a long call, for which `shutdown` would wait
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str) -> Iterator["Client"]:
    """A client of the Dask scheduler at `address`, which is closed at the end of the block."""
    try:
        from distributed import Client
    except ImportError:
        raise OptionError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    if not address.strip():
        raise OptionError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"--scheduler: no Dask scheduler answers at {address!r}: {error}"
        ) from None
    with client:
        yield client


def send_along(script: str) -> None:
    """Have the modules beside `script` pickled with its model, as a worker cannot import them."""
    folder = Path(script).resolve().parent
    for name, module in list(sys.modules.items()):
        if "." in name or name in _NEVER_SENT:
            continue
        # Asking a lazy module for an attribute would make it load.
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and Path(file).resolve() in (folder / f"{name}.py", folder / name / "__init__.py"):
            cloudpickle.register_pickle_by_value(module)
