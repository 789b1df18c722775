"""The private names of `concurrent.futures` that the package reads are still there."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

from tvreliab.workers import compat

CHANGED = "concurrent.futures has changed {}: mend tvreliab/workers/compat.py."


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_pool_tells_its_size(kind):
    with kind(3) as pool:
        assert compat.max_workers(pool) == 3, CHANGED.format("_max_workers")


def test_another_executor_has_no_known_size():
    assert compat.max_workers(Executor()) is None


@pytest.mark.parametrize("name", ["mp_context", "initializer", "initargs"])
def test_a_process_pool_tells_how_it_starts_its_workers(name):
    given = {
        "mp_context": multiprocessing.get_context("spawn"),
        "initializer": print,
        "initargs": ("ready",),
    }
    with ProcessPoolExecutor(1, **given) as pool:  # no process starts without a task
        assert f"_{name}" in vars(pool), CHANGED.format(f"_{name}")
        assert getattr(compat.start_settings(pool), name) == given[name], CHANGED.format(f"_{name}")


def test_a_worker_can_call_a_function_without_importing_pytensor_or_dask():
    code = (
        "import sys, tvreliab.calls.function, tvreliab.workers.launch, tvreliab.workers.pool\n"
        "print(sorted({'pytensor', 'pymc', 'distributed'} & set(sys.modules)))"
    )
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True)
    assert printed.strip() == "[]"
