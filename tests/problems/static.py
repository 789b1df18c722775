"""Time-invariant problems with known answers. Failure is g <= 0.

The RP problems are those of the TNO reliability problem repository (RPrepo). The probabilities
come from closed forms, or from quadrature and simulation that share no code with tvreliab.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import tvreliab as tv

ROOT2 = np.sqrt(2)


class Static(NamedTuple):
    margin: Callable
    pf: float
    beta: float | None  # the Hasofer-Lind index, where it is known

    def model(self):
        with pm.Model() as model:
            tv.limit_state("g", self.margin())
        return model


BENCHMARK, PITFALLS = {}, {}


def known(group, pf, beta=None):
    def register(margin):
        group[margin.__name__] = Static(margin, pf, beta)
        return margin

    return register


def normals(count, mean=0.0, std=1.0):
    return [tv.Normal(f"x{i + 1}", mean, std) for i in range(count)]


@known(BENCHMARK, 7.897944056768419e-4)
def rp8():
    moments = [(120, 12)] * 4 + [(50, 10), (40, 8)]
    x = [tv.LogNormal(f"x{i + 1}", mean, std) for i, (mean, std) in enumerate(moments)]
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5]


@known(BENCHMARK, 7.728521933222932e-4)
def rp14():
    x1, x2, x3 = pm.Uniform("x1", 70, 80), tv.Normal("x2", 39, 0.1), tv.Gumbel("x3", 1500, 350)
    x4, x5 = tv.Normal("x4", 400, 0.1), tv.Normal("x5", 250000, 35000)
    return x1 - 32 / (np.pi * x2**3) * pt.sqrt(x3**2 * x4**2 / 16 + x5**2)


@known(BENCHMARK, 4.207305750792098e-3, 2.5)
def rp22():
    x1, x2 = normals(2)
    return 2.5 - (x1 + x2) / ROOT2 + 0.1 * (x1 - x2) ** 2


@known(BENCHMARK, 2.8599696548249113e-3, 2.5 / (0.2357 * 3 * ROOT2))
def rp24():
    x1, x2 = normals(2, 10, 3)
    return 2.5 - 0.2357 * (x1 - x2) + 0.00463 * (x1 + x2 - 20) ** 4


@known(BENCHMARK, 4.1485992743979294e-5, np.hypot(64 - np.sqrt(3824), 992 - 16 * np.sqrt(3824)))
def rp25():
    x1, x2 = normals(2)
    return pt.maximum(x1**2 - 8 * x2 + 16, -16 * x1 + x2 + 32)


@known(BENCHMARK, 3.226681209587693e-3, 2.0)
def rp31():
    x1, x2 = normals(2)
    return 2 - x2 + 256 * x1**4


@known(BENCHMARK, 3.4789464381372055e-3, 3.0)
def rp35():
    x1, x2 = normals(2)
    return pt.minimum(2 - x2 + pt.exp(-0.1 * x1**2) + (0.2 * x1) ** 4, 4.5 - x1 * x2)


@known(BENCHMARK, 9.906030725172171e-4)
def rp54():
    return sum(pm.Exponential(f"x{i + 1}", 1.0) for i in range(20)) - 8.951


@known(BENCHMARK, 0.56001442828637)
def rp55():
    d = pm.Uniform("x1", -1, 1) - pm.Uniform("x2", -1, 1)
    bowl, wall = 0.2 + 0.6 * d**4, 5 / ROOT2 - 2.2
    return tv.series(bowl - d / ROOT2, bowl + d / ROOT2, wall + d, wall - d)


@known(BENCHMARK, 0.0003769436118330452, -4.5)
def rp63():
    x1, *others = normals(100)
    return 0.1 * sum(x**2 for x in others) - 4.5 - x1


@known(BENCHMARK, 5.471280529021303e-3, np.sqrt(7.75))
def rp89():
    x1, x2 = normals(2)
    return pt.minimum(8 - x1**2 - x2, 6 - x1 / 5 - x2)


@known(BENCHMARK, 2.866515718791933e-7, 5.0)
def rp107():
    return 5 * np.sqrt(10) - sum(normals(10))


@known(BENCHMARK, 8.035085964959798e-7, 5.0)
def rp111():
    x1, x2 = normals(2)
    return 12.5 - pt.abs(x1 * x2)


@known(BENCHMARK, 0.07864960352514251, ROOT2)
def r_minus_s():
    return tv.Normal("R", 4, 1) - tv.Normal("S", 2, 1)


@known(BENCHMARK, 0.029198194624830996)
def axial_beam():
    return tv.LogNormal("R", 300, 30) - tv.Normal("F", 75000, 5000) / (np.pi * 100)


@known(BENCHMARK, 2.22279510167405e-3, 3.0)
def four_branches():
    x1, x2 = normals(2)
    bowl, along = 3 + 0.1 * (x1 - x2) ** 2, (x1 + x2) / ROOT2
    return tv.series(bowl - along, bowl + along, x1 - x2 + 7 / ROOT2, x2 - x1 + 7 / ROOT2)


@known(PITFALLS, 4.560051292228901e-4, 3.318149565588301)
def unused_variables():
    tv.Normal("a", 7e5, 3e4)
    r = tv.LogNormal("R", 42, 4)
    tv.Gumbel("b", 3, 1)
    s = tv.Gumbel("S", 20, 3.5)
    pm.Uniform("c", 0, 1)
    tv.LogNormal("d", 0.002, 0.001)
    pm.Weibull("e", 1.7, 9.0)
    return r - s


@known(PITFALLS, 1.0850638757270528e-6, 4.740057701732222)
def nan_on_trial_step():
    return pt.log(tv.Normal("R", 90, 13)) - pt.log(tv.LogNormal("S", 28, 1.5))


@known(PITFALLS, 5.184732976633901e-5, 3.882577813031996)
def gumbel_by_moments():
    return tv.LogNormal("R", 95, 8) - tv.Gumbel("S", 42.886078324507665, 6.41274915080932)


@known(PITFALLS, 5.184732976633901e-5, 3.882577813031996)
def gumbel_by_parameters():
    return tv.LogNormal("R", 95, 8) - pm.Gumbel("S", 40, 5)


@known(PITFALLS, 0.8750012883041673, -1.1503556387520109)
def negative_beta():
    return tv.LogNormal("R", 10, 2) - tv.LogNormal("S", 14, 3)


@known(PITFALLS, 1.0)
def certain_failure():
    return pm.Uniform("R", 1, 2) - pm.Uniform("S", 3, 4)


@known(PITFALLS, 0.0)
def impossible_failure():
    return pm.Uniform("R", 3, 4) - pm.Uniform("S", 1, 2)


@known(PITFALLS, 8.365581989134486e-4, 3.142849851294941)
def si_units():
    force, modulus = tv.LogNormal("F", 9000, 1800), tv.LogNormal("E", 2.1e11, 1.2e10)
    return 0.0125 - force * 9 / (modulus * tv.LogNormal("I", 6e-5, 4e-6))


@known(PITFALLS, 1.0513466752534942e-4, 3.7063479983735874)
def tiny_g():
    return tv.LogNormal("R", 5e-9, 5e-10) - tv.LogNormal("S", 2.2e-9, 4.5e-10)


@known(PITFALLS, 1.9088146012872784e-3, 2.8952141495015584)
def constant_as_variable():
    return tv.LogNormal("R", 3, 0.3) * tv.Normal("k", 4, 0) - tv.Gumbel("S", 6, 1.2)


@known(PITFALLS, 2.045376738931753e-3, 2.871077400498178)
def correlated_lognormals():
    dists = [tv.LogNormal.dist(12, 4), tv.LogNormal.dist(3, 2.4)]
    r, s = tv.Correlated(["R", "S"], dists, correlation=[[1, 0.6], [0.6, 1]])
    return r - s


@known(PITFALLS, 8.464463784355928e-19, 8.776565867485598)
def far_lower_tail():
    return pm.Weibull("R", 14, 500) - tv.LogNormal("S", 25, 1.5)


@known(PITFALLS, 1.606637925935068e-5, 3.2)
def narrow_paraboloid():
    x1, x2, x3, x4 = normals(4)
    return 3.2 - x1 + 1.5 * (x2**2 + x3**2 + x4**2)


@known(PITFALLS, 1.2726338013398079e-3, 3.6514837167011076)
def zero_gradient_at_mean():
    x1, x2 = normals(2, 0, 1.5)
    return 30 - x1**2 - x2**2


STATIC = BENCHMARK | PITFALLS
