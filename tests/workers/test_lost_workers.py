"""A function that ends its process ends a worker, and never the process that asked for it."""

import ctypes
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import tvreliab as tv
from tests.support import assert_agrees, model_of

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, to spare each worker its imports"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def stop():
    os._exit(0)


def crash():
    import faulthandler
    import resource

    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def fragile(end=stop, fatal=lambda x: x > 2.5, **options):
    """g = level - x, by a solver that must never run in this process."""
    here = os.getpid()

    def solver(x):
        assert os.getpid() != here
        if np.any(fatal(x)):
            end()
        return x

    return model_of(lambda: pm.Data("level", 3.0) - tv.external(solver, pm.Normal("x"), **options))


@pytest.fixture
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        yield executor


def blamed(analysis, *arguments, **options):
    """The input that the error names."""
    with pytest.raises(tv.ExternalError, match="solver") as info:
        analysis(*arguments, **options)
    x = info.value.inputs["x"]
    assert f"at x = {x!r}" in str(info.value)
    return x


@pytest.mark.parametrize(
    ("end", "vectorized"), [(stop, False), (stop, True), (crash, False), (sys.exit, False)]
)
def test_the_error_names_the_inputs_that_ended_a_worker(pool, end, vectorized):
    model = fragile(end, vectorized=vectorized)
    assert blamed(tv.failure_probability, model, executor=pool) > 2.5


def test_the_fatal_point_is_found_within_a_batch_of_samples(pool):
    model = fragile(fatal=lambda x: (x > 1.2) & (x < 1.201), vectorized=True)
    x = blamed(tv.failure_probability, model, method="monte-carlo", seed=1, executor=pool)
    assert 1.2 < x < 1.201


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_sweep_names_them_too(pool, vectorized):
    model = fragile(vectorized=vectorized)
    assert blamed(tv.sweep, model, {"level": [3.0, 3.1, 3.2]}, executor=pool) > 2.5


def test_a_worker_that_is_lost_once_during_a_call_loses_nothing(pool, tmp_path):
    def once():
        with open(tmp_path / "lost", "x"):
            os._exit(1)

    def end():
        try:
            once()
        except FileExistsError:
            return

    result = tv.failure_probability(fragile(end), seed=1, executor=pool)
    assert (tmp_path / "lost").exists()
    assert_agrees(result, stats.norm.sf(3))


def test_dask_names_them_too():
    model = fragile(lambda: os._exit(0), lambda x: x > 2.5)  # no worker need import this file
    settings = {"distributed.scheduler.allowed-failures": 0}
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert blamed(tv.failure_probability, model, executor=client) > 2.5
