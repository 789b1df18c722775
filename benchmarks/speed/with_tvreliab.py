"""The jobs in tvreliab."""

import itertools
import warnings

import numpy as np
import pymc as pm

import tvreliab as tv
from benchmarks.speed.problems import MEANS, swept
from tests.problems.lifetime import LIFETIME, G, wave
from tests.problems.static import STATIC
from tests.support import model_of

warnings.simplefilter("ignore", tv.ReliabilityWarning)


def _seeded(model, period=None, **options):
    seeds = itertools.count(1)
    return lambda: tv.failure_probability(model, period, seed=next(seeds), **options)


def form(name, search="local"):
    model = STATIC[name].model()
    return lambda: tv.form(model, search=search).beta


def sweep(search="local"):
    def margin():
        variables = enumerate(swept(pm.Data("mean", 50.0)))
        x = [tv.LogNormal(f"x{k}", mean, std) for k, (_, mean, std) in variables]
        return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5]

    model = model_of(margin)
    return lambda: tv.sweep(model, {"mean": MEANS}, tv.form, search=search).beta.values[-1]


def auto(name):
    run = _seeded(STATIC[name].model())
    return lambda: run().pf


def monte_carlo(name, count):
    run = _seeded(STATIC[name].model(), method="monte-carlo", rtol=1e-4, max_evaluations=count)
    return lambda: run().pf


def lifetime(name, **options):
    return _seeded(LIFETIME[name].model(), LIFETIME[name].period, **options)


def curve(method="auto"):
    run = lifetime("G1", method=method)
    return lambda: run().pf


def many_variables(count):
    def margin():
        strength = 250 + 20 * pm.Normal("U", shape=count).sum() / np.sqrt(count)
        return strength - wave("S", G(70, 14), 1)

    return _seeded(model_of(margin), 50)


def long_period(period):
    return _seeded(LIFETIME["W7"].model(), period)


def many_loads(count):
    def margin():
        loads = (tv.RectangularWave(f"s{k}", G(50, 15), 1, duration=0.02) for k in range(count))
        return tv.LogNormal("r", mean=300, std=30) - sum(loads)

    return _seeded(model_of(margin), 50)
