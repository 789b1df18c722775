"""Structures followed year by year. Each oracle gives P(failed by t), and uses no tvreliab."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import integrate, stats
from scipy.stats import norm

import tvreliab as tv
from tests.support import gumbel, lognormal, model_of, normal_grid

SPIKE = 1e-7
G = tv.Gumbel.dist


class Ageing(NamedTuple):
    """`years` are published probabilities of failing in a year, given survival to its start."""

    margin: Callable
    cdf: Callable | None
    years: dict | None = None

    def model(self):
        return model_of(self.margin)

    def yearly(self, times):
        """In each step between `times`. The first includes failure at the start."""
        failed = np.append(0.0, self.cdf(np.asarray(times[1:], dtype=float)))
        return np.diff(failed) / (1 - failed[:-1])


def redrawn(interval=1.0):
    load = tv.FerryBorges("s", pm.Normal.dist(), interval)
    return pm.Normal("r", 5.5, 1) - 0.03 * tv.time() - load


def redrawn_cdf(t, interval=1.0):
    """Each value of the load must stay below the resistance at the end of its interval."""
    (z, weights), found = normal_grid(401), []
    for end in np.atleast_1d(t):
        draws = max(int(np.ceil(end / interval - 1e-9)), 1)
        ends = np.minimum(interval * np.arange(1, draws + 1), end)
        found.append(weights @ -np.expm1(norm.logcdf(5.5 + z[:, None] - 0.03 * ends).sum(axis=1)))
    return np.array(found)


def under_one_wave(capacity, weights, load, rate, end):
    """The cdf, for samples whose `capacity(times)` (samples, times) never rises."""
    times = np.linspace(0, end, 1001)
    above = load.sf(capacity(times)).clip(max=1 - 1e-16)
    crossings = rate * integrate.cumulative_trapezoid(above, times, initial=0)
    logs = np.log(weights @ -np.expm1(np.log1p(-above) - crossings))
    return lambda t: np.exp(np.interp(t, times, logs))


def corroding():
    loss = tv.LogNormal("d", 0.006, cov=0.4) * tv.time()
    return tv.LogNormal("r", 200, cov=0.1) * (1 - loss) - tv.RectangularWave("s", G(70, 10), 1)


@cache
def _corroding_cdf():
    z, weights = normal_grid(61, 7.0)
    r = np.repeat(lognormal(200, 20).ppf(norm.cdf(z)), len(z))[:, None]
    d = np.tile(lognormal(0.006, 0.0024).ppf(norm.cdf(z)), len(z))[:, None]
    both = np.outer(weights, weights).ravel()
    return under_one_wave(lambda t: r * (1 - d * t), both, gumbel(70, 10), 1, 50)


def scattered():
    """The resistance scatters far more than the load, so most that fail do so at once."""
    return pm.Normal("r", 5, 1) - tv.RectangularWave("s", pm.Normal.dist(2, 0.15), 1)


@cache
def _scattered_cdf():
    z, weights = normal_grid(1601, 8.0)
    return under_one_wave(lambda t: 5 + z[:, None] + 0 * t, weights, norm(2, 0.15), 1, 50)


def under_two_waves(capacity, weights, slow, slow_rate, spike, spike_rate, end):
    """The cdf under a slow wave and spikes, as a Markov chain in the slow wave's level."""
    steps, scores = 500, np.linspace(-5, 7.5, 251)
    times, edges = np.linspace(0, end, steps + 1), slow.isf(norm.sf(scores))
    levels, chances = (edges[1:] + edges[:-1]) / 2, -np.diff(norm.sf(scores))
    dt, chances = times[1], chances / chances.sum()

    def below(t):
        return ((capacity(t)[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1)

    held = below(0.0)
    alive = chances * held
    failed = [weights @ ((1 - held) @ chances)]
    for t in times[1:]:
        killing = spike_rate * spike.sf(capacity(t - dt / 2)[:, None] - levels)
        leaving, total = slow_rate + killing, alive.sum(axis=1, keepdims=True)
        steady = slow_rate * total * chances * held / leaving
        after = steady + (alive - steady) * np.exp(-leaving * dt)
        before, held = held, below(t)
        after *= np.divide(held, before, out=np.zeros(held.shape), where=before > 0)
        failed.append(failed[-1] + weights @ (alive - after).sum(axis=1))
        alive = after
    return lambda t: np.interp(t, times, failed)


def office(duration=2 / 365):
    sustained = tv.RectangularWave("q", tv.Gamma.dist(0.5, 0.67), 0.2)
    crowd = tv.RectangularWave("p", pm.Exponential.dist(scale=0.3), 1 / 0.3, duration)
    return tv.LogNormal("r", 9, cov=0.12) - pm.Normal("d", 3, 0.3) - sustained - crowd


@cache
def _office_cdf():
    capacity, (z, weights) = np.linspace(0.5, 14, 136), normal_grid(101, 6.0)
    density = lognormal(9, 1.08).pdf(capacity[:, None] + 3 + 0.3 * z) @ weights
    sustained = stats.gamma((0.5 / 0.67) ** 2, scale=0.67**2 / 0.5)
    shares, crowd = density / density.sum(), stats.expon(scale=0.3)
    return under_two_waves(lambda t: capacity, shares, sustained, 0.2, crowd, 1 / 0.3, 50)


def floor():
    sustained = tv.RectangularWave("l", G(50, 12), 0.2)
    crowd = tv.RectangularWave("s", G(10, 5), 12, SPIKE)
    return tv.LogNormal("r", 210, cov=0.08) * (1 - 0.003 * tv.time()) - sustained - crowd


FLOOR_CDF = {10: 5.22e-6, 25: 1.934e-5, 50: 1.021e-4}  # to about 1%

AGEING = {
    "redrawn": Ageing(
        redrawn, redrawn_cdf, {1: 5.489e-5, 10: 1.034e-4, 25: 2.924e-4, 49: 1.261e-3, 50: 1.331e-3}
    ),
    "office": Ageing(office, None, {2: 6.55e-4, 10: 4.90e-4, 25: 4.76e-4, 50: 4.62e-4}),
    "corroding": Ageing(
        corroding,
        lambda t: _corroding_cdf()(t),
        {1: 1.006e-6, 2: 6.25e-7, 5: 9.43e-7, 10: 2.047e-6, 25: 8.46e-5, 50: 3.937e-3},
    ),
    "floor": Ageing(floor, None, {1: 9.36e-7, 10: 5.67e-7, 25: 1.383e-6, 50: 6.21e-6}),
    "office, spikes": Ageing(lambda: office(SPIKE), lambda t: _office_cdf()(t)),
    "scattered": Ageing(scattered, lambda t: _scattered_cdf()(t)),
    "wearing": Ageing(lambda: tv.LogNormal("life", 80, 40) - tv.time(), lognormal(80, 40).cdf),
}


def loaded_and_wearing():
    """Its cdf is 1.03e-3, 1.83e-3 and 2.68e-3 at 10, 20 and 30, each to 3%."""
    with pm.Model() as model:
        slow = tv.RectangularWave("l", pm.Normal.dist(50, 15), 0.2)
        tv.limit_state("load", 130 - slow - tv.RectangularWave("s", pm.Normal.dist(20, 5), 4))
        tv.limit_state("wear", tv.LogNormal("life", 80, cov=0.25) - tv.time())
    return model


def settling(loss, unit=None, year=1.0):
    """A member that loses a share of its strength in its first decades; and its costs."""
    with pm.Model() as model:
        size, t = pm.Data("size", 200.0), tv.time(unit) / year
        strength = tv.LogNormal("r", size, cov=0.1) * (1 - loss * (1 - pm.math.exp(-t / 10)))
        tv.limit_state("g", strength - tv.RectangularWave("s", G(70, 14), 1 / year))
    costs = {"benefit": 0.2 / year, "discount": 0.04 / year, "failure": 3}
    return model, tv.Costs(construction=1 + size / 200, **costs)


def coverage(seeds):
    """How many 95% intervals cover the truth, and of how many: yearly, of the curve, its hazard."""
    counts, years = np.zeros((3, 2), dtype=int), np.arange(51.0)

    def covered(values, errors, truth):
        known = truth > 0
        inside = np.abs(np.log(values[known] / truth[known])) <= 1.96 * (errors / values)[known]
        return inside.sum(), known.sum()

    for k, case in enumerate(case for case in AGEING.values() if case.cdf):
        model, failed = case.model(), case.cdf(years)
        hazard = np.diff(-np.log1p(-failed))
        for seed in range(100 * k, 100 * k + seeds):
            yearly = tv.annual_reliability(model, 50, seed=seed).curve
            curve = tv.failure_probability(model, 50, seed=seed).curve
            steps = curve.isel(time=slice(1, None))
            with np.errstate(all="ignore"):
                counts[0] += covered(yearly.pf.values, yearly.std_error.values, case.yearly(years))
                counts[1] += covered(curve.pf.values, curve.std_error.values, failed)
                known = hazard * ~steps.hazard_is_noise.values
                counts[2] += covered(steps.hazard.values, steps.hazard_std_error.values, known)
    return dict(zip(("annual_reliability", "curve", "hazard"), counts.tolist(), strict=True))
