import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import tvreliab as tv
from tests.problems.lifetime import LIFETIME, w7
from tests.problems.static import STATIC
from tests.problems.updating import CASES
from tests.support import model_of
from tvreliab.cli import main


def external(**options):
    def margin():
        capacity = tv.external(
            lambda a, b: a * b**2, tv.LogNormal("a", 3, 0.3), tv.Normal("b", 8, 0.3), **options
        )
        return capacity - tv.RectangularWave("s", tv.Gumbel.dist(60, 12), 1)

    return model_of(margin)


def figures(executor):
    """Of sample batches, external calls and sweeps."""
    options = {"executor": executor, "seed": 3}
    swept = model_of(lambda: w7(pm.Data("mean", 300.0)))
    results = [
        tv.failure_probability(STATIC["rp14"].model(), method="monte-carlo", rtol=0.05, **options),
        tv.failure_probability(STATIC["rp63"].model(), **options),
        tv.failure_probability(LIFETIME["W4"].model(), 50, **options),
        tv.failure_probability(external(vectorized=True), 50, method="outcrossing", **options),
        tv.failure_probability(external(), 5, **options),
        tv.form(external(), at=0, search="local", executor=executor),
        tv.sweep(swept, {"mean": [280, 300]}, period=2, rtol=0.05, **options),
        tv.sweep(swept, {"period": [1, 2]}, rtol=0.05, **options),
    ]
    return repr([result.to_dict() for result in results])


@pytest.fixture(scope="module")
def serial():
    return figures(None)


def while_killing(executor, pid, **options):
    """A long run, during which a worker is killed after the third task has been handed out."""
    submit, count = executor.submit, [0]

    def counting(*arguments, **more):
        count[0] += 1
        if count[0] == 4:
            os.kill(pid, signal.SIGKILL if hasattr(signal, "SIGKILL") else signal.SIGTERM)
        return submit(*arguments, **more)

    executor.submit = counting
    model, options = STATIC["rp8"].model(), {"method": "monte-carlo", "seed": 1}
    result = tv.failure_probability(model, executor=executor, **options)
    assert count[0] > 10
    assert result.to_dict() == tv.failure_probability(model, **options).to_dict()


def test_threads_give_the_same_numbers(serial):
    with ThreadPoolExecutor(3) as pool:
        assert figures(pool) == serial
        build, options, _ = CASES["B1"]
        one, other = (
            tv.failure_probability(build(), 50, seed=1, executor=x, **options) for x in (None, pool)
        )
    assert one.to_dict() == other.to_dict()


@pytest.mark.long
def test_processes_give_the_same_numbers_also_after_one_is_lost(serial, caplog):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert figures(pool) == serial
        while_killing(pool, pool.submit(os.getpid).result())
    assert "a worker was lost" in caplog.text


@pytest.mark.long
def test_dask_gives_the_same_numbers_also_after_a_worker_is_lost(serial, capsys):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert figures(client) == serial
        script = Path(__file__).parents[2] / "models" / "snow_and_wind.py"
        printed = []
        for flags in ([], ["--scheduler", cluster.scheduler_address]):
            assert main(["run", str(script), "--seed", "1", "--json", *flags]) == 0
            printed.append(capsys.readouterr().out)
        assert printed[0] == printed[1]
        while_killing(client, min(client.run(os.getpid).values()))


def test_the_workers_make_the_calls_and_their_errors_show_the_inputs():
    threads = set()

    def solver(x):
        threads.add(threading.current_thread())
        return 3 - x if x < 2.5 else 1 / 0

    model = model_of(lambda: tv.external(solver, tv.Normal("x", 0, 1)))
    with ThreadPoolExecutor(2) as pool, pytest.raises(tv.ExternalError, match="at x = "):
        tv.failure_probability(model, executor=pool)
    assert threads
    assert threading.current_thread() not in threads


def test_an_interrupt_cancels_what_is_waiting():
    calls = []

    def solver(*x):
        calls.append(x)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.3 * (len(calls) >= 3))
        return 9 - sum(x)

    model = model_of(lambda: tv.external(solver, *pm.Normal("x", shape=10)))
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        tv.failure_probability(model, executor=pool)
    assert len(calls) <= 4


def test_what_cannot_serve_is_refused():
    model, lock = STATIC["rp8"].model(), threading.Lock()
    with pytest.raises(tv.OptionError, match="ProcessPoolExecutor"):
        tv.failure_probability(model, executor=4)
    with ThreadPoolExecutor(1) as pool:
        locked = model_of(
            lambda: tv.external(
                lambda x: np.array(3 - x) + lock.locked(), pm.Normal("x"), vectorized=True
            )
        )
        with pytest.raises(tv.OptionError, match="cannot be sent"):
            tv.failure_probability(locked, executor=pool)
    with pytest.raises(tv.OptionError, match="takes no work"):
        tv.failure_probability(model, executor=pool)
