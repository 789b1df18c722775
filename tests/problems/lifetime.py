"""Time-variant problems with known answers.

W1 to W5 are the examples of section 5 of Sykora's thesis on load combination, and G1 follows Sudret
(2008). The values come from closed forms, or from quadrature and simulation that share no code
with tvreliab. `formula` is the nested outcrossing formula with an exact inner rate, and `true` the
first-passage probability, with the relative standard error `error`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

import tvreliab as tv

G, N, LN = tv.Gumbel.dist, tv.Normal.dist, tv.LogNormal


class Lifetime(NamedTuple):
    margin: Callable
    period: float
    true: float | None
    error: float
    formula: float | None
    rate: float | None = None
    instant: float | None = None
    crossings: float | None = None

    def model(self):
        with pm.Model() as model:
            tv.limit_state("g", self.margin())
        return model


def wave(name, dist, rate, rho=None):
    """`rho` is rate * duration."""
    return tv.RectangularWave(name, dist, rate, duration=None if rho is None else rho / rate)


def w1():
    return LN("R", 280, 22.4) - wave("S1", G(50, 25), 1, 1e-6) - wave("S2", G(50, 25), 0.1, 1e-7)


def w2():
    r = tv.Normal("R", 280, 22.4)
    return r - wave("S1", G(50, 25), 1, 1e6) - wave("S2", N(50, 5), 0.1, 1e5)


def w3():
    return LN("R", 280, 22.4) - wave("S1", N(110, 10), 1e-4, 1) - wave("S2", N(100, 10), 1e-4, 1)


def w4():
    snow, wind = wave("S1", G(0.38, 0.27), 1, 0.04), wave("S2", G(0.28, 0.14), 1, 0.001)
    return LN("R", 280, 22.4) - 22.9 - 86.8 * snow - 101 * wind


def w5():
    return LN("R", 280, 22.4) - wave("S1", G(120, 30), 1, 1) - wave("S2", G(100, 25), 1, 1)


def w6():
    return LN("R", 200, 16) - wave("S1", G(50, 12), 0.2) - wave("S2", G(10, 5), 12, 0.05)


def w7(mean=420):
    r = LN("R", mean, cov=0.08)
    return r - wave("S1", G(50, 20), 1, 0.5) - wave("S2", G(40, 18), 4, 0.02)


def w8():
    return LN("R", 280, 22.4) - tv.Normal("D", 200, 20) - wave("S", N(1e-6, 1e-7), 1)


def w9():
    load = 8e5 + wave("S1", G(1.2e6, 3e5), 0.1, 0.01) + wave("S2", G(1.2e6, 3e5), 1, 1)
    fy, d, bow = LN("fy", 500, 35), LN("D", 20, 2), pm.HalfNormal("F0", 30)
    buckling = np.pi**2 * 210000 * (300 * d * 300**2 / 2) / 4000**2
    stress = load * (1 / (2 * 300 * d) + bow / (300 * d * 300) * buckling / (buckling - load))
    return pm.math.switch(load < buckling, fy - stress, -1.0)


def w10():
    t = tv.time()
    resistance = LN("R", 300, 30) * pm.math.exp(-LN("a", 0.006, 0.003) * t)
    return resistance - wave("S", G(70, 14), 1 + 0.02 * t)


def w11():
    return 250 + 20 * pm.Normal("U", shape=500).sum() / np.sqrt(500) - wave("S", G(70, 14), 1)


def g1():
    b, h, fy = LN("b", 0.2, 0.01), LN("h", 0.04, 0.004), LN("fy", 240e6, 24e6)
    loss, force = 1e-4 * tv.time(), tv.GaussianProcess("F", 3500, 700, correlation_time=1 / 12)
    return (b - loss) * (h - loss) ** 2 * fy / 4 - 5 * force / 4 - 78500 * b * h * 25 / 8


def g2():
    height = tv.ErgodicSequence("Hs", pm.Weibull.dist(1.5, 2.5), duration=3 / 8766)
    return LN("R", 260, 26) - tv.GaussianProcess("S", 0, 3.5 * height, omega0=2.47853e7)


LIFETIME = {
    "W1": Lifetime(w1, 50, 4.248e-4, 0, 4.248e-4, 8.501e-6, 8.502e-12),
    "W2": Lifetime(w2, 50, 5.60e-3, 0.002, 5.610e-3, 1.111e-4, 1.096e-4),
    "W3": Lifetime(w3, 50, 6.590e-4, 0.002, 6.592e-4, 2.171e-7, 6.483e-4),
    "W4": Lifetime(w4, 50, 3.28e-4, 0.007, 3.294e-4, 6.587e-6, 2.034e-7),
    "W5": Lifetime(w5, 50, 0.8812, 0.0006, 0.8941, 7.566e-2, 2.396e-2),
    "W6": Lifetime(w6, 50, 4.04e-5, 0.009, 3.281e-4, 6.566e-6, 2.492e-7),
    "W7": Lifetime(w7, 50, 7.89e-7, 0.008, 8.783e-7, 1.756e-8, 1.522e-10),
    "W8": Lifetime(w8, 50, 2.841e-3, 0, 2.841e-3),
    "W9": Lifetime(w9, 50, 3.83e-2, 0.004, None),
    "W10": Lifetime(w10, 50, 2.260e-3, 0, 2.260e-3),
    "W11": Lifetime(w11, 50, 1.0576e-5, 0, 1.0576e-5),
    "G1": Lifetime(g1, 20, 1.136e-3, 0.008, 1.1325e-3, instant=2.593e-6, crossings=4.093e-3),
    "G2": Lifetime(g2, 25, None, 0, 1.0371e-2, crossings=1.1466e-2),
}
