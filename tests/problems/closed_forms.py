"""Time-variant problems whose exact first-passage probability is also what the formula gives.

Each entry is (margin, period, the probability as a function of the period's end).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats

import tvreliab as tv
from tests.support import gumbel, lognormal, normal_grid

norm = stats.norm
UNIT = tv.Normal.dist(0, 1)
Z, WEIGHTS = normal_grid()


def one_wave(tail, rate, start, end):
    """Failure under one always-on wave whose `tail(t)`, over (samples, times), never falls."""
    t = np.linspace(start, end, 2001)
    p = np.atleast_2d(tail(t) + 0 * t)
    return 1 - (1 - p[:, -1]) * np.exp(-integrate.simpson(rate(t) * p, x=t))


def degrading():
    return tv.Normal("r", 6, 0.7) - 0.04 * tv.time() - tv.RectangularWave("s", UNIT, 0.05)


def degrading_pf(end):
    return WEIGHTS @ one_wave(
        lambda t: norm.sf(6 + 0.7 * Z[:, None] - 0.04 * t), lambda t: 0.05, 0, end
    )


def growing_load():
    amplitude = tv.Gumbel.dist(mean=10 + 0.1 * tv.time(), std=2)
    return 32 - tv.RectangularWave("s", amplitude, rate=2 + pt.sin(tv.time()))


def growing_load_pf(end):
    return one_wave(lambda t: gumbel(10, 2).sf(32 - 0.1 * t), lambda t: 2 + np.sin(t), 10, end)[0]


def random_rate():
    return 3.5 - tv.RectangularWave("s", UNIT, rate=tv.LogNormal("rate", 3, 4))


def random_rate_pf(end):
    rate = lognormal(3, 4).median() * np.exp(np.sqrt(np.log1p(16 / 9)) * Z)
    return WEIGHTS @ (1 - norm.cdf(3.5) * np.exp(-rate * end * norm.sf(3.5)))


def stormy_years():
    storms = tv.ErgodicSequence("storms", tv.Gamma.dist(5, 4), duration=1)
    return 4.2 - tv.RectangularWave("s", UNIT, rate=storms, duration=1e-7)


def no_process():
    return tv.LogNormal("r", 10, 1) - tv.LogNormal("speed", 0.05, 0.01) * tv.time() ** 1.2


def no_process_pf(end):
    spread = np.sqrt(np.log1p(0.01) + np.log1p(0.04))
    medians = lognormal(10, 1).median() / lognormal(0.05, 0.01).median()
    return norm.sf(np.log(medians / max(end, 1e-9) ** 1.2) / spread)


def short_dip():
    return tv.Normal("r", 6, 1) - 2.5 * pt.exp(-(((tv.time() - 13.37) / 0.05) ** 2))


def annual_maxima():
    return tv.Normal("r", 4.5, 0.5) - tv.ErgodicSequence("s", UNIT, duration=1)


def two_sided():
    return 4 - abs(tv.RectangularWave("s", tv.Normal.dist(0.1, 1), rate=2))


def vector_wave():
    return 6 - tv.RectangularWave("s", tv.Normal.dist(0, 1, shape=2), rate=1).sum()


def bounded_load():
    return tv.Normal("r", 1.3, 0.1) - tv.RectangularWave("s", pm.Uniform.dist(0, 1), rate=1)


def bounded_load_pf(end):
    p = np.clip(1 - (1.3 + 0.1 * Z), 0, 1)
    return WEIGHTS @ (1 - (1 - p) * np.exp(-end * p))


def favourable_pulse():
    """Fails exactly while the prop is away."""
    return tv.RectangularWave("prop", tv.Normal.dist(10, 0.1), rate=5, duration=2e4) - 1


def outlasting_pulse():
    """Pulses stop coming at 5, and the resistance drops at 10."""
    t = tv.time()
    load = tv.RectangularWave("s", tv.Gumbel.dist(50, 10), pt.switch(t < 5, 1.0, 0.0), duration=10)
    return pt.switch(t < 10, 300.0, 90.0) - load


def mode_of_r_alone():
    return tv.series(tv.Normal("r", 4, 1), 5.2 - tv.RectangularWave("s", UNIT, rate=5))


def brief_overlap():
    """The two seasons share (0.6, 0.7), and only a coincidence fails."""
    t, size = tv.time(), tv.Normal.dist(1, 1e-3)
    a = tv.RectangularWave("a", size, pt.switch((t > 0.5) & (t < 0.7), 10.0, 0.0), duration=1e-4)
    b = tv.RectangularWave("b", size, pt.switch((t > 0.6) & (t < 0.9), 5.0, 0.0), duration=2e-5)
    return tv.Normal("r", 1.5, 0.1) - a - b


def brief_overlap_pf(end):
    return 10 * 5 * 1.2e-4 * np.clip(end - 0.6, 0, 0.1) + norm.sf(5) * (1 - np.exp(-10 * 0.2))


def stationary(p, rate):
    return lambda end: 1 - (1 - p) * np.exp(-rate * end * p)


EXACT = {
    "a pulse that outlasts its season": (
        outlasting_pulse,
        20,
        lambda end: 10 / 11 * np.exp(-0.5) * gumbel(50, 10).sf(90),
    ),
    "a mode of R alone": (mode_of_r_alone, 50, lambda end: norm.sf(4) + 5 * end * norm.sf(5.2)),
    "seasons that overlap briefly": (brief_overlap, 1.1, brief_overlap_pf),
    "degrading between rare jumps": (degrading, 50, degrading_pf),
    "a growing load and a cyclic rate": (growing_load, (10, 60), growing_load_pf),
    "a random rate": (random_rate, 20, random_rate_pf),
    "a rate that follows a sequence": (stormy_years, 30, lambda end: 5 * end * norm.sf(4.2)),
    "no process at all": (no_process, 40, no_process_pf),
    "a short dip in time": (short_dip, 50, lambda end: norm.sf(3.5 if end > 13.37 else 6)),
    "a sequence alone": (
        annual_maxima,
        50,
        lambda end: WEIGHTS @ (1 - norm.cdf(4.5 + 0.5 * Z) ** np.ceil(end)),
    ),
    "failure on both sides": (two_sided, 10, stationary(norm.sf(3.9) + norm.sf(4.1), 2)),
    "a vector wave": (vector_wave, 50, stationary(norm.sf(6 / np.sqrt(2)), 1)),
    "a bounded load": (bounded_load, 50, bounded_load_pf),
    "a favourable pulse that ends": (
        favourable_pulse,
        50,
        lambda end: 1 - (1 - 1 / 100001) * np.exp(-end / 2e4),
    ),
}
