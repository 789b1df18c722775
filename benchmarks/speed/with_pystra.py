"""The jobs in Pystra, at its default settings."""

from functools import cache

import numpy as np
import pystra

from benchmarks.speed.problems import ALL, MEANS, names, swept

FAMILIES = {"normal": pystra.Normal, "lognormal": pystra.Lognormal}
FAMILIES |= {"gumbel": pystra.Gumbel, "uniform": pystra.Uniform}


def _model(variables):
    model = pystra.StochasticModel()
    for name, (family, mean, std) in zip(names(variables), variables, strict=True):
        model.add_variable(FAMILIES[family](name, mean, std))
    return model


def _limit_state(name):
    variables, formula = ALL[name]
    source = f"lambda {', '.join(names(variables))}: {formula.replace('^', '**')}"
    return pystra.LimitState(eval(source, {"sqrt": np.sqrt}))


def form(name):
    model, state = _model(ALL[name][0]), _limit_state(name)
    return lambda: pystra.FORM(model, state).run().beta


def sweep():
    state = _limit_state("rp8")
    return lambda: [pystra.FORM(_model(swept(mean)), state).run().beta for mean in MEANS][-1]


def bracket(peak_stress, time):
    """Beta and the solver's calls. As in tvreliab, a repeated point costs nothing."""
    solver = cache(peak_stress)

    def margin(x1, x2, x3, x4, x5):
        points = zip(x2, 12 * np.exp(-x3 * time / 12), x4, x5, strict=True)
        return x1 - np.array([solver(*point) for point in points])

    variables = [("lognormal", 390, 27.3), ("normal", 240, 5), ("lognormal", 0.04, 0.016)]
    model = _model([*variables, ("gumbel", 16_000, 2500), ("gumbel", 25_000, 10_000)])
    return pystra.FORM(model, pystra.LimitState(margin)).run().beta, solver.cache_info().misses
