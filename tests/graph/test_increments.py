"""A variable that was meant as a process with independent increments gets a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import assert_agrees, model_of, quietly, warned
from tvreliab.graph.build import problem_of
from tvreliab.methods.updating import model_diagnostics


def gauged(declare):
    """Failure at a depth of 45, which was gauged as 18 at time 25."""

    def margin():
        depth = declare(tv.time())
        pm.Normal("gauge", tv.at(depth, 25), 0.5, observed=18.0)
        return 45 - depth

    return model_of(margin)


def diagnostics_of(model):
    return model_diagnostics(problem_of(model), model)


def test_a_gauged_gamma_variable_is_not_passed_off_as_a_process():
    model = gauged(lambda t: pm.Gamma("X", 0.2 * t + 1e-9, 0.5))
    assert warned(quietly(tv.form, model, at=50), "a gamma process")
    assert warned(quietly(tv.form, model, at=50, posterior="prior"), "a gamma process")


def test_every_point_of_a_sweep_carries_the_warning():
    model = model_of(lambda: pm.Data("limit", 30.0) - pm.Normal("X", 0, pt.sqrt(tv.time())))
    table = quietly(tv.sweep, model, {"limit": [20, 22, 24]}, tv.form, at=50, search="local")
    assert all("a Wiener process" in text for text in table["warnings"].values)


def gamma_steps(shape, size):
    return pm.Gamma.dist(shape, 0.5, size=size)


def correlated(t):
    dists = [pm.Normal.dist(0.2 * t, pt.sqrt(t + 1e-6)), pm.Normal.dist()]
    return tv.Correlated(["X", "Y"], dists, 0.3)[0]


# name -> (the declaration, the process that the warning names)
MEANT = {
    "by moments": (lambda t: tv.Gamma("X", mean=0.4 * t, std=pt.sqrt(0.8 * t)), "a gamma"),
    "power of time": (lambda t: pm.Gamma("X", 2 + 0.1 * t**1.5, 0.5), "a gamma"),
    "calendar years": (lambda t: pm.Gamma("X", 0.2 * (t - 2025), 0.5), "a gamma"),
    "uncertain rate": (lambda t: pm.Gamma("X", pm.HalfNormal("c") * t, 1, shape=3), "a gamma"),
    "custom": (lambda t: pm.CustomDist("X", 0.2 * t, dist=gamma_steps), "a gamma"),
    "normal": (lambda t: pm.Normal("X", 0.2 * t, pt.sqrt(t) + 1e-9), "a Wiener"),
    "uncertain start": (lambda t: tv.Normal("X", 0.2 * t, pt.sqrt(4 + 0.5 * t)), "a Wiener"),
    "vector": (lambda t: pm.MvNormal("X", [0, 0], np.eye(2) * (t + 1e-9)), "a Wiener"),
    "correlated": (correlated, "a Wiener"),
    "lognormal": (lambda t: pm.LogNormal("X", 0.01 * t, 0.1 * pt.sqrt(t)), "of a Wiener"),
    "Wald": (lambda t: pm.Wald("X", mu=0.4 * t, lam=0.1 * t**2), "an inverse Gaussian"),
}


@pytest.mark.parametrize("name", MEANT)
def test_the_warning_names_the_process(name):
    declare, process = MEANT[name]
    (diagnostic,) = diagnostics_of(model_of(lambda: 45 - declare(tv.time())))
    assert "'X' keeps its quantile" in diagnostic.message
    assert f"{process} process" in diagnostic.message


AGEING = {
    "lognormal": lambda t: tv.LogNormal("X", mean=200 * (1 - 0.004 * t), cov=0.1),
    "fixed std": lambda t: tv.LogNormal("X", mean=200 * (1 - 0.004 * t), std=20),
    "normal": lambda t: tv.Normal("X", mean=200 - 0.5 * t, std=10 + 0.1 * t),
    "a std that grows fast": lambda t: tv.Normal("X", 0, 1 + t),
    "gamma with a fixed cov": lambda t: tv.Gamma("X", mean=1 + 0.4 * t, cov=0.3),
    "gamma with a fixed std": lambda t: tv.Gamma("X", mean=50 + 0.1 * t, std=10),
    "a rate": lambda t: pm.Gamma("X", 4, 10) * t,
    "a load": lambda t: tv.FerryBorges("X", pm.Gamma.dist(1 + 0.2 * t, 0.5), interval=1),
    "growth with a fixed cov": lambda t: tv.Normal("X", mean=2 * pt.sqrt(t), cov=0.2),
}


@pytest.mark.parametrize("name", AGEING)
def test_ordinary_ageing_is_quiet(name):
    assert not diagnostics_of(model_of(lambda: 45 - AGEING[name](tv.time())))


def test_a_variance_from_nothing_is_doubted_once_it_is_gauged():
    assert diagnostics_of(gauged(AGEING["growth with a fixed cov"]))
    assert not diagnostics_of(gauged(AGEING["lognormal"]))


def added_up(steps, t, dt, n):
    return (steps * pm.math.clip(t / dt - np.arange(n), 0, 1)).sum()


def test_the_advice_gives_a_gamma_process():
    model = gauged(lambda t: added_up(pm.Gamma("steps", 0.2 * 12.5, 0.5, shape=4), t, 12.5, 4))
    depth, half_life = np.linspace(14, 22, 801), stats.gamma(0.2 * 25, scale=2)
    posterior = half_life.pdf(depth) * stats.norm.pdf(18, depth, 0.5)
    expected = posterior @ half_life.sf(45 - depth) / posterior.sum()
    assert_agrees(tv.failure_probability(model, 50, seed=1, rtol=0.05), expected)
